"""The papers' methods by name, and their answers as proposals."""

from collections.abc import Callable

import numpy as np

from monitor.core.arrays import Array
from monitor.core.options import Method
from monitor.measurement.model import MeasurementModel
from monitor.topology.initial import MAX_LINES_PER_BUS
from monitor.topology.published.grouping import grouping
from monitor.topology.published.interface import MethodInput, MethodResult, NoAnswerError
from monitor.topology.published.kron import kron
from monitor.topology.published.least_squares import least_squares
from monitor.topology.published.sensing.method import iterative, row_wise
from monitor.topology.published.spectral import spectral
from monitor.topology.published.wiener import wiener

METHODS: dict[Method, Callable[[MethodInput], MethodResult]] = {
    "wiener": wiener,
    "spectral": spectral,
    "least-squares": least_squares,
    "kron": kron,
    "row-wise": row_wise,
    "iterative": iterative,
    "grouping": grouping,
}


def run_method(method: Method, measurements: MethodInput) -> MethodResult:
    if measurements.metering.three_phase:
        raise NoAnswerError(f"The method {method} takes a balanced grid; auto learns one with three phases.")
    try:
        return METHODS[method](measurements)
    except np.linalg.LinAlgError as error:
        raise NoAnswerError(
            f"The readings vary too little for the method {method}: its matrices are singular."
        ) from error


def starting_ohms(metering: MeasurementModel, answer: MethodResult) -> Array | None:
    """The answer's values as a fit has them, or None if its graph cannot be fitted."""
    graph, r, x = answer.graph, np.nan_to_num(answer.r_ohm), np.nan_to_num(answer.x_ohm)
    if not graph.connected or len(graph.ends) > MAX_LINES_PER_BUS * graph.size:
        return None
    return metering.as_values(r, x)
