"""`gridmon run`: the daemon."""

import logging
from pathlib import Path

import click

from monitor.core.errors import InputError

log = logging.getLogger(__name__)


@click.command("run")
@click.argument("config", type=click.Path(path_type=Path))
def command(config: Path) -> None:
    """Monitor the grids that the TOML file CONFIG names, until SIGTERM or Ctrl-C. SIGHUP reloads the grid list."""
    from monitor.service.signals import reload_requests, stop_requests

    with stop_requests() as stop_requested, reload_requests() as reload_requested:
        from monitor.service.config.settings import Config, load_config

        settings = load_config(config)  # Before the slow imports, so that a mistake is reported at once.

        from monitor.service.daemon import Daemon, ThreadEndedError
        from monitor.service.logs import log_to_stderr

        def reloaded() -> Config | None:
            try:
                return load_config(config) if reload_requested() else None
            except InputError as error:
                for problem in error.problems:
                    log.error("not reloaded: %s", problem)
                return None

        log_to_stderr()
        try:
            with Daemon(settings) as daemon:
                daemon.run(stop_requested, reloaded)
        except ThreadEndedError as error:
            raise click.ClickException(str(error)) from error
