"""The readings that have come for one tick."""

import math
from dataclasses import dataclass, field
from itertools import chain, repeat, zip_longest
from operator import attrgetter

import numpy as np

from monitor.core.arrays import Index, Real
from monitor.core.reading import FIELDS, Channel, Reading
from monitor.ingest.row_arrays import padded

_NOTHING = Reading(0, Channel(""), (math.nan,) * len(FIELDS))


@dataclass(slots=True)
class Slot:
    first: dict[Channel, Reading] = field(default_factory=dict)
    further: dict[Channel, list[Reading]] = field(default_factory=dict)
    """Those that brought other fields, or an energy under another stamp."""
    stamps: dict[str, int] = field(default_factory=dict)
    """The latest of each bus, so that a three-phase device has one vote."""

    @property
    def readings(self) -> list[Reading]:
        return [*self.first.values(), *chain.from_iterable(self.further.values())]

    def add(self, reading: Reading) -> bool:
        """False if its channel has sent each of its fields already."""
        time_ns, channel, _ = reading
        count = len(self.first)
        self.first.setdefault(channel, reading)
        if len(self.first) == count and not self._add_further(reading):
            return False
        if time_ns > self.stamps.get(channel.bus, -1):
            self.stamps[channel.bus] = time_ns
        return True

    def values(self, channel: Channel) -> tuple[float, ...]:
        """Of a field that came twice, the first value stands."""
        values = self.first[channel].values
        for reading in self.further.get(channel, ()):
            pairs = zip_longest(values, reading.values, fillvalue=math.nan)
            values = tuple(old if old == old else new for old, new in pairs)
        return values

    def arrays(self, channels: list[Channel], width: int) -> tuple[Real, Index]:
        """The values and their stamps, of shape (1, channels, at least width), where the earliest of a field stands.

        The stamps have one column if each channel has sent one reading.
        """
        times_ns, _, rows = zip(*map(self.first.get, channels, repeat(_NOTHING)), strict=True)
        width = max(width, *map(len, rows), *(len(one.values) for more in self.further.values() for one in more))
        if width > len(FIELDS):
            rows = tuple(padded(row, width) for row in rows)
        values = np.fromiter(chain.from_iterable(rows), np.float64, len(channels) * width).reshape(1, -1, width)
        stamps = np.array(times_ns).reshape(1, -1, 1)
        if self.further:
            stamps = stamps.repeat(width, axis=2)
            for place, channel in enumerate(channels):
                for time_ns, _, row in self.further.get(channel, ()):
                    for column, value in enumerate(row):
                        at = 0, place, column
                        if value == value and (time_ns < stamps[at] or math.isnan(values[at])):
                            values[at], stamps[at] = value, time_ns
        return values, stamps

    def of_repeating_channels(self) -> list[Reading]:
        """All the readings of the channels that have sent several, in time order."""
        readings = [one for channel, more in self.further.items() for one in (self.first[channel], *more)]
        return sorted(readings, key=attrgetter("time_ns"))

    def _add_further(self, reading: Reading) -> bool:
        time_ns, channel, values = reading
        pairs = zip_longest(self.values(channel), values, fillvalue=math.nan)
        news = any(new == new and old != old for old, new in pairs)
        restamped = all(one.time_ns != time_ns for one in (self.first[channel], *self.further.get(channel, ())))
        if news or (restamped and any(value == value for value in values[len(FIELDS) :])):
            self.further.setdefault(channel, []).append(reading)
        return news
