"""The small rearrangements of a topology, among which the search chooses.

What meets at a node (line ends, and the node's own meter) are its *slots*. A move sends a few slots to another node.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from monitor.core.arrays import Array, Index
from monitor.network.graph import Graph

NEW = -1
"""Stands for the junction that a move creates."""
MAX_PAIRED_SLOTS = 12
"""At a node with more slots than this, pairs of slots are too many to try, and only single ones move."""


@dataclass(frozen=True, slots=True)
class Move:
    nodes: tuple[int, ...]
    """Those it touches. Moves that share none can be made together."""
    shifts: tuple[tuple[int, int], ...] = ()
    """Slot, and the node it goes to."""
    adds: tuple[int, int] | None = None
    """The ends of a new line."""
    line: int | None = None
    """The line that it reroutes or, with `drops`, removes."""
    drops: bool = False
    junctions: int = 0
    loops: int = 0
    """How many more of each there are afterwards."""


class Slots:
    """A graph's slots: each line's two ends in turn, and then the meters."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.first_meter = graph, graph.ends.size
        self.place: Index = np.concatenate([graph.ends.ravel(), np.arange(graph.metered)])
        self.at: list[list[int]] = [[] for _ in range(graph.size)]
        for slot, node in enumerate(self.place.tolist()):
            if slot != self.first_meter + graph.root:  # the root stays where it is
                self.at[node].append(slot)

    def outflows(self, factors: Array) -> Array:
        """Shape (buses, slots): the fraction of each bus's current that leaves a slot's node through that slot."""
        by_end = np.stack([factors, -factors], axis=-1).reshape(len(factors), -1)
        return np.concatenate([by_end[: self.graph.metered], np.eye(self.graph.metered)], axis=1)

    def splits(self) -> Iterator[Move]:
        """A new junction beside a node takes two of its slots, or its meter alone."""
        for node, slots in enumerate(self.at):
            meter = [(slot,) for slot in slots if slot >= self.first_meter]
            for taken in [*meter, *(combinations(slots, 2) if len(slots) <= MAX_PAIRED_SLOTS else ())]:
                if len(slots) - len(taken) >= (0 if node == self.graph.root else 2):
                    yield Move((node,), tuple((slot, NEW) for slot in taken), adds=(node, NEW), junctions=1)

    def slides(self) -> Iterator[Move]:
        """A slot crosses a line to its other end, or two change places across it."""
        for line, (a, b) in enumerate(self.graph.ends.tolist()):
            here, there = ([slot for slot in self.at[node] if slot // 2 != line] for node in (a, b))
            crowded = max(len(here), len(there)) > MAX_PAIRED_SLOTS
            options = [((slot,), ()) for slot in here] + [((), (slot,)) for slot in there]
            options += [((x,), (y,)) for x, y in product(here, there) if not crowded or min(x, y) >= self.first_meter]
            for forth, back in options:
                if self._sound(a, here, forth, back) and self._sound(b, there, back, forth):
                    yield Move((a, b), (*((slot, b) for slot in forth), *((slot, a) for slot in back)), line=line)

    def removals(self) -> Iterator[Move]:
        """A line that closes a loop is cut, and a junction merges with a neighbour."""
        graph = self.graph
        for line, ((a, b), in_loop) in enumerate(zip(graph.ends.tolist(), graph.in_loop, strict=True)):
            if in_loop:
                yield Move((a, b), line=line, drops=True, loops=-1)
            gone, kept = (a, b) if self._is_junction(a) else (b, a)
            if self._is_junction(gone):
                shifts = tuple((slot, kept) for slot in self.at[gone])
                yield Move((a, b), shifts, line=line, drops=True, junctions=-1)

    def renamed(self, move: Move) -> list[int]:
        """The lines that a move drops, or of which it changes the bus at one end."""
        ends = (
            end for slot, _ in move.shifts for end in ([slot] if slot < self.first_meter else self.at[self.place[slot]])
        )
        dropped = [move.line] if move.drops and move.line is not None else []
        return list({end // 2 for end in ends if end < self.first_meter}.union(dropped))

    def after(self, moves: Sequence[Move], ohms: Array, new_ohms: Array) -> tuple[Graph, Array] | None:
        """The graph and ohms after moves that share no node, or None if it has come apart.

        `new_ohms` has a column for each move: the values of the line that it adds or reroutes.
        """
        place, ohms, size = self.place.copy(), ohms.copy(), self.graph.size
        kept, added = np.ones(ohms.shape[1], bool), []
        for k, move in enumerate(moves):
            for slot, node in move.shifts:
                place[slot] = size + k if node == NEW else node
            if move.adds:
                added.append((k, move.adds[0], size + k if move.adds[1] == NEW else move.adds[1]))
            if move.line is not None:
                kept[move.line], ohms[:, move.line] = not move.drops, new_ohms[:, k]
        new = np.array(added, np.intp).reshape(-1, 3)
        ends = np.concatenate([place[: self.first_meter].reshape(-1, 2)[kept], new[:, 1:]])
        return _renumbered(self.graph, ends, place[self.first_meter :], np.c_[ohms[:, kept], new_ohms[:, new[:, 0]]])

    def _is_junction(self, node: int) -> bool:
        return node >= self.graph.metered and node != self.graph.root

    def _sound(self, node: int, slots: list[int], leaving: tuple[int, ...], coming: tuple[int, ...]) -> bool:
        """Whether a node that has these slots, and one more line, is still a bus or a true junction afterwards."""
        after = [slot for slot in slots if slot not in leaving] + list(coming)
        meters = sum(slot >= self.first_meter for slot in after)
        if node == self.graph.root:
            return meters == 0
        return meters == 1 or (meters == 0 and len(after) >= 2)


def _renumbered(graph: Graph, ends: Index, seats: Index, ohms: Array) -> tuple[Graph, Array] | None:
    """With each metered node numbered as its meter again, and the hidden ones after them."""
    hidden = np.setdiff1d(np.r_[graph.root, ends.ravel()], seats)
    number = np.zeros(max(seats.max(), hidden.max(initial=0)) + 1, np.intp)
    number[np.r_[seats, hidden]] = np.arange(len(seats) + len(hidden))
    result = Graph(graph.metered, int(number[graph.root]), number[ends])
    distinct = len(np.unique(np.sort(result.ends), axis=0)) == len(ends) and (ends[:, 0] != ends[:, 1]).all()
    return (result, ohms) if distinct and result.connected else None
