"""Carries a meter's past over to the one that has replaced it, on the new meter's scale of voltage."""

from collections.abc import Mapping
from itertools import chain

import numpy as np

from monitor.core.arrays import Array, Real
from monitor.core.errors import InputError
from monitor.core.reading import FIELDS, IM, VM, Channel, P, Q
from monitor.core.wording import counted
from monitor.estimation.gain_step import MIN_SAMPLES, gain_step
from monitor.ingest.rejection import quoted
from monitor.ingest.row_arrays import widened, width_of
from monitor.service.archive.archive import Archive
from monitor.service.archive.table import Table, merged

COMPARED_READINGS = 672
"""Of each meter, next to the exchange: a week of quarter hours, which has every kind of day and little drift."""
MAX_ERROR = 0.0005
"""Of the ratio of the gains. Two meters differ by some 0.2 %, and an estimate must be well within that to help."""
MAX_STEP = 0.05
"""No two meters of any accuracy class differ by more, so a larger step is a wrong unit or another place."""
MAX_SHARED_FRACTION = 0.5
"""Meters that have reported side by side for most of the old one's time are two meters, and one name is a mistake."""


def compared(archive: Archive, old: str, new: str) -> tuple[dict[str, float], list[str]]:
    """By phase, the factors for the old meter's voltages, and sentences that tell of them. Raises InputError."""
    stamps: dict[Channel, Array] = {}
    count = shared = 0
    for table in archive.read():
        before, after = (table.rows["time_ns"][_of_bus(table, bus)] for bus in (old, new))
        count += len(before)
        shared += int(((before >= after[0]) & (before <= after[-1])).sum()) if len(after) else 0
        for at, channel in enumerate(table.channels):
            if channel.bus in (old, new) and channel.to is None:
                times_ns = table.rows["time_ns"][(table.rows["channel"] == at) & (table.rows["values"][:, VM] > 0)]
                times_ns = np.concatenate([stamps.get(channel, times_ns[:0]), times_ns])
                stamps[channel] = times_ns[-COMPARED_READINGS:] if channel.bus == old else times_ns[:COMPARED_READINGS]
    if shared > MAX_SHARED_FRACTION * count:
        raise InputError(
            f"{quoted(new)} has reported beside {quoted(old)} for {shared / count:.0%} of that meter's readings, "
            "so it is not its replacement"
        )
    gains: dict[str, float] = {}
    sentences = [f"{counted(count, 'reading', 'readings')} of {old} now count as those of {new}."]
    for channel in [channel for channel in stamps if channel.bus == old and len(stamps[channel])]:
        gain, remark = _gain(archive, channel, channel._replace(bus=new), stamps)
        gains[channel.phase or ""] = gain
        sentences.append(f"Their voltages{f' on phase {channel.phase}' if channel.phase else ''} are {remark}.")
    return gains, sentences


def carried_over(archive: Archive, old: str, new: str, gains: Mapping[str, float], table: Table) -> Table:
    """One segment's readings with `old` renamed. Only what still has that name is scaled, and so nothing twice."""
    if not (renamed := table.of_channels(lambda channel: old in (channel.bus, channel.to))).any():
        return table

    def successor(channel: Channel) -> Channel:
        return Channel(
            new if channel.bus == old else channel.bus, channel.phase, new if channel.to == old else channel.to
        )

    rows = table.rows
    factors = [gains.get(channel.phase or "", 1.0) if channel.bus == old else 1.0 for channel in table.channels]
    rows["values"][:, VM] *= np.array(factors)[rows["channel"]]
    times_ns = rows["time_ns"][renamed]
    # The new meter's own readings stand, in whichever segment they lie.
    tables = archive.read(int(times_ns.min()) - 1, int(times_ns.max()))
    standing = merged(one.where(one.of_channels(lambda channel: new in (channel.bus, channel.to))) for one in tables)
    for at, channel in enumerate(table.channels):
        if successor(channel) != channel and successor(channel) in standing.channels:
            theirs = standing.rows[standing.rows["channel"] == standing.channels.index(successor(channel))]
            ours = np.flatnonzero(rows["channel"] == at)
            _, mine, other = np.intersect1d(rows["time_ns"][ours], theirs["time_ns"], return_indices=True)
            standing_values = widened(theirs, width_of(rows))["values"][other, : width_of(rows)]
            rows["values"][ours[mine]] += np.where(np.isnan(standing_values), 0.0, np.nan)
    channels = list(map(successor, table.channels))
    result = Table(rows, channels)
    # A flow from one of the two toward the other would now end where it starts.
    loops = result.of_channels(lambda channel: channel.bus == channel.to)
    return result.where(~loops & ~np.isnan(rows["values"]).all(axis=1))


def _of_bus(table: Table, bus: str) -> Array:
    return table.of_channels(lambda channel: channel.bus == bus)


def _gain(archive: Archive, old: Channel, new: Channel, stamps: Mapping[Channel, Array]) -> tuple[float, str]:
    """The factor, which is 1 if the readings do not give one, and the end of a sentence."""
    risk = "so a difference between the meters may be reported as a sensor_fault"
    if min(len(stamps[old]), len(stamps.get(new, ()))) < MIN_SAMPLES:
        return 1.0, f"not scaled: that takes {MIN_SAMPLES} voltages of each meter, {risk}"
    sides = [_sampled(archive, stamps[channel]) for channel in (old, new)]
    others = [channel for channel in sides[0] if channel in sides[1] and channel.bus not in (old.bus, new.bus)]
    volts, covariates = [], []
    for side, own in zip(sides, (old, new), strict=True):
        for values in side.values():
            values[:, VM] = np.log(np.where(values[:, VM] > 0, values[:, VM], np.nan))
        volts.append(side[own][:, VM])
        columns = chain([side[own][:, [IM, P, Q]]], (side[channel][:, [VM, IM, P, Q]] for channel in others))
        covariates.append(np.hstack(list(columns)))
    step, error = gain_step(volts, covariates)
    if not error <= MAX_ERROR:
        return 1.0, f"not scaled: the other meters do not give the step to {MAX_ERROR:.2%}, {risk}"
    if abs(step) > MAX_STEP:
        return 1.0, f"not scaled: the new meter reads {np.expm1(step):+.0%}, which is too much for a gain"
    return float(np.exp(step)), f"scaled by {np.expm1(step):+.3%} (± {error:.3%}) to match the new meter"


def _sampled(archive: Archive, stamps: Array) -> dict[Channel, Real]:
    """Each channel's values at the stamps, from readings within half a period of them, and NaN where there is none."""
    reach_ns = int(np.median(np.diff(stamps))) // 2
    middles, samples = stamps[:-1] + np.diff(stamps) // 2, {}
    for table in archive.read(int(stamps[0]) - reach_ns - 1, int(stamps[-1]) + reach_ns):
        places = middles.searchsorted(table.rows["time_ns"])
        distances_ns = abs(table.rows["time_ns"] - stamps[places])
        order = np.lexsort((-distances_ns, table.rows["channel"]))  # The nearest is written last, and so stands.
        order = order[distances_ns[order] <= reach_ns]
        for chosen in np.split(order, np.flatnonzero(np.diff(table.rows["channel"][order])) + 1) if len(order) else ():
            channel = table.channels[table.rows["channel"][chosen[0]]]
            if channel not in samples:
                samples[channel] = np.full((len(stamps), len(FIELDS)), np.nan)
            at, fields = np.nonzero(~np.isnan(values := table.rows["values"][chosen, : len(FIELDS)]))
            samples[channel][places[chosen][at], fields] = values[at, fields]
    return samples
