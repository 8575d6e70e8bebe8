"""Fills in the active and reactive power of channels that report energy and no power."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Index, Mask, Real
from monitor.core.reading import FIELDS, READING_FIELDS, Channel, P, Q, Reading
from monitor.ingest.energy.interval import TOLERANCE
from monitor.ingest.energy.series import FIRST, JUMP, Series
from monitor.ingest.rejection import Reason

SOURCES = {
    power: [
        [(READING_FIELDS.index(f"{kind}{way}_{unit}"), sign) for way, sign in ways]
        for kind in ("energy", "register")
        for ways in ([("", 1)], [("_import", 1), ("_export", -1)])
    ]
    for power, unit in ((P, "wh"), (Q, "varh"))
}
"""For each power, what it may be taken from, best first: the columns that add up to it, with their signs."""


class Fields(NamedTuple):
    """Arrays of shape (ticks, channels, fields), whose fields are the first so many of `READING_FIELDS`."""

    values: Real
    stamps: Index
    reporting: Mask
    """Whether the channel still sends that field, be it at this tick or not."""


@dataclass
class Converter:
    """Takes each channel's readings in time order. A series is known by its channel and its field's name."""

    series: dict[tuple[Channel, str], Series] = field(default_factory=dict)

    def learn(self, channel: Channel, column: int, energies_wh: dict[int, float]) -> None:
        """Look ahead at a field's values, by their stamps, unless its period is known."""
        if not (series := self._series(channel, column)).interval.period_ns:
            stamps = sorted(energies_wh)
            series.learn(stamps, [energies_wh[stamp] for stamp in stamps])

    def convert(self, channels: Sequence[Channel], fields: Fields) -> list[tuple[Reason, Reading]]:
        """Write the powers and their stamps in place. Returns the readings whose energy gave none, with the cause.

        Only the best source that a channel still sends is used, so that a series of powers is never of two kinds.
        """
        values, stamps, reporting = fields
        watts, periods_ns = self._powers(channels, fields)
        lost_ns, jumped = np.full(values.shape[:2], -1), np.zeros(values.shape[:2], bool)
        for power, sources in SOURCES.items():
            free = ~reporting[..., power]
            for terms in (terms for terms in sources if terms[0][0] < values.shape[2]):
                columns, signs = map(list, zip(*terms, strict=True))
                chosen = free & reporting[..., columns].any(axis=2)
                free &= ~chosen
                ticks, places = np.nonzero(chosen & ~np.isnan(values[..., columns]).all(axis=2))
                at = ticks[:, None], places[:, None], columns
                parts, periods = np.where(reporting[at], watts[at], 0), np.where(reporting[at], periods_ns[at], np.nan)
                alike = ~(abs(periods[:, 0] - periods[:, -1]) > TOLERANCE * periods[:, 0])
                sound = np.isfinite(parts).all(axis=1) & alike
                stamp = np.where(np.isnan(values[at]), -1, stamps[at]).max(axis=1)
                values[ticks[sound], places[sound], power] = parts[sound] @ signs
                stamps[ticks, places, power] = stamp
                lost = ~sound & ~(parts == FIRST).any(axis=1)
                lost_ns[ticks[lost], places[lost]] = stamp[lost]
                jumped[ticks, places] |= (parts == JUMP).any(axis=1)
        return list(_dropped(channels, lost_ns, jumped))

    def skip(self, readings: Iterable[Reading]) -> None:
        """Take note of readings that no snapshot has room for, as their stamps show the period."""
        for time_ns, channel, values in readings:
            for column, value in enumerate(values[len(FIELDS) :], len(FIELDS)):
                if value == value and time_ns > (series := self._series(channel, column)).last_ns:
                    series.power(time_ns, value)

    def forget(self, bus: str) -> None:
        self.series = {key: series for key, series in self.series.items() if bus not in (key[0].bus, key[0].to)}

    def _powers(self, channels: Sequence[Channel], fields: Fields) -> tuple[Real, Real]:
        """For each energy, what its series makes of it, and that series' period."""
        given = ~np.isnan(fields.values)
        given[..., : len(FIELDS)] = False
        found = np.flatnonzero(given)
        width = given.shape[2]
        keys = (found % (given.shape[1] * width)).tolist()
        by_key = {key: self._series(channels[key // width], key % width) for key in set(keys)}
        powers, periods = [], []
        for key, time_ns, energy in zip(
            keys, fields.stamps.take(found).tolist(), fields.values.take(found).tolist(), strict=True
        ):
            series = by_key[key]
            powers.append(series.power(time_ns, energy))
            periods.append(series.interval.period_ns)
        watts, periods_ns = np.full((2, *given.shape), np.nan)
        watts.put(found, powers)
        periods_ns.put(found, periods)
        return watts, periods_ns

    def _series(self, channel: Channel, column: int) -> Series:
        name = READING_FIELDS[column]
        if (channel, name) not in self.series:
            one_way = "_import_" in name or "_export_" in name
            self.series[channel, name] = Series(cumulative=name.startswith("register"), one_way=one_way)
        return self.series[channel, name]


def _dropped(channels: Sequence[Channel], lost_ns: Index, jumped: Mask) -> Iterator[tuple[Reason, Reading]]:
    for tick, place in np.argwhere(lost_ns >= 0).tolist():
        reason: Reason = "register_jump" if jumped[tick, place] else "no_interval"
        yield reason, Reading(int(lost_ns[tick, place]), channels[place], ())
