"""A topology, and how currents divide among its lines."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from monitor.core.arrays import Array, Index, Mask, Real


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes joined by lines. The first `metered` nodes are metered buses, and any others are hidden."""

    metered: int
    root: int
    ends: Index
    """Shape (lines, 2). A line's current counts from its first end to its second."""

    @cached_property
    def size(self) -> int:
        return max(self.metered, self.root + 1, int(self.ends.max(initial=0)) + 1)

    @property
    def junctions(self) -> int:
        """Hidden nodes other than the root."""
        return self.size - self.metered - (self.root >= self.metered)

    @cached_property
    def tree_order(self) -> list[tuple[int, int, int]]:
        """A spanning tree of what the root reaches, as (node, parent, line), parents first."""
        neighbours: list[list[tuple[int, int]]] = [[] for _ in range(self.size)]
        for line, (a, b) in enumerate(self.ends.tolist()):
            neighbours[a].append((b, line))
            neighbours[b].append((a, line))
        steps, reached = [(self.root, -1, -1)], {self.root}
        for node, _, _ in steps:
            for other, line in neighbours[node]:
                if other not in reached:
                    reached.add(other)
                    steps.append((other, node, line))
        return steps[1:]

    @property
    def connected(self) -> bool:
        return len(self.tree_order) == self.size - 1

    @cached_property
    def paths(self) -> Real:
        """Shape (nodes, lines): ±1 along the spanning tree's way from the root to each node."""
        paths = np.zeros((self.size, len(self.ends)))
        for node, parent, line in self.tree_order:
            paths[node] = paths[parent]
            paths[node, line] = 1 if self.ends[line, 1] == node else -1
        return paths

    @cached_property
    def loops(self) -> Real:
        """Shape (loops, lines): ±1 around each loop that a line outside the spanning tree closes."""
        chords = np.flatnonzero(~self.paths.any(axis=0))
        loops: Real = self.paths[self.ends[chords, 0]] - self.paths[self.ends[chords, 1]]
        loops[np.arange(len(chords)), chords] = 1
        return loops

    @property
    def in_loop(self) -> Mask:
        return np.asarray(self.loops.any(axis=0))

    def cut_off(self, nodes: Collection[int]) -> set[int]:
        """These nodes, those that the root reaches only through them, and the junctions that then lead nowhere."""
        kept = self.ends[~np.isin(self.ends, list(nodes)).any(axis=1)]
        while len(bare := np.flatnonzero(np.bincount(kept.ravel(), minlength=self.size) == 1)):
            if not len(bare := bare[(bare >= self.metered) & (bare != self.root)]):
                break
            kept = kept[~np.isin(kept, bare).any(axis=1)]
        reached = {node for node, _, _ in Graph(self.metered, self.root, kept).tree_order}
        return set(range(self.size)) - reached - {self.root} | set(nodes)

    def distribution_factors(self, ohms: Array) -> Array:
        """`A`, shape (nodes, lines): the part of a current drawn at each node that each line carries (PTDF, BIBC).

        The impedance matrix is `A·diag(ohms)·Aᵀ`, and its derivative by one line's ohms is that column times itself.

        >>> Graph(2, 0, np.array([[0, 1], [0, 1]])).distribution_factors(np.array([1.0, 3.0]))[1].tolist()
        [0.75, 0.25]
        """
        if not len(self.loops):
            return self.paths
        return np.asarray(self.paths - (self.paths * ohms) @ self.loops.T @ self._circulation(ohms))

    def stepped(self, ohms: Array, step: Array) -> Array:
        """The ohms that move the impedance matrix as a linear fit's `step` says; exact if one line moves.

        In a loop a line's effect saturates as it grows, so plain addition would converge slowly to a weak line's value.
        """
        if not len(self.loops):
            return np.asarray(ohms + step)
        loop_siemens = (self.loops * self._circulation(ohms)).sum(axis=0)
        return np.asarray(ohms + step / (1 - step * loop_siemens))

    def _circulation(self, ohms: Array) -> Array:
        """Shape (loops, lines): the current that a volt in each line drives around each loop."""
        return np.linalg.solve((self.loops * ohms) @ self.loops.T, self.loops)
