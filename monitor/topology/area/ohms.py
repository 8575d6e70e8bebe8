"""A transformer's own ohms, which no difference of its meters' voltages shows: those that all of them share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec import structs

from monitor.core.arrays import Index, Mask, Real
from monitor.core.model import Bus, Line
from monitor.core.thresholds import STRONG_SIGMA
from monitor.estimation.area.secondary import Secondary
from monitor.topology.area.parts import Part

BIAS_FRACTION = 0.08
"""The trunk adds to the ohms that meters share, and what is regressed out with the supply takes from them."""
MAX_SUPPLY_WEIGHT = 0.1
"""Of a transformer's meters in the mean voltage that stands for the supply, which takes as much from its ohms."""


@dataclass(frozen=True, eq=False)
class SharedOhms:
    """Of one transformer's channels."""

    buses: Sequence[str]
    phase: Index
    secondary: Secondary
    level_v: float
    supply_weight: float

    def star(self, root: str) -> Part:
        """With every meter straight on the transformer, as two must be. Those have their services' ohms."""
        names, alone = list(dict.fromkeys(self.buses)), np.eye(len(self.buses), dtype=bool)
        lines = [Line(root, name) for name in names]
        if len(self.buses) == len(names) == 2 and self.phase[0] == self.phase[1]:
            shared, shared_std = self._mean(~alone)
            own = (self._mean(alone & one) for one in alone)
            lines = [
                _with_ohms(line, ohms - shared, np.hypot(std, shared_std))
                for line, (ohms, std) in zip(lines, own, strict=True)
            ]
        return Part(root, Part.empty(root).buses | {name: Bus(name) for name in names}, tuple(lines))

    def transformer(self, tree: Part) -> Line:
        """From the pairs of meters whose paths part at the tree's root. With one meter, its service is included."""
        branch = {tree.root: tree.root}
        for line in tree.lines:
            branch[line.to_bus] = line.to_bus if line.from_bus == tree.root else branch[line.from_bus]
        branches = np.array([branch.get(bus, "") for bus in self.buses])
        pairs = (branches[:, None] != branches) & (branches != "") & (branches != "")[:, None]
        pairs = (self.phase[:, None] == self.phase) & (pairs | (len(set(self.buses)) == 1))
        ohms, std = self._mean(pairs & (self.supply_weight < MAX_SUPPLY_WEIGHT))
        return _with_ohms(Line("", tree.root), ohms, np.hypot(std, self.supply_weight * ohms))

    def _mean(self, pairs: Mask) -> tuple[Real, Real]:
        """Of r and x. One current's estimates share their noise."""
        ohms, std = (values * self.level_v**2 for values in self.secondary)
        weights = np.where(pairs[..., None] & (std > 0), np.where(std > 0, std, 1) ** -2.0, 0)
        total = np.where(weights.any(axis=(0, 1)), weights.sum(axis=(0, 1)), np.nan)
        mean = (weights * np.nan_to_num(ohms)).sum(axis=(0, 1)) / total
        by_current = (weights * np.nan_to_num(std)).sum(axis=0) / total
        return mean, np.hypot(np.linalg.norm(by_current, axis=0), BIAS_FRACTION * mean)


def _with_ohms(line: Line, ohms: Real, std: Real) -> Line:
    """What is impossible, or is less than its deviation, is not stated."""
    known = ohms > std
    r, x, r_std, x_std = (
        float(f"{value:.4g}") if stated and known[0] else None
        for value, stated in zip([*ohms, *std], [*known, *known], strict=True)
    )
    return structs.replace(
        line, r_ohm=r, x_ohm=x, r_std_ohm=r_std, x_std_ohm=x_std, certain=bool(ohms[0] > STRONG_SIGMA * std[0])
    )
