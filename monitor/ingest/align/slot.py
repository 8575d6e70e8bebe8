"""The readings that have come for one tick."""

import math
from dataclasses import dataclass, field
from itertools import chain, zip_longest
from operator import attrgetter

import numpy as np

from monitor.core.arrays import Index, Real
from monitor.core.reading import FIELDS, Channel, Reading
from monitor.ingest.row_arrays import padded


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
        time_ns, channel, values = reading
        if channel not in self.first:
            self.first[channel] = reading
        elif any(
            new == new and old != old for old, new in zip_longest(self.values(channel), values, fillvalue=math.nan)
        ):
            self.further.setdefault(channel, []).append(reading)
        else:
            earlier = self.first[channel], *self.further.get(channel, ())
            if any(value == value for value in values[len(FIELDS) :]) and all(one[0] != time_ns for one in earlier):
                self.further.setdefault(channel, []).append(reading)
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
        """The values and their stamps, of shape (1, channels, width), where the earliest of a field stands.

        The stamps have one column if each channel has sent one reading.
        """
        nothing = Reading(0, Channel(""), (math.nan,) * width)
        times_ns, _, rows = zip(*[self.first.get(channel, nothing) for channel in channels], strict=True)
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
