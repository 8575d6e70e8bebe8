"""What can be known of a radial feeder from meters at some of its buses."""

from collections.abc import Collection
from typing import NamedTuple

from simulators.grids.feeder import Feeder, Switching, ends


class Branch(NamedTuple):
    """Lines in series that have the same meters behind them, and so look like one."""

    ohms: complex
    mutual: complex


def behind(feeder: Feeder, meters: Collection[str]) -> dict[str, frozenset[str]]:
    """For each bus, the meters at it or fed through it."""
    found = {bus: frozenset([bus] if bus in meters else []) for bus in feeder.buses}
    for bus, parent in reversed(feeder.parents().items()):
        found[parent] |= found[bus]
    return found


def branches(feeder: Feeder, meters: Collection[str] | None = None) -> dict[frozenset[str], Branch]:
    """The reduced tree: each branch, by the meters behind it. By default the root and all customers have one.

    Lines of no ohms are left out, and so is the trunk before the first fork if the root has no meter.
    """
    metered = {feeder.root, *feeder.customers} if meters is None else set(meters)
    fed = behind(feeder, metered)
    found: dict[frozenset[str], Branch] = {}
    for bus, parent in feeder.parents().items():
        line = ends(bus, parent)
        if feeder.lines[line] and fed[bus] and fed[bus] != metered:
            ohms, mutual = found.get(fed[bus], (0, 0))
            found[fed[bus]] = Branch(ohms + feeder.lines[line], mutual + feeder.mutual.get(line, 0))
    return found


def moved(feeder: Feeder, switching: Switching) -> frozenset[str]:
    """The customers whose way to the root the switching cuts."""
    supplied = feeder.switched(Switching(opened=switching.opened)).parents()
    return frozenset(feeder.customers).difference(supplied)
