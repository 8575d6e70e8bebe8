"""The compressed sensing paper's test grids and synthetic data, in per unit."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandapower
import pandapower.networks

from monitor.core.options import KnownLine
from monitor.network.kron import laplacian

TOLERANCE = 1e-3
"""The paper's ε in (21) and (22): the relative error within which an entry is right."""


@dataclass(frozen=True, eq=False)
class Grid:
    matrix: np.ndarray
    """The nodal susceptance matrix B."""
    injections: np.ndarray
    """Of the published operating point."""

    @property
    def buses(self) -> tuple[str, ...]:
        return tuple(str(number + 1) for number in range(len(self.matrix)))

    @property
    def siemens(self) -> np.ndarray:
        return np.diag(self.matrix.diagonal()) - self.matrix

    @property
    def lines(self) -> list[KnownLine]:
        buses, siemens = self.buses, self.siemens
        return [KnownLine(buses[a], buses[b], x_ohm=1 / siemens[a, b]) for a, b in np.argwhere(np.triu(siemens))]

    @property
    def exemptions(self) -> tuple[KnownLine, ...]:
        """Negative reactances as switches: exempt from the sign constraint, and their values not given away."""
        negative = [line for line in self.lines if line.x_ohm < 0]
        return tuple(KnownLine(line.from_bus, line.to_bus, x_ohm=-1.0, state="switch") for line in negative)

    def snapshots(self, kind: str, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Angles and injections. Type I draws the angles at random, type II the injections."""
        rng, shape = np.random.default_rng(seed), (count, len(self.matrix))
        if kind == "I":
            angles = rng.uniform(-np.pi / 8, np.pi / 8, shape)
            return angles, angles @ self.matrix
        injections = rng.normal(0, self.injections.std(), shape)
        injections -= injections.mean(axis=1, keepdims=True)
        return self.angles(injections), injections

    def angles(self, injections: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.matrix + 1, injections.T).T

    def matches(self, siemens: np.ndarray) -> bool:
        truth = abs(self.siemens)
        return bool((abs(siemens - self.siemens) < TOLERANCE * np.maximum(truth, truth[truth > 0].min())).all())


@cache
def grid(name: str) -> Grid:
    """One of pandapower's cases, with the susceptances of its own DC power flow."""
    net = getattr(pandapower.networks, name)()
    pandapower.rundcpp(net, numba=False)
    matrix = net._ppc["internal"]["Bbus"].toarray().real
    ends = np.argwhere(np.triu(matrix, 1))
    matrix = laplacian(len(matrix), ends, -matrix[tuple(ends.T)])
    return Grid(matrix, matrix @ np.radians(net.res_bus.va_degree.to_numpy()))
