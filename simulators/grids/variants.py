"""Other kinds of grid, made from a balanced radial feeder."""

from collections import Counter
from dataclasses import replace

import numpy as np

from simulators.grids.feeder import Feeder, Switching
from simulators.grids.truth import behind

MUTUAL_SHARE = (0.3, 0.8)
"""Mutual over positive-sequence ohms, which makes the zero sequence 1.9 to 3.4 times the positive."""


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
