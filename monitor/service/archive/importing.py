"""A recording to the segments that an archive lacks, prepared beside it for the archive to take."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from msgspec import Struct

from monitor.core.arrays import Array
from monitor.core.reading import Channel
from monitor.ingest.fields import MAX_CHANNELS
from monitor.ingest.row_arrays import concatenated
from monitor.service.archive.archive import Archive
from monitor.service.archive.segment import MAX_ROWS, Segment, encoded
from monitor.service.archive.table import DAY_NS, Table, lacking, merged
from monitor.service.store.folder import sync


class Prepared(Struct):
    """What becomes of the recording's readings."""

    added: int = 0
    present: int = 0
    repeated: int = 0
    """Rows that give again what another row of the recording gives."""
    past_days: int = 0
    past_size: int = 0
    """These two are left out, as the archive would drop them at once."""
    displaced: int = 0
    """Older readings of the archive's own, which it will drop to make room."""
    last_ns: int = 0
    """The median over the channels of each one's newest stamp, which no single wrong clock can move."""


def prepare(batches: Iterable[Array], channels: list[Channel], archive: Archive, folder: Path) -> Prepared:
    """Write the segments into `folder`, and change nothing else. Raises OSError.

    The batches of rows are in time order, and no stamp lies in two of them.
    """
    result, newest_ns = Prepared(), np.full(MAX_CHANNELS, -1)
    segments: list[Segment] = []
    for rows in _pieces(batches):
        np.maximum.at(newest_ns, rows["channel"], rows["time_ns"])
        offered = merged([Table(rows, channels)])
        if len(offered.rows) < len(rows):  # Or else a reading's fields come in rows of their own.
            result.repeated += len(rows) - len(lacking(merged([]), Table(rows, channels)).rows)
        new = _not_in(archive, offered)
        result.present += len(offered.rows) - len(new.rows)
        for segment, data in encoded(new, 0):
            (folder / segment.name).write_bytes(data)
            segments.append(segment)
    past_days, past_size = _past_limits([*archive.segments(), *segments], archive)
    for segment in segments:
        if segment in past_days or segment in past_size:
            (folder / segment.name).unlink()
        else:
            sync(folder / segment.name)
    result.past_days, result.past_size = _count(past_days & {*segments}), _count(past_size & {*segments})
    result.added = _count(segments) - result.past_days - result.past_size
    result.displaced = _count((past_days | past_size) - {*segments}) if result.added else 0
    if len(ends_ns := np.sort(newest_ns[newest_ns >= 0])):
        result.last_ns = int(ends_ns[(len(ends_ns) - 1) // 2])
    return result


def _pieces(batches: Iterable[Array]) -> Iterator[Array]:
    """The same rows a day at a time, or about a segment at a time where a day has more."""
    waiting: list[Array] = []
    for batch in filter(len, batches):
        for part in np.split(batch, np.flatnonzero(np.diff(batch["time_ns"] // DAY_NS)) + 1):
            same_day = waiting and waiting[0]["time_ns"][0] // DAY_NS == part["time_ns"][0] // DAY_NS
            if waiting and (not same_day or sum(map(len, waiting)) + len(part) > MAX_ROWS):
                yield concatenated(waiting)
                waiting = []
            waiting.append(part)
    if waiting:
        yield concatenated(waiting)


def _not_in(archive: Archive, offered: Table) -> Table:
    stamps = np.unique(offered.rows["time_ns"])
    tables = archive.read(int(stamps[0]) - 1, int(stamps[-1]))
    known = [table.where(np.isin(table.rows["time_ns"], stamps)) for table in tables]
    return lacking(merged(known), offered) if known else offered


def _past_limits(segments: list[Segment], archive: Archive) -> tuple[set[Segment], set[Segment]]:
    """Those that the archive's limit on days would drop, and those that its limit on size then would."""
    days = set(sorted({segment.day for segment in segments})[-archive.limits.days :])
    kept = sorted((segment for segment in segments if segment.day in days), reverse=True)
    too_many = np.cumsum([segment.size_bytes for segment in kept]) > archive.limits.size_bytes()
    return {*segments} - {*kept}, {segment for segment, past in zip(kept, too_many, strict=True) if past}


def _count(segments: Iterable[Segment]) -> int:
    return sum(segment.count for segment in segments)
