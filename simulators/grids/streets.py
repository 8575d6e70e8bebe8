"""Generated low-voltage feeders: streets of junctions with houses on service cables, or houses on the trunk."""

from dataclasses import replace

import numpy as np

from monitor.core.errors import InputError
from monitor.core.event import Ends
from monitor.core.reading import PHASES, Phase
from simulators.grids.feeder import Feeder, Switching, behind, ends
from simulators.grids.networks import linear_drop
from simulators.loads import HOUSE_PEAK_W

NOMINAL_V = 230.0
MAINS = ((0.16 + 0.07j, 1.0), (0.21 + 0.08j, 1.7), (0.32 + 0.08j, 0.6), (0.44 + 0.29j, 1.0))
"""A phase conductor's ohms a kilometre, and the neutral's as a multiple: three cables and an overhead line."""
SERVICES = ((1.15 + 0.09j, 1.0), (1.83 + 0.1j, 1.0))
MAIN_KM, SERVICE_KM = (0.015, 0.07), (0.006, 0.03)
HOUSES_AT_A_JUNCTION = (1, 1, 2, 2, 3)
BRANCHING = 0.25
"""The chance that a junction starts a side street."""
PEAK_DROP = 0.3
"""Of the nominal voltage, were all houses at their peak at once; they average a twentieth of it. A feeder that would
drop more gets thicker mains."""
TRUNK_KM, TRUNK_BRANCHING = (0.008, 0.03), 0.12
"""The distance between neighbours on a trunk, and the chance that a house starts a side street."""


def low_voltage(
    houses: int,
    *,
    seed: int = 0,
    three_phase: bool = False,
    three_phase_houses: int = 0,
    vacant: int = 0,
    flats: int = 0,
    peak_drop: float = PEAK_DROP,
) -> Feeder:
    """A random 230 V feeder: the root "sub", junctions "j1" and so on, and the houses "h1" and so on.

    Of the houses, `three_phase_houses` have all phases, `vacant` ones draw nothing, and `flats` share the bus of the
    house before them. From two junctions on it has ties: spare cables, through which a street can be fed.
    """
    if houses <= max(three_phase_houses - 1, vacant, flats):
        raise ValueError(f"{houses} houses are too few for that feeder")
    rng = np.random.default_rng(seed)
    names = [f"h{number + 1}" for number in range(houses)]
    sharing, empty = (set(rng.permutation(names[1:])[:count].tolist()) for count in (flats, vacant))
    mutual: dict[Ends, complex] = {}

    def cable(line: Ends, kind: tuple[complex, float], km: tuple[float, float]) -> dict[Ends, complex]:
        conductor = kind[0] * rng.uniform(*km)
        mutual[line] = conductor * kind[1]  # The phases are coupled through the neutral that they share.
        return {line: conductor + mutual[line]}

    joints, room, kind = ["sub"], 0, MAINS[0]
    mains: dict[Ends, complex] = {}
    services: dict[Ends, complex] = {}
    for number, house in enumerate(names):
        if house in sharing:
            services[ends(names[number - 1], house)] = 0j
            continue
        if not room:
            parent, room = joints[-1], int(rng.choice(HOUSES_AT_A_JUNCTION))
            if len(joints) > 2 and rng.random() < BRANCHING:
                parent, kind = joints[rng.integers(1, len(joints) - 1)], MAINS[rng.integers(len(MAINS))]
            joints.append(f"j{len(joints)}")
            mains |= cable(ends(parent, joints[-1]), kind, MAIN_KM)
        services |= cable(ends(joints[-1], house), SERVICES[rng.integers(len(SERVICES))], SERVICE_KM)
        room -= 1
    ties: dict[Ends, complex] = {}
    for far in range(2, len(joints)):
        if (tie := ends(joints[rng.integers(far - 1)], joints[far])) not in mains:
            ties |= cable(tie, MAINS[1], (MAIN_KM[1], 2 * MAIN_KM[1]))

    peak_va = {house: complex(HOUSE_PEAK_W * rng.uniform(0.6, 1.3) * (house not in empty)) for house in names}
    draft = Feeder(buses=(*joints, *names), nominal_v=NOMINAL_V, lines=mains | services, peak_va=peak_va)
    scale = min(1, peak_drop * (len(PHASES) if three_phase else 1) / linear_drop(draft))
    mains, ties = ({line: scale * ohms for line, ohms in group.items()} for group in (mains, ties))
    feeder = replace(draft, lines=mains | services, ties=ties)
    if not three_phase:
        return feeder
    single = rng.permutation(names)[three_phase_houses:].tolist()
    phases: dict[str, Phase] = {house: PHASES[turn % len(PHASES)] for turn, house in enumerate(single)}
    mutual = {line: ohms * (1 if line in services else scale) for line, ohms in mutual.items()}
    return replace(feeder, three_phase=True, phases=phases, mutual=mutual)


def on_trunk(houses: int, *, seed: int = 0, three_phase: bool = False, peak_drop: float = PEAK_DROP) -> Feeder:
    """A random 230 V feeder with no junctions: short mains lead from the root "sub" from house to house."""
    rng = np.random.default_rng(seed)
    buses = ("sub", *(f"h{number + 1}" for number in range(houses)))
    conductors: dict[Ends, complex] = {}
    neutrals: dict[Ends, complex] = {}
    ohms_per_km, neutral = MAINS[0]
    for far in range(1, len(buses)):
        near = far - 1
        if far > 2 and rng.random() < TRUNK_BRANCHING:
            near, (ohms_per_km, neutral) = int(rng.integers(1, far - 1)), MAINS[rng.integers(len(MAINS))]
        line = ends(buses[near], buses[far])
        conductors[line] = ohms_per_km * rng.uniform(*TRUNK_KM)
        neutrals[line] = neutral * conductors[line]
    peak_va = {house: complex(HOUSE_PEAK_W * rng.uniform(0.6, 1.3)) for house in buses[1:]}
    lines = {line: ohms + neutrals[line] for line, ohms in conductors.items()}
    draft = Feeder(buses=buses, nominal_v=NOMINAL_V, lines=lines, peak_va=peak_va)
    scale = min(1, peak_drop * (len(PHASES) if three_phase else 1) / linear_drop(draft))
    lines, mutual = ({line: scale * ohms for line, ohms in group.items()} for group in (lines, neutrals))
    if not three_phase:
        return replace(draft, lines=lines)
    phases = {house: PHASES[turn % len(PHASES)] for turn, house in enumerate(rng.permutation(buses[1:]).tolist())}
    return replace(draft, lines=lines, three_phase=True, phases=phases, mutual=mutual)


def street_move(feeder: Feeder) -> Switching:
    """The transfer that comes nearest to feeding a quarter of the customers through another cable."""
    if not (transfers := feeder.transfers()):
        raise InputError("the feeder is too small to have a street that can be fed through another cable")
    fed = behind(feeder, feeder.peak_va)
    return min(transfers, key=lambda x: abs(min(len(fed[bus]) for bus in x.opened[0]) - len(feeder.peak_va) / 4))
