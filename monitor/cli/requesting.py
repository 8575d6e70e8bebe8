"""How a command has its request carried out: by the daemon, or by itself for as long as none runs."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import click
import msgspec

from monitor.cli.progress import Bar
from monitor.core.errors import InputError
from monitor.core.model import Model
from monitor.core.wording import counted, listed
from monitor.formats.text import printable
from monitor.service.admin.locks import as_command, daemon_present
from monitor.service.admin.operations import Operation, own_settings
from monitor.service.admin.ownership import check_user
from monitor.service.admin.spool import Spool, Ticket
from monitor.service.config.settings import Config, load_config
from monitor.service.logs import log_to_stderr
from monitor.service.store.folder import stored_version

CONFIG = click.argument("config", type=click.Path(path_type=Path))
GRID = click.option("--grid", metavar="GRID", help="May be left out if the configuration names only one.")
POLL_S = 0.05
PATIENCE_S = 10.0
"""After this long, a user is told what the command waits for."""


class Outcome(NamedTuple):
    message: str
    running: bool
    """Whether a daemon is there to go on."""
    model: Model | None = None
    """The one that the command has learned itself."""


class Site:
    """A configuration with its state directory. Raises InputError if there is none, or it is not ours to use."""

    def __init__(self, path: Path, *, may_be_new: bool = False) -> None:
        self.config: Config = load_config(path)
        if self.config.state_dir is None:
            way = "add one" if may_be_new else "one that is running takes requests over HTTP"
            raise InputError(f"{path}: has no state_dir, so the daemon stores nothing; {way}")
        self.state_dir = self.config.state_dir
        check_user(self.state_dir)
        if stored_version(self.state_dir) is None and not may_be_new:
            raise InputError(f"{self.state_dir}: holds nothing; neither `gridmon run` nor `gridmon import` has used it")

    def grid(self, given: str | None, *, configured: bool = True) -> str:
        """The one that `--grid` means. If `configured`, it must be one that this replica watches."""
        config = self.config
        if given is None and (len(config.grids) != 1 or config.patterns):
            raise InputError(f"--grid: is needed, as the configuration has {listed([*config.grids, *config.patterns])}")
        grid = next(iter(config.grids)) if given is None else given
        try:
            grid.encode()
            if configured:
                own_settings(config, grid)
        except ValueError as error:
            raise InputError(f"--grid: {error if isinstance(error, InputError) else 'is not UTF-8'}") from error
        return grid

    @contextmanager
    def drafting(self) -> Iterator[Ticket]:
        with Spool(self.state_dir).drafting() as ticket:
            yield ticket

    def ask(self, operation: Operation, *, learn: str | None = None) -> Outcome:
        with self.drafting() as ticket:
            return self.carry_out(ticket, operation, learn=learn)

    def carry_out(self, ticket: Ticket, operation: Operation, *, learn: str | None = None) -> Outcome:
        """Commit a request and see it answered. With no daemon, also wait for the model of the grid `learn`."""
        try:
            ticket.commit(operation)
        except UnicodeEncodeError as error:
            raise InputError(f"{error.object!r} is not UTF-8") from error
        model, note_at_s = None, time.monotonic() + PATIENCE_S
        try:
            while (answer := ticket.answer()) is None:
                with as_command(self.state_dir) as ours:
                    if ours:
                        model = self._stand_in(ticket, learn)
                        continue
                if time.monotonic() > note_at_s:
                    click.echo("Waiting for the daemon to finish the request.", err=True)
                    note_at_s = float("inf")
                time.sleep(POLL_S)
        except KeyboardInterrupt:
            click.echo("The request stands, and the daemon finishes it: now, or at its next start.", err=True)
            raise
        if answer.state == "refused":
            raise InputError(*answer.message.splitlines())
        if answer.state == "failed":
            raise click.ClickException(printable(answer.message))
        return Outcome(answer.message, daemon_present(self.state_dir), model)

    def _stand_in(self, ticket: Ticket, learn: str | None) -> Model | None:
        from monitor.service.admin.stand_in import standing_in  # The engine is slow to import, and often not needed.

        log_to_stderr(logging.NOTSET)
        with ExitStack() as parts:
            try:
                stand_in = parts.enter_context(standing_in(self.config, self.state_dir))
            except InputError:
                ticket.delete()
                raise
            for _ in stand_in.work(lambda: ticket.answer() is not None):
                pass
            fleet, answer = stand_in.fleet, ticket.answer()
            if learn is None or learn not in fleet.pipelines or not answer or answer.state != "done":
                return None
            with Bar(None, "learning", counting=False) as bar:
                for _ in bar.track(stand_in.work(lambda: stand_in.refitted(learn))):
                    pass
            learned = fleet.pipelines[learn].report()  # A refit that has failed is still wanted.
            return learned.model if stand_in.refitted(learn) and not learned.refitting else None


def learning_text(outcome: Outcome) -> str:
    """What has become of the model after a request that calls for a new one."""
    if model := outcome.model:
        lines = f", with {counted(len(model.lines), 'line', 'lines')}" if model.lines else ""
        return f"The model is {model.status}{lines}."
    if outcome.running:
        return "The daemon learns the new model, and the old one keeps watch until then."
    return "The daemon learns the new model at its next start; `gridmon relearn` does so now."


def report(output_format: str, sentences: list[str], **fields: Any) -> None:
    if output_format == "json":
        click.echo(msgspec.json.encode({"schema": 1, **fields, "message": " ".join(sentences)}))
    else:
        click.echo("\n".join(map(printable, sentences)))


def report_learning(output_format: str, grid: str, outcome: Outcome) -> None:
    status = outcome.model and outcome.model.status
    report(output_format, [outcome.message, learning_text(outcome)], grid=grid, status=status)
