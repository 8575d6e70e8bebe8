"""Test feeders: a published one, generated ones of any size, and other kinds made from a balanced radial one.

Buses are numbered from the root, "0".
"""

from collections import Counter
from dataclasses import replace
from math import sqrt

import numpy as np

from monitor.core.event import Ends
from simulators.grids.feeder import Feeder, Switching, behind, ends

NOMINAL_V = 12_660 / sqrt(3)

# From, to, r and x in ohms, and the kW and kvar of all three phases at the far bus.
IEEE33_LINES = (
    (0, 1, 0.0922, 0.047, 100, 60),
    (1, 2, 0.493, 0.2511, 90, 40),
    (2, 3, 0.366, 0.1864, 120, 80),
    (3, 4, 0.3811, 0.1941, 60, 30),
    (4, 5, 0.819, 0.707, 60, 20),
    (5, 6, 0.1872, 0.6188, 200, 100),
    (6, 7, 0.7114, 0.2351, 200, 100),
    (7, 8, 1.03, 0.74, 60, 20),
    (8, 9, 1.044, 0.74, 60, 20),
    (9, 10, 0.1966, 0.065, 45, 30),
    (10, 11, 0.3744, 0.1238, 60, 35),
    (11, 12, 1.468, 1.155, 60, 35),
    (12, 13, 0.5416, 0.7129, 120, 80),
    (13, 14, 0.591, 0.526, 60, 10),
    (14, 15, 0.7463, 0.545, 60, 20),
    (15, 16, 1.289, 1.721, 60, 20),
    (16, 17, 0.732, 0.574, 90, 40),
    (1, 18, 0.164, 0.1565, 90, 40),
    (18, 19, 1.5042, 1.3554, 90, 40),
    (19, 20, 0.4095, 0.4784, 90, 40),
    (20, 21, 0.7089, 0.9373, 90, 40),
    (2, 22, 0.4512, 0.3083, 90, 50),
    (22, 23, 0.898, 0.7091, 420, 200),
    (23, 24, 0.896, 0.7011, 420, 200),
    (5, 25, 0.203, 0.1034, 60, 25),
    (25, 26, 0.2842, 0.1447, 60, 25),
    (26, 27, 1.059, 0.9337, 60, 20),
    (27, 28, 0.8042, 0.7006, 120, 70),
    (28, 29, 0.5075, 0.2585, 200, 600),
    (29, 30, 0.9744, 0.963, 150, 70),
    (30, 31, 0.3105, 0.3619, 210, 100),
    (31, 32, 0.341, 0.5302, 60, 40),
)
IEEE33_TIES = {(7, 20): 2 + 2j, (8, 14): 2 + 2j, (11, 21): 2 + 2j, (17, 32): 0.5 + 0.5j, (24, 28): 0.5 + 0.5j}

PEAK_DROP = 0.06
"""Of the nominal voltage, at a generated feeder's worst bus with every load at its peak: a usual planning limit."""
BRANCHING = 0.2
"""The chance that a bus starts a new lateral, which makes laterals five buses long on average."""
BUSES_PER_TIE = 8

MUTUAL_SHARE = (0.3, 0.8)
"""Mutual over positive-sequence ohms, which makes the zero sequence 1.9 to 3.4 times the positive."""


def ieee33() -> Feeder:
    """The 12.66 kV feeder of Baran and Wu (1989) with its five ties, numbered as in pandapower's `case33bw`."""
    return Feeder(
        buses=tuple(str(bus) for bus in range(len(IEEE33_LINES) + 1)),
        nominal_v=NOMINAL_V,
        lines={ends(str(near), str(far)): complex(r, x) for near, far, r, x, _, _ in IEEE33_LINES},
        ties={ends(str(one), str(other)): ohms for (one, other), ohms in IEEE33_TIES.items()},
        peak_va={str(far): complex(kw, kvar) * 1000 / 3 for _, far, _, _, kw, kvar in IEEE33_LINES},
    )


def radial(size: int, *, seed: int = 0) -> Feeder:
    """A random 12.66 kV tree of `size` buses, with a load at all but the root.

    From four buses on it has ties. Lines and loads are scaled alike so that the voltage drop is `PEAK_DROP`.
    """
    if size < 2:
        raise ValueError(f"a feeder needs at least 2 buses, not {size}")
    rng = np.random.default_rng(seed)

    def cable() -> complex:
        return rng.uniform(0.2, 1.0) * complex(1, rng.uniform(0.4, 1.2))

    buses = tuple(str(bus) for bus in range(size))
    lines: dict[Ends, complex] = {}
    for bus in range(1, size):
        parent = rng.integers(1, bus - 1) if bus > 2 and rng.random() < BRANCHING else bus - 1
        lines[ends(buses[parent], buses[bus])] = cable()
    ties: dict[Ends, complex] = {}
    while size >= 4 and len(ties) < max(1, size // BUSES_PER_TIE):
        one, other = 1 + rng.choice(size - 1, 2, replace=False)
        if (tie := ends(buses[one], buses[other])) not in lines:
            ties[tie] = cable()
    peak_va = {bus: rng.uniform(15e3, 70e3) * complex(1, rng.uniform(0.3, 0.6)) for bus in buses[1:]}
    draft = Feeder(buses=buses, nominal_v=NOMINAL_V, lines=lines, peak_va=peak_va)
    scale = sqrt(PEAK_DROP / linear_drop(draft))
    return replace(
        draft,
        lines={line: scale * ohms for line, ohms in lines.items()},
        ties={tie: scale * ohms for tie, ohms in ties.items()},
        peak_va={bus: scale * power for bus, power in peak_va.items()},
    )


def linear_drop(feeder: Feeder) -> float:
    """The largest relative voltage drop of a tree at peak load, losses left out."""
    parents = feeder.parents()
    carried = {bus: feeder.peak_va.get(bus, 0j) for bus in feeder.buses}
    for bus, parent in reversed(parents.items()):
        carried[parent] += carried[bus]
    drop = {feeder.root: 0.0}
    for bus, parent in parents.items():
        drop[bus] = drop[parent] + (feeder.lines[ends(bus, parent)] * carried[bus].conjugate()).real
    return max(drop.values()) / feeder.nominal_v**2


def meshed(feeder: Feeder) -> Feeder:
    """With every tie closed."""
    return feeder.switched(Switching(closed=feeder.ties))


def with_junctions(feeder: Feeder) -> Feeder:
    """With no load where three or more lines meet. `Pmus(at=(root, *customers))` then leaves those buses hidden."""
    degree = Counter(bus for line in feeder.lines for bus in line)
    return replace(feeder, peak_va={bus: peak for bus, peak in feeder.peak_va.items() if degree[bus] < 3})


def unbalanced(feeder: Feeder, *, skew: float = 0.0, seed: int = 0) -> Feeder:
    """With three coupled phases, each with a load of its own. The given ohms become those of the positive sequence."""
    rng = np.random.default_rng(seed)
    mutual = {line: ohms * rng.uniform(*MUTUAL_SHARE) for line, ohms in {**feeder.lines, **feeder.ties}.items()}
    lines, ties = ({line: ohms + mutual[line] for line, ohms in kind.items()} for kind in (feeder.lines, feeder.ties))
    return replace(feeder, three_phase=True, lines=lines, ties=ties, mutual=mutual, skew=dict.fromkeys(mutual, skew))


def with_transformer(feeder: Feeder, bus: str, *, ratio: float = 0.4 / 12.66, shift_deg: float = -30.0) -> Feeder:
    """With the line that feeds `bus` made a step-down transformer, and all behind it on the lower level.

    Ohms are scaled so that the relative drops stay. Ties between the levels go. Each phase is shifted by itself, so
    the zero sequence passes, as it would not through a delta winding.
    """
    lower = behind(feeder, feeder.buses)[bus]
    factor = complex(ratio * np.exp(1j * np.radians(shift_deg)))
    ties = {tie: ohms for tie, ohms in feeder.ties.items() if len(lower.intersection(tie)) != 1}
    lines, ties, mutual = (
        {line: ohms * (1 if lower.isdisjoint(line) else ratio**2) for line, ohms in kind.items()}
        for kind in (feeder.lines, ties, feeder.mutual)
    )
    ratios = {**feeder.ratios, **{name: factor * feeder.ratios.get(name, 1) for name in lower}}
    return replace(feeder, lines=lines, ties=ties, mutual=mutual, ratios=ratios)
