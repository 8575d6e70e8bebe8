"""Places a named fault at random, where the meters can show it."""

from collections.abc import Collection, Iterator

import numpy as np

from monitor.core.errors import InputError
from monitor.core.reading import PHASES
from simulators.grids.feeder import Feeder, behind, branches
from simulators.metered.faults import BadJoint, Bypass, FailingNeutral, NewFeed, PhaseMove, StreetFault

FAULTS = tuple(fault.name for fault in (PhaseMove, BadJoint, FailingNeutral, NewFeed, Bypass))
STREET_SHARE = (0.1, 0.5)
"""Of the metered homes, those behind a faulty main, if the feeder has such a main."""
BYPASS_HOURS = ((0, 24), (0, 18), (18, 6))


def placed(
    name: str, day: float, feeder: Feeder, metered: Collection[str], used: Collection[str], rng: np.random.Generator
) -> StreetFault:
    """`metered` are the buses with a meter, and `used` those that have a fault already."""
    if name not in FAULTS:
        raise InputError(f"no fault is called {name}; there are {', '.join(FAULTS)}")
    if name in (PhaseMove.name, FailingNeutral.name) and not feeder.three_phase:
        raise InputError(f"{name} needs three phases")
    choices = _in_streets if name in (FailingNeutral.name, NewFeed.name) else _at_homes
    for fault in choices(name, day, feeder, metered, rng):
        if fault.bus not in used:
            return fault
    raise InputError(f"the feeder has too few metered homes for {name}")


def _at_homes(
    name: str, day: float, feeder: Feeder, metered: Collection[str], rng: np.random.Generator
) -> Iterator[StreetFault]:
    for home in rng.permutation([bus for bus in feeder.customers if bus in metered and feeder.peak_va[bus]]).tolist():
        if name == BadJoint.name:
            yield BadJoint(home, day=day)
        elif name == Bypass.name:
            yield Bypass(home, day=day, hours=BYPASS_HOURS[rng.integers(len(BYPASS_HOURS))])
        elif home in feeder.phases:
            others = [phase for phase in PHASES if phase != feeder.phases[home]]
            yield PhaseMove(home, others[rng.integers(len(others))], day=day)


def _in_streets(
    name: str, day: float, feeder: Feeder, metered: Collection[str], rng: np.random.Generator
) -> Iterator[StreetFault]:
    homes = set(metered) - {feeder.root}
    fed, parents = behind(feeder, homes), feeder.parents()
    low, high = (share * len(homes) for share in STREET_SHARE)
    streets = [bus for bus in rng.permutation(list(parents)).tolist() if 1 < len(fed[bus]) < len(homes)]
    before = branches(feeder, homes).keys()
    for bus in sorted(streets, key=lambda bus: not low <= len(fed[bus]) <= high):
        if name == FailingNeutral.name:
            # On one phase alone, a neutral's resistance cannot be told from the phase conductor's.
            if len({phase for home in fed[bus] for phase in feeder.phases_at(home)}) > 1:
                yield FailingNeutral(bus, day=day)
            continue
        barred = behind(feeder, feeder.buses)[bus] | {parents[bus]}
        junctions = [each for each in dict.fromkeys(parents.values()) if each not in barred]
        sources = rng.permutation(junctions).tolist()
        for source in [feeder.root] * (feeder.root in sources and rng.random() < 0.5) + sources:
            # If only one branch goes, moving another street could give the same tree.
            if len(before - branches((fault := NewFeed(bus, source, day=day)).applied(feeder), homes).keys()) > 1:
                yield fault
                break
