"""A first guess at any missing value, and how far it may be off."""

from dataclasses import dataclass

import numpy as np

from monitor.estimate.layout import Layout
from monitor.estimate.screen import Sample
from monitor.grid.arrays import Array, Mask, Real

UNKNOWN_VOLTAGE = 0.1
"""The doubt of a voltage that is missing, as a share of the nominal one."""
UNKNOWN_CURRENT = 0.5
"""The most doubt of a missing current beyond its usual swing, as a share of its last value."""
STEPS = 3
"""Below that, its doubt is this many of its usual steps. Between close frames the last value is nearly exact, and a
looser guess would let the fills vary more than the loads do."""
STEP_MEMORY = 200
BALANCE = 0.005
"""The doubt of the root's current while another is filled, as a share of it. Were the balance trusted in full, the
fills would copy the errors in the current gains, and then seem to confirm them."""


@dataclass
class Guesser:
    """A voltage is guessed as the median of the others, and a current as its last value."""

    layout: Layout
    last: Array
    usual: Real
    swing: Real
    """Each column's median size, and the square of the distance from it within which nine values in ten lie."""
    step: Real
    """Its mean squared change from one snapshot to the next."""
    age: Real
    """Snapshots since it was last read."""

    @classmethod
    def of(cls, layout: Layout, rows: Array) -> "Guesser":
        """From rows that may have gaps and wild values. It starts from their medians."""
        centre, spread, step = np.zeros(layout.width, rows.dtype), np.zeros(layout.width), np.zeros(layout.width)
        for column, values in enumerate(rows.T):
            if len(seen := values[np.isfinite(values)]):
                centre[column] = seen[np.argsort(abs(seen))[len(seen) // 2]]
                spread[column] = np.quantile(abs(seen - centre[column]), 0.9) ** 2
                step[column] = np.quantile(abs(np.diff(seen, append=centre[column])), 0.9) ** 2
        least = 1e-6 * (spread[layout.meters :].mean() or 1)
        return cls(layout, centre, abs(centre), spread + least, step + least, np.full(layout.width, len(rows), float))

    @property
    def mean_square(self) -> Real:
        return np.asarray(self.usual**2 + self.swing / 3)

    def remember(self, row: Array, gaps: Mask) -> None:
        """Take a whole row, of which `gaps` were not read."""
        self.step += ~gaps * (np.minimum(abs(row - self.last) ** 2 / self.age, self.swing) - self.step) / STEP_MEMORY
        self.last, self.age = row, self.age * gaps + 1

    def guess(self, row: Array) -> Sample:
        """Every column as it would be guessed, were nothing known but the other voltages and the usual currents."""
        voltages = row[: self.layout.meters]
        seen = voltages[voltages == voltages]
        guess, doubt = self.last.copy(), self.swing + UNKNOWN_CURRENT**2 * abs(self.last) ** 2
        guess[: len(voltages)] = np.sort(seen)[len(seen) // 2] if len(seen) else self.layout.volts
        doubt[: len(voltages)] = (UNKNOWN_VOLTAGE * self.layout.volts) ** 2
        return Sample(guess, doubt, np.ones(len(row), bool))

    def sample(self, row: Array) -> Sample:
        missing, layout = row != row, self.layout
        if not missing.any():
            return Sample(row, np.zeros(len(row)), missing)
        guess, currents = self.guess(row), slice(layout.meters, None)
        row, doubt = np.where(missing, guess.row, row), guess.doubt * missing
        doubt[currents] = np.minimum(doubt, STEPS**2 * self.step * self.age**2 + 1e-30)[currents]
        if missing[layout.loads].any():
            doubt[layout.heads] += BALANCE**2 * abs(row[layout.heads]) ** 2
        return Sample(row, doubt, missing)
