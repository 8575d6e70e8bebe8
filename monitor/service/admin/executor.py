"""Carries out the requests, one at a time and in their order, without ever making the main loop wait.

Each is a generator that yields while a grid's thread or a thread of its own works for it. One that a kill interrupts
is done again from its start.
"""

import logging
import shutil
import sqlite3
import time
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TypeVar

from msgspec import UNSET

from monitor.core.clock import iso
from monitor.core.errors import InputError
from monitor.core.wording import counted, listed
from monitor.ingest.fields import parse_name
from monitor.ingest.rejection import quoted
from monitor.ingest.timestamps.parsing import parse_time
from monitor.service.admin import backup
from monitor.service.admin.operations import Answer, Backup, Forget, Import, Plan, Relearn, Replace, own_settings
from monitor.service.admin.request_queue import RequestQueue
from monitor.service.admin.spool import Ticket
from monitor.service.archive.replacement import carried_over, compared
from monitor.service.archive.table import Table
from monitor.service.config.settings import Config
from monitor.service.grid.pipeline import GridPipeline
from monitor.service.pipeline.fleet import Fleet
from monitor.service.store.storage import Storage

log = logging.getLogger(__name__)

POLL_S = 0.2
"""Between two looks for a new request, each of which lists a directory."""
LINKED_AT_ONCE = 4
"""Grids that write their checkpoints for a backup together. A whole fleet at once would hold up its alerts."""

Result = TypeVar("Result")
Steps = Generator[None, None, Result]


class Executor:
    """Only the thread that drives the fleet uses it."""

    def __init__(self, config: Config, fleet: Fleet, storage: Storage, queue: RequestQueue) -> None:
        self.config = config
        self._fleet, self._storage, self._queue = fleet, storage, queue
        self._thread = ThreadPoolExecutor(1, "requests")
        self._current: Steps[None] | None = None
        self._look_at_s = 0.0

    def step(self) -> None:
        """Go on with the request in hand, or look for the next. Not before the journal has named all its grids."""
        if self._current is None and time.monotonic() >= self._look_at_s:
            self._current = self._serve()
        try:
            if self._current:
                next(self._current)
        except StopIteration:
            self._current = None

    def close(self) -> None:
        self._thread.shutdown()

    def _serve(self) -> Steps[None]:
        self._look_at_s = time.monotonic() + POLL_S
        try:
            waiting = yield from self._aside(self._queue.swept)
        except OSError as error:
            self._storage.errors.failed("the requests' folder", error, "no request is carried out until it can be")
            return
        for request in waiting:
            answer = yield from self._answer(request)
            level = logging.INFO if answer.state in ("done", "refused") else logging.ERROR
            log.log(level, "request %s %s: %s", request, answer.state, answer.message)
            while True:
                try:
                    yield from self._aside(partial(self._queue.settle, answer))
                    break
                except OSError as error:
                    self._storage.errors.failed("an answer", error, "further requests wait until it can be")

    def _answer(self, request: str) -> Steps[Answer]:
        ticket = self._queue.ticket(request)
        try:
            match operation := self._queue.operation(request):
                case Import() if ticket:
                    steps = self._import(operation, ticket)
                case Relearn():
                    steps = self._relearn(operation)
                case Forget(grid, str(bus)):
                    steps = self._forget_bus(grid, bus, ticket)
                case Forget(grid, bus) if bus is UNSET:
                    steps = self._forget_grid(grid, ticket)
                case Replace():
                    steps = self._replace(operation, ticket)
                case Backup(name) if ticket and self.config.state_dir:
                    steps = self._back_up(name, ticket, self.config.state_dir)
                case _:
                    raise InputError("this takes a state_dir, and the daemon has none")
            return Answer(request, "done", (yield from steps))
        except InputError as error:
            return Answer(request, "refused", str(error))
        except (OSError, sqlite3.Error) as error:
            return Answer(request, "failed", str(error))
        except Exception as error:
            log.exception("request %s: internal error", request)
            return Answer(request, "failed", f"internal error: {error!r}")

    def _import(self, operation: Import, ticket: Ticket) -> Steps[str]:
        own_settings(self.config, operation.grid)
        pipeline = self._fleet.pipeline_of(operation.grid)
        yield from _result(pipeline.submit(partial(pipeline.adopt, ticket.folder, operation.last_ns)))
        return f"The readings are in the archive of {operation.grid}."

    def _relearn(self, operation: Relearn) -> Steps[str]:
        try:
            since_ns = 0 if operation.since is None else parse_time(operation.since)
        except ValueError as error:
            raise InputError(f"since: {error}") from error
        pipeline = self._watched(operation.grid)
        yield from _result(pipeline.submit(partial(pipeline.relearn, since_ns)))
        readings = f"its readings since {iso(since_ns)}" if since_ns else "all its readings"
        return f"Grid {operation.grid} is learned from {readings}."

    def _forget_bus(self, grid: str, bus: str, ticket: Ticket | None) -> Steps[str]:
        pipeline = self._watched(grid)

        def decide() -> Plan:
            _require_bus(pipeline, bus)
            return Plan(f"The readings of bus {bus} are deleted from grid {grid}.{_still_named(pipeline, bus)}")

        def others(table: Table) -> Table:
            return table.where(table.of_channels(lambda channel: channel.bus != bus))

        def forget() -> str:
            plan = _planned(ticket, decide)
            pipeline.amend(others, bus)
            return plan.message

        return (yield from _result(pipeline.submit(forget)))

    def _forget_grid(self, grid: str, ticket: Ticket | None) -> Steps[str]:
        def decide() -> Plan:
            if self.config.settings_of(grid) or not self._known(grid):
                self._require_grid(grid)
            return Plan(f"The readings, models and events of grid {grid} are deleted.")

        plan = _planned(ticket, decide)
        yield from _result(self._fleet.forget(grid))
        return plan.message

    def _replace(self, operation: Replace, ticket: Ticket | None) -> Steps[str]:
        pipeline, old, new = self._watched(operation.grid), operation.old, operation.new

        def decide() -> Plan:
            _require_bus(pipeline, old)
            try:
                if parse_name(new).strip() != new or new == old:
                    raise ValueError("must differ from the old one's, and have no space at either end")
            except ValueError as error:
                raise InputError(f"the new meter's name: {error}") from error
            gains, sentences = compared(pipeline.archive, old, new)
            return Plan(" ".join(sentences) + _still_named(pipeline, old), gains)

        def replace() -> str:
            plan = _planned(ticket, decide)
            pipeline.amend(partial(carried_over, pipeline.archive, old, new, plan.gains), old)
            return plan.message

        return (yield from _result(pipeline.submit(replace)))

    def _back_up(self, name: str | None, ticket: Ticket, state_dir: Path) -> Steps[str]:
        staged, target = ticket.folder / backup.STAGED, None if name is None else backup.named(state_dir, name)
        if target and target.exists():
            if plan := ticket.plan():
                return plan.message
            raise InputError(f"there is a backup named {quoted(name)} already")
        yield from self._aside(partial(shutil.rmtree, staged, ignore_errors=True))
        staged.mkdir()
        linked: list[str] = []
        while grids := sorted(self._fleet.pipelines.keys() - set(linked))[:LINKED_AT_ONCE]:
            pipelines = [self._fleet.pipeline_of(grid) for grid in grids]
            for future in [pipeline.submit(partial(pipeline.link_into, staged)) for pipeline in pipelines]:
                yield from _result(future)
            linked += grids
        yield from self._aside(partial(backup.complete, staged, state_dir, linked))
        plan = Plan(f"The backup of {counted(len(linked), 'grid', 'grids')} is in {target or staged}.")
        if target:
            yield from self._aside(partial(ticket.record, plan))
            yield from self._aside(partial(backup.put_in_place, staged, target))
        return plan.message

    def _aside(self, work: Callable[[], Result]) -> Steps[Result]:
        return _result(self._thread.submit(work))

    def _known(self, grid: str) -> bool:
        archive = self._storage.archives.folder_of(grid)
        return (
            grid in self._fleet.pipelines or bool(archive and archive.exists()) or grid in self._storage.history.grids()
        )

    def _require_grid(self, grid: str) -> None:
        """A misspelt name that a pattern allows must not become a grid."""
        own_settings(self.config, grid)
        if not self._known(grid):
            raise InputError(f"there are no readings of a grid {quoted(grid)}")

    def _watched(self, grid: str) -> GridPipeline:
        self._require_grid(grid)
        return self._fleet.pipeline_of(grid)


def _result(future: Future[Result]) -> Steps[Result]:
    while not future.done():
        yield
    return future.result()


def _planned(ticket: Ticket | None, decide: Callable[[], Plan]) -> Plan:
    """The plan of an attempt that was interrupted, or else a new one, which is then on the disk."""
    if ticket and (plan := ticket.plan()):
        return plan
    plan = decide()
    if ticket:
        ticket.record(plan)
    return plan


def _require_bus(pipeline: GridPipeline, bus: str) -> None:
    if bus not in (buses := pipeline.buses):
        others = f"it has {listed(sorted(buses))}" if buses else "nor of any other"
        raise InputError(f"grid {quoted(pipeline.grid)} has no readings of a bus {quoted(bus)}; {others}")


def _still_named(pipeline: GridPipeline, bus: str) -> str:
    options = pipeline.config.options
    names = {
        "root": [options.root],
        "capacitors": options.capacitors,
        "regulators": options.regulators,
        "known": [end for line in options.known for end in (line.from_bus, line.to_bus)],
        "meters": [record.bus for record in options.meters],
    }
    keys = [key for key, buses in names.items() if bus in buses]
    return f" The configuration still names {bus} in {listed(keys)}; change that too." if keys else ""
