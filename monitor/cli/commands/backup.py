"""`gridmon backup`: a copy of the state directory, whether or not the daemon runs."""

from pathlib import Path

import click

from monitor.cli import FORMAT
from monitor.cli.requesting import CONFIG, Site, report
from monitor.service.admin.backup import STAGED, copy_into, new_target
from monitor.service.admin.operations import Backup
from monitor.service.archive.archives import MEGABYTE


@click.command("backup")
@CONFIG
@click.argument("target", type=click.Path(path_type=Path, readable=False))
@FORMAT
def command(config: Path, target: Path, output_format: str) -> None:
    """Copy what the daemon of CONFIG has stored to TARGET, a new or empty directory that can serve as a state_dir."""
    site = Site(config)
    with new_target(target, site.state_dir) as draft, site.drafting() as ticket:
        site.carry_out(ticket, Backup())
        size = copy_into(ticket.folder / STAGED, draft)
    name = click.format_filename(target)
    report(output_format, [f"The backup is in {name}, and takes {size / MEGABYTE:,.1f} MB."], target=name, bytes=size)
