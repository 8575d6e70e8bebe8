"""A tree as the sets of buses behind its lines, and the small moves from one tree to another."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csgraph

from monitor.core.arrays import Index, Mask, Real
from monitor.network.graph import Graph

MAX_PAIRED_LINES = 12
"""At a node with more lines than this, pairs of them are too many to try."""


class Move(NamedTuple):
    """A new line that feeds the buses behind the `lines`, but for those behind `without`; it `replaces` one, or −1.

    Among the `lines`, −1 stands for the root, and so for every other bus.
    """

    lines: tuple[int, ...]
    without: int
    replaces: int
    node: int
    """The line below which it is made, or −1 for the root."""


@dataclass(frozen=True, eq=False)
class Tree:
    """Every bus but the root is a leaf, on a line of its own that may have no length. Those lines come first."""

    behind: Mask
    """Shape (buses, lines)."""
    root: int
    """Its place among the buses; one past their end if it is unmetered."""

    @classmethod
    def of(cls, graph: Graph) -> "Tree":
        return cls.of_branches(abs(graph.paths[: graph.metered]) > 0, graph.root)

    @classmethod
    def of_branches(cls, branches: Mask, root: int) -> "Tree":
        """From any nested sets of buses, shape (buses, sets)."""
        leaves = np.eye(len(branches), dtype=bool)[:, np.arange(len(branches)) != root]
        sizes = branches.sum(axis=0)
        inner = np.unique(branches[:, (sizes > 1) & (sizes < len(branches))], axis=1)
        return cls(np.c_[leaves, inner], root)

    @property
    def leaves(self) -> int:
        return len(self.behind) - (self.root < len(self.behind))

    @cached_property
    def keys(self) -> list[bytes]:
        """For each line, a name that it has in every tree."""
        return [line.tobytes() for line in np.packbits(self.behind, axis=0).T]

    @cached_property
    def parents(self) -> Index:
        """For each line the one that feeds it, or −1 at the root."""
        sizes, parents = self.behind.sum(axis=0), np.full(self.behind.shape[1], -1)
        last = np.full(len(self.behind), -1)
        for line in np.argsort(-sizes, kind="stable"):
            parents[line] = last[self.behind[:, line].argmax()]
            last[self.behind[:, line]] = line
        return parents

    @cached_property
    def paths(self) -> Real:
        """Shape (nodes, lines): 1 on the way from the root to the far end of each line, and last to the root itself."""
        behind = self.behind.astype(float)
        return np.pad(behind.T @ behind == behind.sum(axis=0)[:, None], ((0, 1), (0, 0))).astype(float)

    @cached_property
    def children(self) -> dict[int, list[int]]:
        found: dict[int, list[int]] = {-1: []}
        for line, parent in enumerate(self.parents.tolist()):
            found.setdefault(parent, []).append(line)
        return found

    def moves(self) -> Iterator[Move]:
        """Two lines of a node, all but one, or all of the root's get a line in common; or lines cross one that joins
        two nodes, alone or in exchange."""
        if self.root < len(self.behind) and len(self.children[-1]) > 2:
            yield Move((-1,), -1, -1, -1)
        for node, lines in self.children.items():
            if 2 - (node < 0 and self.root < len(self.behind)) < len(lines) <= MAX_PAIRED_LINES:
                yield from (Move(pair, -1, -1, node) for pair in combinations(lines, 2))
            if len(lines) > 3:
                yield from (Move((node,), other, -1, node) for other in lines)
            for line in (line for line in lines if line >= self.leaves):
                beside, below = [other for other in lines if other != line], self.children[line]
                if len(beside) > 1 or (node < 0 and self.root < len(self.behind)):
                    yield from (Move((line, other), -1, line, node) for other in beside)
                if len(below) > 2:
                    yield from (Move((line,), other, line, node) for other in below)
                if len(beside) * len(below) <= MAX_PAIRED_LINES**2 / 4:
                    yield from (Move((line, one), other, line, node) for one, other in product(beside, below))

    def branches(self, moves: list[Move]) -> Mask:
        """Shape (buses, moves): the buses behind each move's new line."""
        first, second, without = (
            np.array([(m.lines[0], m.lines[-1], m.without) for m in moves], np.intp).reshape(-1, 3).T
        )
        behind = np.c_[self.behind, self.behind.any(axis=1)]
        return np.asarray((behind[:, first] | behind[:, second]) & ~(behind[:, without] & (without >= 0)))

    def edited(self, dropped: list[int], added: Mask) -> "Tree":
        return Tree.of_branches(np.c_[np.delete(self.behind, dropped, axis=1), added], self.root)

    def regrafted(self, line: int, node: int, entry: int | None = None) -> Mask:
        """The buses behind each line, were this one fed from the far end of another, or from the root (−1).

        With an `entry` it leads to the far end of that line of its branch, and the lines from there up turn round.
        """
        behind, branch, below = self.behind.copy(), self.behind[:, line], self.paths[:-1, line] > 0
        below &= np.arange(len(below)) < (self.leaves if line < self.leaves else len(below))
        behind[np.ix_(branch, ~below)] = self.paths[node, ~below]
        if entry is not None:
            turned = below & (self.paths[entry] > 0) & (np.arange(len(below)) != line)
            behind[:, turned] = branch[:, None] & ~behind[:, turned]
        return behind

    def slid(self, buses: Mask, step: int) -> "Tree":
        """With each of these buses fed one node further along the trunk (1), or one nearer the root (−1).

        The trunk is the longest run of lines that feed both some of them and others. A branch of it that does so too
        becomes two.
        """
        mixed = self.behind[buses].any(axis=0) & self.behind[~buses].any(axis=0)
        on_trunk = mixed & (self.paths[np.argmax(self.paths[:-1] @ mixed)] > 0)
        trunk, rest = self.behind[:, on_trunk], self.behind[:, ~on_trunk]
        trunk = np.c_[self.behind.any(axis=1), trunk[:, np.argsort(-trunk.sum(axis=0))], np.zeros(len(buses), bool)]
        moved, stayed = (trunk[:, :-1], trunk[:, 1:])[::step]
        chosen = buses[:, None]
        return Tree.of_branches(np.c_[np.where(chosen, moved, stayed), rest & chosen, rest & ~chosen], self.root)

    def graph(self, merged: Mask) -> tuple[Graph, Index]:
        """With the buses of the `merged` leaves at their junctions; and the line that each of its lines is."""
        buses, lines = len(self.behind), np.flatnonzero(~merged)
        far = np.r_[self.behind[:, : self.leaves].argmax(axis=0), np.full(len(merged) - self.leaves, -1), self.root]
        far[self.parents[merged]] = far[:-1][merged]
        far[far < 0] = max(buses, self.root + 1) + np.arange(np.count_nonzero(far < 0))
        return Graph(buses, self.root, np.c_[far[self.parents[lines]], far[lines]]), lines

    def disagreements(self, other: "Tree") -> Iterator[tuple[list[int], Mask]]:
        """Each set of its lines that can be exchanged by itself for some of another tree's, and those."""
        mine, theirs = self.behind.astype(float), other.behind.astype(float)
        shared = mine.T @ theirs
        crossing = (shared > 0) & (shared < np.minimum.outer(mine.sum(axis=0), theirs.sum(axis=0)))
        parts = csgraph.connected_components(block_array([[None, crossing], [crossing.T, None]]))[1]
        own, others = np.split(parts, [len(crossing)])
        for part in np.unique(own[crossing.any(axis=1)]):
            yield np.flatnonzero(own == part).tolist(), other.behind[:, others == part]
