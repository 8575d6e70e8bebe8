"""`gridmon import`: add a recording to a grid's archive."""
# ruff: noqa: N999 - a command's file has its name, and is loaded by that

from collections import Counter
from dataclasses import replace
from pathlib import Path

import click

from monitor.cli import FORMAT
from monitor.cli.parameters import checked_dialect, reader_parameters
from monitor.cli.recording import opened_rows
from monitor.cli.requesting import CONFIG, GRID, Site, learning_text, report
from monitor.core.wording import counted
from monitor.service.admin.operations import Import, own_settings
from monitor.service.archive.archives import Archives
from monitor.service.archive.importing import Prepared, prepare
from monitor.service.config.settings import GridConfig

LEARNED_AT_ONCE_READINGS = 200_000
"""With the daemon stopped, an archive of up to this many is learned by the command, which then takes seconds."""


@click.command("import")
@CONFIG
@reader_parameters
@GRID
@FORMAT
def command(
    config: Path,
    file: str,
    mapping: str | None,
    time_zone: str | None,
    devices: bool,
    grid: str | None,
    output_format: str,
) -> None:
    """Add the recording FILE, or standard input for -, to the readings that the daemon of CONFIG has stored.

    The daemon may be running. Rows may come in any order, and those that it has already are left out.
    """
    site, dialect = Site(config, may_be_new=True), checked_dialect(mapping, time_zone)
    grid = site.grid(grid)
    settings, archives = own_settings(site.config, grid), Archives(site.state_dir, None)
    dialect = replace(dialect, zone=dialect.zone or settings.zone)
    with site.drafting() as ticket:
        archive = archives.open(grid, archives.limits(settings.archive_days, settings.archive_mb))
        with opened_rows(file, dialect, ticket.folder, devices=devices) as (batches, channels, rejections):
            result = prepare(batches, channels, archive, ticket.folder)
        rejected = rejections.counts + Counter(repeated=result.repeated)
        sentences, status = _sentences(grid, settings, result, rejected.total()), None
        if result.added:
            small = archive.count + result.added <= LEARNED_AT_ONCE_READINGS
            outcome = site.carry_out(ticket, Import(grid, result.last_ns), learn=grid if small else None)
            sentences.append(learning_text(outcome))
            status = outcome.model and outcome.model.status
    report(
        output_format,
        sentences,
        grid=grid,
        added=result.added,
        present=result.present,
        rejected=dict(rejected),
        past_archive_days=result.past_days,
        past_archive_mb=result.past_size,
        displaced=result.displaced,
        status=status,
    )


def _sentences(grid: str, settings: GridConfig, result: Prepared, rejected: int) -> list[str]:
    added, present = counted(result.added, "reading", "readings"), counted(result.present, "was", "were")
    repeated = f" ({result.repeated:,} as repeated in the recording)" if result.repeated else ""
    days, size = f"archive_days = {settings.archive_days}", f"archive_mb = {settings.archive_mb:g}"
    past = {f"older than {days} allows": result.past_days, f"past what {size} allows": result.past_size}
    sentences = [
        f"Added {added} to {grid}; {present} there already, and {counted(rejected, 'was', 'were')} rejected{repeated}."
    ]
    sentences += [
        f"Left out {count:,} of the oldest as {cause}; raise it and import again."
        for cause, count in past.items()
        if count
    ]
    if result.displaced:
        sentences.append(f"The archive drops its {result.displaced:,} oldest to stay within {days} and {size}.")
    return sentences
