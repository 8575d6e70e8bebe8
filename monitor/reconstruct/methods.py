"""The papers' methods behind one interface: each gives its own answer, unrefined."""

from dataclasses import dataclass, field

import numpy as np

from monitor.grid.arrays import Array
from monitor.grid.graph import Graph
from monitor.reconstruct.auto import Judge
from monitor.reconstruct.proposals import shortest_tree
from monitor.reconstruct.wiener import nearest_laplacian, well_conditioned_filter

SIGNIFICANT = 3
"""Deviations by which an entry of an estimated admittance matrix must stand out to be reported as a line."""


@dataclass(frozen=True, eq=False)
class Answer:
    graph: Graph
    ohms: Array
    diagnostics: dict[str, float] = field(default_factory=dict)


def wiener(judge: Judge) -> Answer:
    layout, noise, rows = judge.regression.layout, judge.regression.noise, judge.rows
    level = rows[:, : layout.meters].mean(axis=1, keepdims=True)
    centred = rows - level @ np.linalg.lstsq(level, rows)[0]
    weights = noise.whiten(np.pad(layout.contrasts, ((0, 0), (0, layout.meters))))[:, : layout.meters]
    amps = np.sqrt(noise.variance[layout.meters :])
    voltages, injections = centred[:, : layout.meters] @ weights.T, -centred[:, layout.meters :] / amps
    estimate = amps[:, None] * well_conditioned_filter(voltages, injections, layout.meters - 1) @ weights
    admittance = nearest_laplacian(estimate)
    asymmetry = abs(estimate - estimate.T) ** 2 / 4
    spread = np.sqrt(np.add.outer(*[asymmetry.mean(axis=0)] * 2) / 2)
    lines = shortest_tree(-abs(admittance)) | np.triu(abs(admittance) > SIGNIFICANT * spread, 1)
    return Answer(Graph(layout.meters, layout.root, np.argwhere(lines)), -1 / admittance[lines][None])
