"""The papers' methods by name, and their answers as proposals."""

from collections.abc import Callable

import numpy as np

from monitor.estimate.layout import Layout
from monitor.grid.arrays import Array
from monitor.grid.options import Method
from monitor.reconstruct.papers.answer import Answer, Measurements, NoAnswerError
from monitor.reconstruct.papers.grouping import grouping
from monitor.reconstruct.papers.kron import kron
from monitor.reconstruct.papers.least_squares import least_squares
from monitor.reconstruct.papers.sensing import iterative, row_wise
from monitor.reconstruct.papers.spectral import spectral
from monitor.reconstruct.papers.wiener import wiener

METHODS: dict[Method, Callable[[Measurements], Answer]] = {
    "wiener": wiener,
    "spectral": spectral,
    "least-squares": least_squares,
    "kron": kron,
    "row-wise": row_wise,
    "iterative": iterative,
    "grouping": grouping,
}
DENSE = 3
"""An answer with more lines a bus than this is no grid, and is not worth a fit."""


def answer_of(method: Method, measurements: Measurements) -> Answer:
    if measurements.layout.three_phase:
        raise NoAnswerError(f"The method {method} takes a balanced grid; auto learns one with three phases.")
    try:
        return METHODS[method](measurements)
    except np.linalg.LinAlgError as error:
        raise NoAnswerError(
            f"The readings vary too little for the method {method}: its matrices are singular."
        ) from error


def starting_ohms(layout: Layout, answer: Answer) -> Array | None:
    """The answer's values as a fit has them, or None if its graph cannot be fitted."""
    graph, r, x = answer.graph, np.nan_to_num(answer.r_ohm), np.nan_to_num(answer.x_ohm)
    if not graph.connected or len(graph.ends) > DENSE * graph.size:
        return None
    return layout.as_values(r, x)
