"""A feeder as it truly is, and what switching does to it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from textwrap import shorten
from typing import Self

from monitor.grid.errors import InputError
from monitor.grid.event import Ends


def ends(one: str, other: str) -> Ends:
    """A line's key, the same from either side.

    >>> ends("10", "9")
    ('9', '10')
    """
    return (one, other) if (len(one), one) <= (len(other), other) else (other, one)


@dataclass(frozen=True, init=False)
class Switching:
    """Lines that open and ties that close at one instant."""

    opened: tuple[Ends, ...]
    closed: tuple[Ends, ...]

    def __init__(self, opened: Iterable[Ends] = (), closed: Iterable[Ends] = ()) -> None:
        for name, lines in (("opened", opened), ("closed", closed)):
            object.__setattr__(self, name, tuple(sorted({ends(*line) for line in lines})))

    def undone(self) -> "Switching":
        """The switching back."""
        return Switching(opened=self.closed, closed=self.opened)


@dataclass(frozen=True, kw_only=True)
class Feeder:
    """One phase of a balanced feeder, in SI units. The first bus is the root, and lines are keyed by `ends`."""

    buses: tuple[str, ...]
    nominal_v: float
    """Phase to neutral."""
    lines: Mapping[Ends, complex]
    """The ohms of each closed line."""
    ties: Mapping[Ends, complex] = field(default_factory=dict)
    """The ohms of each open line."""
    peak_va: Mapping[str, complex]
    """The most that each bus draws. A bus that is left out draws nothing."""
    charging_s: Mapping[Ends, float] = field(default_factory=dict)
    """A cable's shunt susceptance in siemens, half of it at either end."""

    @property
    def root(self) -> str:
        return self.buses[0]

    def switched(self, switching: Switching) -> Self:
        """The feeder after the switching."""
        problems = [
            f"cannot {verb} line {'-'.join(line)}: {self._state(line)}"
            for verb, wanted, operable in (
                ("open", switching.opened, self.lines),
                ("close", switching.closed, self.ties),
            )
            for line in wanted
            if line not in operable
        ]
        if problems:
            raise InputError(*problems)
        lines, ties = dict(self.lines), dict(self.ties)
        ties.update({line: lines.pop(line) for line in switching.opened})
        lines.update({line: ties.pop(line) for line in switching.closed})
        return replace(self, lines=lines, ties=ties)

    def _state(self, line: Ends) -> str:
        if line in self.lines or line in self.ties:
            return f"it is {'closed' if line in self.lines else 'open'} already"
        return f"there is no such line; the open ties are {shorten(', '.join(map('-'.join, self.ties)), 200) or 'none'}"

    def parents(self) -> dict[str, str]:
        """Each supplied bus's neighbour toward the root, nearest first. The root and cut-off buses have none."""
        neighbours = defaultdict(list)
        for one, other in self.lines:
            neighbours[one].append(other)
            neighbours[other].append(one)
        parents: dict[str, str] = {}
        reached = [self.root]
        for bus in reached:
            for neighbour in neighbours[bus]:
                if neighbour != self.root and neighbour not in parents:
                    parents[neighbour] = bus
                    reached.append(neighbour)
        return parents

    def transfers(self) -> list[Switching]:
        """Every way to close one tie and open one line of the loop that it makes, so that no bus loses supply."""
        parents = self.parents()

        def way_to_root(bus: str) -> set[Ends]:
            way = set()
            while bus in parents:
                way.add(ends(bus, parents[bus]))
                bus = parents[bus]
            return way

        return [
            Switching(opened=[line], closed=[tie])
            for tie in self.ties
            if all(bus in parents or bus == self.root for bus in tie)
            for line in sorted(way_to_root(tie[0]) ^ way_to_root(tie[1]))
        ]
