"""What a configuration would do to the grids that its state directory knows, for `gridmon check`."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec

from monitor.core.options import Options
from monitor.core.wording import listed
from monitor.engine.meters.job import allows_readings
from monitor.service.archive.archives import Archives
from monitor.service.config.settings import Config, GridConfig
from monitor.service.grid.changes import changes
from monitor.service.store.checkpoints import FOLDER, verified
from monitor.stored import schema
from monitor.stored.codec import UnreadableError, decode


def effects(config: Config, state_dir: Path) -> Iterator[str]:
    """A sentence for each, which names the grids that it holds for. Nothing is written."""
    grids: dict[str, list[str]] = {}
    for checkpoint, grid in _checkpoints(state_dir):
        name = grid.model.grid
        if (settings := config.own_settings(name)) is None:
            found = ["is no longer watched; what is stored stays until `gridmon forget`"]
        else:
            found = [*_of_learning(checkpoint, grid, settings), *_of_archive(name, settings, state_dir)]
        for effect in found:
            grids.setdefault(effect, []).append(name)
    return (f"at the next start or reload, {listed(sorted(names))}: {effect}" for effect, names in grids.items())


def _checkpoints(state_dir: Path) -> Iterator[tuple[schema.Checkpoint, schema.Grid]]:
    for path in sorted((state_dir / FOLDER).glob("*.newest")):
        with suppress(OSError, UnreadableError):  # The daemon reports a damaged one.
            checkpoint = decode(verified(path), schema.Checkpoint)
            yield checkpoint, decode(checkpoint.grid, schema.Grid)


def _of_learning(checkpoint: schema.Checkpoint, grid: schema.Grid, settings: GridConfig) -> Iterator[str]:
    options = msgspec.json.decode(grid.options, type=Options)
    found = changes(checkpoint.settings, options, checkpoint.alignment.period_s, settings)
    if refit := found.refit or found.retune * bool(
        (grid.monitor or grid.area) and not allows_readings(settings.options)
    ):
        yield f"learned again from the archive for the new {listed(refit)}, while the old model keeps watch"
    elif found.retune:
        yield f"goes on from what it has learned, with the new {listed(found.retune)}"
    if align := [key for key in found.align if key not in found.refit]:
        yield f"keeps its model, and waits for readings by the new {listed(align)}"
    if found.decode:
        misread = "if earlier ones were misread, use `gridmon relearn --since`"
        yield f"keeps its model, and reads new messages by the new {listed(found.decode)}; {misread}"


def _of_archive(grid: str, settings: GridConfig, state_dir: Path) -> Iterator[str]:
    archives = Archives(state_dir, None)
    archive = archives.open(grid, archives.limits(settings.archive_days, settings.archive_mb))
    if len({segment.day for segment in archive.segments()}) > settings.archive_days:
        yield "its oldest readings are deleted, as they are past archive_days"
    elif archive.size_bytes > archive.limits.size_bytes():
        yield "its oldest readings are deleted, as they are past archive_mb"
