"""Readings with their own stamps, as arrays."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from math import isnan

import numpy as np
from numpy.typing import NDArray

from monitor.core.arrays import Index, Real
from monitor.core.clock import iso
from monitor.core.reading import Channel, Phase
from simulators.output.recording import Row


@dataclass(frozen=True)
class Readings:
    """A row for each report, in the order of the stamps."""

    channels: tuple[Channel, ...]
    fields: tuple[str, ...]
    time_ns: NDArray[np.int64]
    channel: Index
    """Each row's place in `channels`."""
    values: Real
    """A column per field, with NaN where the row lacks it."""

    @staticmethod
    def joined(batches: Iterable["Readings"]) -> "Readings":
        """Successive batches of one scenario as one."""
        parts = list(batches)
        return replace(
            parts[0],
            time_ns=np.concatenate([part.time_ns for part in parts]),
            channel=np.concatenate([part.channel for part in parts]),
            values=np.concatenate([part.values for part in parts]),
        )

    def series(self, bus: str, field: str, phase: Phase | None = None) -> tuple[NDArray[np.int64], Real]:
        """The stamps and the values of one field of one meter."""
        values = self.values[:, self.fields.index(field)]
        wanted = (self.channel == self.channels.index(Channel(bus, phase))) & ~np.isnan(values)
        return self.time_ns[wanted], values[wanted]

    def by_stamp(self) -> Iterator[list[Row]]:
        """For each stamp, its readings as the objects in a message."""
        places: list[Row] = [{"bus": bus, "phase": phase} if phase else {"bus": bus} for bus, phase, _ in self.channels]
        rows = zip(self.time_ns.tolist(), self.channel.tolist(), self.values.tolist(), strict=True)
        for time_ns, group in groupby(rows, key=lambda row: row[0]):
            time = iso(time_ns)
            yield [{"time": time, **places[channel], **self._measured(values)} for _, channel, values in group]

    def _measured(self, values: list[float]) -> Row:
        return {name: value for name, value in zip(self.fields, values, strict=True) if not isnan(value)}
