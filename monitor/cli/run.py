"""`gridmon run`: the daemon."""

from pathlib import Path

import click


@click.command("run")
@click.argument("config", type=click.Path(path_type=Path))
def command(config: Path) -> None:
    """Monitor the grids that the TOML file CONFIG names, until SIGTERM or Ctrl-C."""
    from monitor.service.signals import stop_requests

    with stop_requests() as stop_requested:
        from monitor.service.config import load_config

        settings = load_config(config)  # Before the slow imports, so that a mistake is told at once.

        from monitor.service.daemon import Daemon, ThreadEndedError
        from monitor.service.logs import log_to_stderr

        log_to_stderr()
        try:
            with Daemon(settings) as daemon:
                daemon.run(stop_requested)
        except ThreadEndedError as error:
            raise click.ClickException(str(error)) from error
