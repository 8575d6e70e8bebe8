"""Readings with their own stamps as snapshots, without the cost of ingesting them one by one."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from monitor.core.clock import SECOND_NS
from monitor.core.reading import FIELDS, VM, P, Snapshot
from simulators.metered.readings import Readings


def snapshots_of(batches: Iterable[Readings], start_ns: int, period_s: int) -> Iterator[Snapshot]:
    """One for each period, with the voltages and powers that are stamped from its start to before the next."""
    period_ns = period_s * SECOND_NS
    for readings in batches:
        ticks, late_ns = np.divmod(readings.time_ns - start_ns, period_ns)
        firsts = np.flatnonzero(np.diff(ticks, prepend=-1)).tolist()
        for rows in (slice(*bounds) for bounds in pairwise([*firsts, len(ticks)])):
            values = np.full((len(readings.channels), len(FIELDS)), np.nan)
            offsets_s = np.zeros(values.shape)
            for name, column in zip(readings.fields, readings.values[rows].T, strict=True):
                sent = ~np.isnan(column)
                cells = readings.channel[rows][sent], FIELDS.index(name)
                values[cells], offsets_s[cells] = column[sent], late_ns[rows][sent] / SECOND_NS
            time_ns = start_ns + int(ticks[rows.start]) * period_ns
            yield Snapshot(time_ns, readings.channels, values, (), offsets_s[:, [VM, P]] if offsets_s.any() else None)
