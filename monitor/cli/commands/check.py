"""`gridmon check`: load a configuration as `run` does, and say what it means."""

from pathlib import Path

import click

from monitor.core.options import Options
from monitor.core.wording import counted
from monitor.formats.text import printable
from monitor.ingest.options import TUNED_BY
from monitor.service.config.replicas import owner
from monitor.service.config.settings import Config, GridConfig, load_config


@click.command("check")
@click.argument("config", type=click.Path(path_type=Path))
def command(config: Path) -> None:
    """List every problem of the TOML file CONFIG, or else what was understood and what it would change.

    Connects to nothing.
    """
    settings = load_config(config)
    click.echo("The configuration is valid.")
    click.echo(f"name: {settings.name}")
    click.echo(f"broker: {settings.broker_url}{' (embedded)' if settings.embedded else ''}")
    click.echo(f"http: http://{settings.http}")
    for key, value in _optional(settings).items():
        if value:
            click.echo(f"{key}: {value}")
    for name, grid in (*settings.grids.items(), *settings.patterns.items()):
        what = f"grids like {name}" if name in settings.patterns else f"grid {name}"
        if settings.replica.total > 1 and name in settings.grids:
            what += f" (replica {owner(name, settings.replica.total)})"
        click.echo(f"{what}: " + ", ".join(f"{key} = {value}" for key, value in _keys(grid).items()))
        for source in grid.sources:
            fields = ", ".join(quantity.field for quantity in source.mapping.quantities)
            stamped = f"time at {source.mapping.time}" if source.mapping.time else "time of arrival"
            click.echo(f"  source {source.topic}: {source.profile or 'own mapping'}; {fields}; {stamped}")
    if settings.state_dir and settings.state_dir.is_dir():
        from monitor.cli.effects import effects  # It takes a second to import.

        for effect in effects(settings, settings.state_dir):
            click.echo(printable(effect))


def _optional(settings: Config) -> dict[str, object]:
    """Of a secret, only where it comes from."""
    login, replica = settings.login, settings.replica
    return {
        "trusted": login.tls and (login.tls.ca_file or "the system's certificate authorities"),
        "certificate": login.tls and login.tls.cert_file,
        "username": login.username,
        "password": login.password and f"from {login.password.origin}",
        "token": settings.token and f"from {settings.token.origin}",
        "admin_token": settings.admin_token and f"from {settings.admin_token.origin}",
        "state_dir": settings.state_dir,
        "scheduler": settings.scheduler,
        "replica": replica.total > 1 and f"ordinal {replica.ordinal} of {replica.total}",
        "max_grids": settings.patterns and settings.max_grids,
    }


def _keys(grid: GridConfig) -> dict[str, object]:
    """The keys of a grid that have a value, with the tuning that its method runs with."""
    options, rate = grid.options, grid.options.false_alerts_per_year
    keys = {
        "root": options.root,
        "method": options.method,
        "phases": options.phases if options.phases > 1 else None,
        "known": counted(len(options.known), "line", "lines") if options.known else None,
        "meters": counted(len(options.meters), "record", "records") if options.meters else None,
        "nominal_v": options.nominal_v,
        "false_alerts_per_year": rate if rate != Options.false_alerts_per_year else None,
        "capacitors": list(options.capacitors) or None,
        "regulators": list(options.regulators) or None,
        **{f"tune.{key}": getattr(options.tuning, key) for key in TUNED_BY.get(options.method, ())},
        "period_s": grid.period_s,
        "lateness_s": grid.lateness_s,
        "time_zone": grid.zone,
        "archive_days": grid.archive_days if grid.archive_days != GridConfig.archive_days else None,
        "archive_mb": grid.archive_mb if grid.archive_mb != GridConfig.archive_mb else None,
    }
    return {
        key: str(value).lower() if type(value) is bool else value for key, value in keys.items() if value is not None
    }
