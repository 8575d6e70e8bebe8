"""`gridmon check`: load a configuration as `run` does, and say what it means."""

from dataclasses import asdict
from pathlib import Path

import click


@click.command("check")
@click.argument("config", type=click.Path(path_type=Path))
def command(config: Path) -> None:
    """List every problem of the TOML file CONFIG, or else what was understood. Connects to nothing."""
    from monitor.service.config import load_config

    settings = load_config(config)
    click.echo("The configuration is valid.")
    click.echo(f"name: {settings.name}")
    click.echo(f"broker: mqtt://{settings.broker}{' (embedded)' if settings.embedded else ''}")
    click.echo(f"http: http://{settings.http}")
    if settings.state_dir:
        click.echo(f"state_dir: {settings.state_dir}")
    for name, grid in settings.grids.items():
        keys = asdict(grid)
        keys = keys.pop("options") | keys
        click.echo(f"grid {name}: " + ", ".join(f"{key} = {value}" for key, value in keys.items() if value is not None))
