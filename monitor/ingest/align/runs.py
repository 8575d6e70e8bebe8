"""Closes many ticks of a timeline at once, from rows in time order. Readings may be lost, or come in parts.

It gives what placing the rows one by one would, and stops short of any row of which that is not sure: a new channel's,
one that is late or repeated, one that lies about midway between two ticks, and the first after a long gap.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Array, Index, Real
from monitor.core.reading import Channel
from monitor.ingest.align.timeline import MAX_SHIFT, OFFSET_TICKS, REACH, Closed, Timeline
from monitor.ingest.row_arrays import as_rows, concatenated, width_of

SURE_DISTANCE = 0.45
"""In periods. A stamp that is further than this from the middle of its tick's window is placed by itself."""
ABSENT = np.iinfo(np.int64).max


class Run(NamedTuple):
    closed: Closed
    end: int
    skipped: Index
    """It has taken the rows before `end`, but for those `skipped`, which belong to a later tick."""
    last_seen: dict[str, int]


class _Chosen(NamedTuple):
    """Rows, with each one's place among the timeline's channels and its tick."""

    rows: Array
    place: Index
    ticks: Index


def take_run(timeline: Timeline, rows: Array, channels: Sequence[Channel]) -> Run | None:
    """Close the ticks that none of the rows that follow these can belong to, up to the next revision of the offsets."""
    order = list(timeline.offsets_ns)
    places = {channel: place for place, channel in enumerate(order)}
    last = (timeline.closed // OFFSET_TICKS + 1) * OFFSET_TICKS
    rows = rows[: rows["time_ns"].searchsorted(timeline.time_ns(last + 1)) + 1]
    place = np.array([places[one] if one in timeline.expected else -1 for one in channels])[rows["channel"]]
    ticks, last = _sure_ticks(timeline, rows["time_ns"], place, last)
    while len(taken := np.flatnonzero(ticks <= last)):
        end = int(taken[-1]) + 1
        chosen = _Chosen(rows[:end] if end == len(taken) else rows.take(taken), place[taken], ticks[taken])
        later = np.flatnonzero(ticks > last)
        shifts_ns = np.r_[_shifts(timeline)[place[later]], MAX_SHIFT] * timeline.period_ns
        next_ns = int((rows["time_ns"][np.r_[later, len(ticks)]] - shifts_ns.astype(np.int64)).min())
        result = _close(timeline, _with_open_slots(timeline, chosen, last, places), next_ns)
        if isinstance(result, tuple):
            return Run(result[0], end, later[later < end], result[1])
        last = result - 1
    return None


def _with_open_slots(timeline: Timeline, chosen: _Chosen, last: int, places: dict[Channel, int]) -> _Chosen:
    opened = [(tick, one) for tick, slot in timeline.slots.items() if tick <= last for one in slot.readings]
    if not opened:
        return chosen
    ticks, readings = zip(*opened, strict=True)
    rows = as_rows(readings, places)
    return _Chosen(concatenated([rows, chosen.rows]), np.r_[rows["channel"], chosen.place], np.r_[ticks, chosen.ticks])


def _sure_ticks(timeline: Timeline, times_ns: Index, place: Index, last: int) -> tuple[Index, int]:
    """The ticks of the rows before the first doubtful one, and the last tick that no other row can belong to."""
    periods = (times_ns - timeline.anchor_ns) / timeline.period_ns
    shifted = periods - _shifts(timeline)[place]
    ahead = np.rint(shifted).astype(np.intp)
    reached = np.maximum.accumulate(np.r_[timeline.clock - timeline.closed, ahead[:-1]])
    sure = (place >= 0) & (ahead > 0) & (abs(shifted - ahead) < SURE_DISTANCE) & (ahead - reached <= 2 * timeline.wait)
    sure[-1] = False  # Nothing is known of what follows it.
    end = int(sure.argmin())
    return timeline.closed + ahead[:end], min(last, timeline.closed + math.floor(periods[end] - REACH))


def _shifts(timeline: Timeline) -> Real:
    offsets_ns = np.fromiter(timeline.offsets_ns.values(), np.float64)
    return np.asarray(np.clip(offsets_ns / timeline.period_ns, -MAX_SHIFT, MAX_SHIFT))


def _close(timeline: Timeline, chosen: _Chosen, next_ns: int) -> tuple[Closed, dict[str, int]] | int:
    """The closed ticks and each bus's latest stamp. Or else the first doubtful tick, with the timeline untouched.

    No further row's stamp, less its channel's shift, is before `next_ns`.
    """
    (rows, place, ticks), order = chosen, list(timeline.offsets_ns)
    times_ns = np.ascontiguousarray(rows["time_ns"])
    filled = np.bincount(ticks - timeline.closed) > 0
    numbers, index = timeline.closed + np.flatnonzero(filled), (np.cumsum(filled) - 1)[ticks - timeline.closed]
    shape, cells = (len(numbers), len(order)), index * len(order) + place
    counts = np.bincount(cells, minlength=math.prod(shape)).reshape(shape)
    first_ns = np.full(shape, ABSENT)
    np.minimum.at(first_ns.ravel(), cells, times_ns)

    buses = {bus: at for at, bus in enumerate(dict.fromkeys(channel.bus for channel in order))}
    by_bus = np.full((len(numbers), len(buses)), -1)
    np.maximum.at(by_bus.ravel(), index * len(buses) + np.array([buses[one.bus] for one in order])[place], times_ns)
    anchors_ns = _anchors(timeline, numbers, first_ns, (by_bus >= 0).sum(axis=1))
    # Each tick's time as the anchor before it gives it. An early row is placed from the anchor before that.
    foreseen_ns = anchors_ns[:-1] + np.rint(np.diff(numbers, prepend=timeline.closed) * timeline.period_ns).astype(int)
    moved = np.r_[0, abs(anchors_ns[1:] - foreseen_ns)[:-1]] / timeline.period_ns
    distances = abs((times_ns - foreseen_ns[index]) / timeline.period_ns - _shifts(timeline)[place])
    doubtful = distances >= (SURE_DISTANCE - moved)[index]
    if next_ns - max(foreseen_ns[-1], anchors_ns[-1]) < (0.5 + moved[-1]) * timeline.period_ns:
        return int(numbers[-1])

    width = max(width_of(rows), timeline.cadence.last.shape[1])
    values, stamps = np.full((*shape, width), np.nan), first_ns[..., None]
    if counts.max() == 1:
        values.reshape(-1, width)[cells, : width_of(rows)] = rows["values"]
    else:
        stamps = np.zeros(values.shape, np.int64)
        at, column = np.nonzero(~np.isnan(rows["values"]))
        fields = cells[at] * width + column
        doubtful[at[np.bincount(fields)[fields] > 1]] = True
        values.put(fields, rows["values"][at, column])
        stamps.put(fields, times_ns[at])
    if doubtful.any():
        return int(ticks[doubtful].min())

    newest = np.where(counts > 0, numbers[:, None], -1).max(axis=0).tolist()
    timeline.newest |= {
        one: tick for one, tick in zip(order, newest, strict=True) if tick > timeline.newest.get(one, -1)
    }
    timeline.apart.update(order[at] for at in np.flatnonzero(counts.max(axis=0) > 1).tolist())
    timeline.slots = {tick: slot for tick, slot in timeline.slots.items() if tick > numbers[-1]}
    timeline.cadence.grow(len(order), width)
    missing, reporting = timeline.conclude(numbers.tolist(), values, stamps, int(anchors_ns[-1]))
    medians_ns = _medians(np.where(by_bus >= 0, by_bus, ABSENT)).tolist()
    last_seen = dict(zip(buses, by_bus.max(axis=0).tolist(), strict=True))
    return Closed(medians_ns, order, values, stamps, reporting, missing, []), last_seen


def _anchors(timeline: Timeline, ticks: Index, first_ns: Index, buses: Index) -> Index:
    """The timeline's anchor, and then what it is after each of the ticks."""
    offsets_ns = np.array(list(timeline.offsets_ns.values()))
    found_ns = np.r_[timeline.anchor_ns, _medians(np.where(first_ns == ABSENT, ABSENT, first_ns - offsets_ns))]
    ticks = np.r_[timeline.closed, ticks]
    source = np.maximum.accumulate(np.r_[True, buses >= timeline.anchoring_buses] * np.arange(len(ticks)))
    return np.asarray(found_ns[source] + np.rint((ticks - ticks[source]) * timeline.period_ns).astype(np.int64))


def _medians(stamps: Index) -> Index:
    """The lower median of each row's stamps, but for those that are `ABSENT`."""
    middle = ((stamps != ABSENT).sum(axis=1) - 1) // 2
    return np.asarray(np.sort(stamps, axis=1)[np.arange(len(stamps)), middle])
