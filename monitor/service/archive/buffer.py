"""The readings that an archive has taken since it last made a segment."""

from array import array
from collections.abc import Sequence

import numpy as np

from monitor.core.reading import FIELDS, Channel, Reading
from monitor.ingest.row_arrays import padded, row_type
from monitor.service.archive.table import Table

DISCARDED_NS = -1


class Buffer:
    """Adding costs three appends. The index by stamp and channel is built only when something is looked up."""

    def __init__(self) -> None:
        self._times_ns, self._places, self._values = array("q"), array("i"), array("d")
        self._channels: dict[Channel, int] = {}
        self._index: dict[tuple[int, int], tuple[int, ...]] = {}
        self._indexed, self._width = 0, len(FIELDS)

    def __len__(self) -> int:
        return len(self._times_ns)

    def add(self, reading: Reading) -> None:
        time_ns, channel, values = reading
        self._times_ns.append(time_ns)
        self._places.append(self._channels.setdefault(channel, len(self._channels)))
        if len(values) != self._width:
            self._widen(len(values))
            values = padded(values, self._width)
        self._values.extend(values)

    def values_of(self, time_ns: int, channel: Channel) -> list[Sequence[float]]:
        size = self._width
        return [self._values[at * size : (at + 1) * size] for at in self._find(time_ns, channel)]

    def discard(self, time_ns: int, channel: Channel) -> None:
        for at in self._find(time_ns, channel):
            self._times_ns[at] = DISCARDED_NS
        self._index.pop((time_ns, self._channels.get(channel, -1)), None)

    def table(self, after_ns: int, until_ns: int) -> Table:
        times_ns = np.frombuffer(self._times_ns, np.int64)
        chosen = np.flatnonzero((times_ns > max(after_ns, DISCARDED_NS)) & (times_ns <= until_ns))
        rows = np.empty(len(chosen), row_type(self._width))
        rows["time_ns"], rows["channel"] = times_ns[chosen], np.frombuffer(self._places, np.intc)[chosen]
        rows["values"] = np.frombuffer(self._values).reshape(-1, self._width)[chosen]
        return Table(rows, list(self._channels))

    def _widen(self, width: int) -> None:
        if width > self._width:
            rows = np.frombuffer(self._values).reshape(-1, self._width)
            wide = np.pad(rows, ((0, 0), (0, width - self._width)), constant_values=np.nan)
            self._values, self._width = array("d", wide.tobytes()), width

    def _find(self, time_ns: int, channel: Channel) -> tuple[int, ...]:
        for at in range(self._indexed, len(self)):
            key = self._times_ns[at], self._places[at]
            self._index[key] = (*self._index.get(key, ()), at)
        self._indexed = len(self)
        return self._index.get((time_ns, self._channels.get(channel, -1)), ())
