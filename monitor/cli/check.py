"""`gridmon check`: load a configuration as `run` does, and say what it means."""

from pathlib import Path

import click

from monitor.grid.options import Options
from monitor.grid.wording import counted
from monitor.ingest.options import TUNED_BY
from monitor.service.config import GridConfig, load_config


@click.command("check")
@click.argument("config", type=click.Path(path_type=Path))
def command(config: Path) -> None:
    """List every problem of the TOML file CONFIG, or else what was understood. Connects to nothing."""
    settings = load_config(config)
    click.echo("The configuration is valid.")
    click.echo(f"name: {settings.name}")
    click.echo(f"broker: mqtt://{settings.broker}{' (embedded)' if settings.embedded else ''}")
    click.echo(f"http: http://{settings.http}")
    if settings.state_dir:
        click.echo(f"state_dir: {settings.state_dir}")
    for name, grid in settings.grids.items():
        click.echo(f"grid {name}: " + ", ".join(f"{key} = {value}" for key, value in _keys(grid).items()))


def _keys(grid: GridConfig) -> dict[str, object]:
    """The keys of a grid that have a value, with the tuning that its method runs with."""
    options, rate = grid.options, grid.options.false_alerts_per_year
    keys = {
        "root": options.root,
        "method": options.method,
        "phases": options.phases if options.phases > 1 else None,
        "known": counted(len(options.known), "line", "lines") if options.known else None,
        "nominal_v": options.nominal_v,
        "false_alerts_per_year": rate if rate != Options.false_alerts_per_year else None,
        "capacitors": list(options.capacitors) or None,
        "regulators": list(options.regulators) or None,
        **{f"tune.{key}": getattr(options.tuning, key) for key in TUNED_BY.get(options.method, ())},
        "period_s": grid.period_s,
        "lateness_s": grid.lateness_s,
    }
    return {
        key: str(value).lower() if type(value) is bool else value for key, value in keys.items() if value is not None
    }
