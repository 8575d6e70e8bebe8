"""What the data say of the impedance matrix, in the form in which topologies are compared."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from monitor.estimate.layout import Layout
from monitor.grid.algebra import adjoint, energy, reals_in
from monitor.grid.arrays import Array, Mask
from monitor.reconstruct.terms import Terms

RANK = 1e-7
"""A direction in which the currents vary by less than this share of their size is rounding."""
DC_ERROR = 0.03
"""The relative error of the DC model in a grid that has losses."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """Residuals `target + terms(shares).effect(ohms)`, whitened, with the level and the gains projected out.

    Only the part of the voltages that the currents could explain is kept. So the unstructured regression leaves
    nothing, and a topology's chi-square is its lack of fit.
    """

    drives: Array
    senses: Array
    target: Array
    freedom: int
    """The real numbers in `target` that are not zero by construction."""
    largest_ohm: float
    """The impedance over which the whole load would drop the whole voltage. No line is larger."""
    approximation: float
    """The relative error of the drops, where the physics is only linearised."""
    phases: Mask
    """Shape (phases, buses): which each bus has a meter on."""
    houses: bool
    """Whether the meters are those of customers, who sit at the leaves."""

    @classmethod
    def of(cls, layout: Layout, rows: Array, count: int, whitened: Array, nuisance: Array) -> "Evidence":
        """From calibrated rows, whitened weights on their voltages, and regressors whose coefficients are free."""
        currents = (rows * layout.loads)[:, layout.meters :]
        largest_ohm = layout.volts * np.sqrt(count / (energy(abs(currents).sum(axis=1)) or count))
        free = linalg.orth(nuisance / np.sqrt(energy(nuisance, axis=0) + 1e-300), RANK)
        varying = currents - free @ (adjoint(free) @ currents)
        directions, sizes, _ = np.linalg.svd(varying, full_matrices=False)
        span = adjoint(directions[:, sizes > RANK * np.sqrt(energy(currents))])
        drops = rows[:, : layout.meters] @ whitened.T
        target = span @ (drops - free @ (adjoint(free) @ drops))
        freedom = target.size * reals_in(target)
        approximation = _linearisation(layout, rows, lossy=nuisance.shape[1] > 1)
        drives, senses, phases = (
            layout.drives(span @ varying),
            layout.senses(whitened),
            layout.by_bus(layout.phase_members),
        )
        return cls(drives, senses, target, freedom, float(largest_ohm), approximation, phases > 0, not layout.may_mesh)

    @property
    def buses(self) -> int:
        return int(self.drives.shape[-1])

    @property
    def values(self) -> int:
        """Numbers that describe one line: one complex impedance, or r and perhaps x."""
        return int(self.drives.shape[1])

    def coupled(self, shares: Array) -> Mask:
        """Which lines carry more than one phase, and so have mutual values to fit."""
        return np.asarray((self.phases @ abs(shares[: self.buses]) > 0).sum(axis=0) > 1)

    def terms(self, shares: Array) -> Terms:
        return Terms.of_lines(self.drives, self.senses, shares[: self.buses])


def _linearisation(layout: Layout, rows: Array, *, lossy: bool) -> float:
    """The drops' relative error. Magnitudes neglect the angles between buses, which are about as large as the drops."""
    if layout.physics == "magnitude":
        voltages = rows[:, : layout.meters]
        return float(np.sqrt(energy(voltages @ layout.contrasts.T) / energy(voltages)))
    return DC_ERROR if layout.physics == "angle" and lossy else 0
