"""An area's power flow by backward and forward sweeps, in a time that is linear in its size."""

from collections.abc import Iterable
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from monitor.core.arrays import Array
from monitor.core.reading import PHASES
from simulators.areas.layout import Layout
from simulators.grids.streets import NOMINAL_V
from simulators.grids.zbus import TOLERANCE, constant_power

CHUNK_VALUES = 1_000_000
"""Nodes times instants that are solved together: 8 MB an array."""


class SweepFlow:
    """A node is one phase of one bus. Nodes are ordered by their depth, and each depth is one sparse product."""

    def __init__(self, layout: Layout) -> None:
        sites, phases = layout.sites, layout.phases
        levels = [[(bus, phase) for bus in level for phase in phases[bus]] for level in layout.levels()]
        nodes = {node: number for number, node in enumerate(node for level in levels for node in level)}
        fed = list(nodes)[len(PHASES) :]
        square = (len(nodes), len(nodes))
        ratios = _matrix(((nodes[bus, p], nodes[sites[bus].parent, p], sites[bus].ratio) for bus, p in fed), square)
        spans = [slice(*bounds) for bounds in pairwise(accumulate(map(len, levels), initial=0))]
        self._steps = [(up, down, ratios[down, up], ratios[down, up].T.tocsr()) for up, down in pairwise(spans)]
        couplings = (
            (nodes[bus, one], nodes[bus, other], sites[bus].ohm if one == other else sites[bus].mutual_ohm)
            for bus, one in fed
            for other in phases[bus]
        )
        self._ohms = _matrix(couplings, square, np.complex64)
        terminals = (
            (row, nodes[home, phase], sign * layout.homes[home])
            for row, (home, named, _) in enumerate(layout.channels)
            for phase, sign in zip([named] if named else phases[home], (1, -1), strict=False)
        )
        self._terminals = _matrix(terminals, (len(layout.channels), len(nodes)))
        self._unloaded = self._forward(np.eye(len(nodes), len(PHASES), dtype=np.complex64))
        self._chunk = max(1, CHUNK_VALUES // len(nodes))

    def solve(self, load_va: Array, source_v: Array) -> Array:
        """The magnitudes of the volts. Like the loads they have a row per instant, and a column per channel."""
        magnitudes = np.empty(load_va.shape, np.float32)
        for first in range(0, len(load_va), self._chunk):
            rows = slice(first, first + self._chunk)
            unloaded = self._unloaded @ source_v[rows].T.astype(np.complex64)
            volts, _ = constant_power(
                unloaded, np.ascontiguousarray(load_va[rows].T), self._drop, TOLERANCE * NOMINAL_V
            )
            magnitudes[rows] = np.abs(volts).T
        return magnitudes

    def _drop(self, drawn_a: Array) -> Array:
        amps = self._terminals.T @ drawn_a.view(np.float32)
        for up, down, _, gather in reversed(self._steps):
            amps[up] += gather @ amps[down]
        return self._forward(self._ohms @ amps.view(np.complex64))

    def _forward(self, volts: Array) -> Array:
        """At each meter, the sum of the volts along its way from the root. Ratios are real, and so are the products."""
        parts = volts.view(np.float32)
        for up, down, spread, _ in self._steps:
            parts[down] += spread @ parts[up]
        return np.asarray(self._terminals @ parts).view(np.complex64)


def _matrix(
    entries: Iterable[tuple[int, int, complex]], shape: tuple[int, int], dtype: type[np.number] = np.float32
) -> sparse.csr_array:
    rows, columns, values = zip(*entries, strict=True)
    return sparse.csr_array((np.array(values, dtype), (rows, columns)), shape=shape)
