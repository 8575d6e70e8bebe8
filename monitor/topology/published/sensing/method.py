"""Compressed sensing as a named method: measurements to the DC model's arrays, and its result to an answer."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from monitor.core.arrays import Mask, Real
from monitor.core.wording import counted, listed
from monitor.network.graph import Graph
from monitor.topology.published.interface import MethodInput, MethodResult, NoAnswerError
from monitor.topology.published.sensing.balance import MAX_DEGREE, Balance, Observed
from monitor.topology.published.sensing.knowledge import Knowledge, knowledge_of
from monitor.topology.published.sensing.pursuit import SOLVERS, Solver, orthogonal_least_squares
from monitor.topology.published.sensing.recovery import Recovery, recover_iteratively, recover_row_wise, solution

Algorithm = Callable[[Observed, Knowledge, Sequence[Solver]], Recovery]

PRECISION = 1e-8
"""The relative error of rows that come from second moments: the square root of a float's."""
TRIAL_ERRORS = 10.0 ** np.arange(-8, -1)
"""Errors to try when none is stated, as shares of the angles' spread. Past the last, noise passes for lines."""
MIN_RESOLVED_FRACTION = 0.1
"""The share of resolved rows that is no accident, and so shows that the error tried is about right."""
PROBE_ROWS = 30
"""Rows tried at each larger error before all are. A recovery that gets going starts from more than one in thirty."""


def row_wise(measurements: MethodInput) -> MethodResult:
    """Each bus's lines from its own power balance."""
    return _answer(measurements, recover_row_wise)


def iterative(measurements: MethodInput) -> MethodResult:
    """As `row_wise`, but what each bus reveals helps the others, so fewer snapshots do."""
    return _answer(measurements, recover_iteratively)


def observe(angles: Real, injections: Real, count: int, noise: float = 0.0) -> Observed:
    """Angles in radians and injections in W/V², with this relative error (of an angle, in radians) or rounding's."""
    angles = angles - angles.mean(axis=1, keepdims=True)
    angle_error = max(noise, PRECISION * _spread(angles, count))
    return Observed(angles, injections, count, angle_error, max(noise, PRECISION) * _spread(injections, count))


def recover_at_unknown_noise(
    algorithm: Algorithm, observed: Observed, prior: Knowledge, solvers: Sequence[Solver]
) -> tuple[Recovery, Observed]:
    """The recovery at the least error that resolves the most rows, and the observations with that error."""
    spread = _spread(observed.angles, observed.count)
    attempts: list[tuple[Recovery, Observed]] = []
    most, size = 0.0, len(prior.known)
    probes = np.linspace(0, size - 1, min(size, PROBE_ROWS), dtype=int)[:, None]
    for share in TRIAL_ERRORS:
        tried = replace(observed, angle_error=float(share * spread))
        passes = (bus for bus in probes if solution(Balance(tried, prior, bus), solvers))
        if attempts and len(list(islice(passes, 2))) < 2:
            continue
        recovery = algorithm(tried, prior, solvers)
        attempts.append((recovery, tried))
        resolved = float(recovery.resolved.mean())
        if resolved == 1 or most >= max(resolved, MIN_RESOLVED_FRACTION):
            break
        most = max(most, resolved)
    return max(attempts, key=lambda attempt: attempt[0].resolved.sum())


def _answer(measurements: MethodInput, algorithm: Algorithm) -> MethodResult:
    metering, tuning = measurements.metering, measurements.tuning
    observed = _observed(measurements)
    prior = knowledge_of(metering.buses, measurements.known, sign_constraint=tuning.sign_constraint)
    solvers = [SOLVERS[tuning.solver]]
    if tuning.solver == "lp" and len(observed.angles) > 2 * MAX_DEGREE:
        solvers.insert(0, orthogonal_least_squares)  # programs this tall are slow, and most rows do not need one
    if tuning.noise is None:
        recovery, observed = recover_at_unknown_noise(algorithm, observed, prior, solvers)
    else:
        recovery = algorithm(observed, prior, solvers)
    lines = np.triu((recovery.siemens != 0) | prior.present)
    graph = Graph(len(metering.buses), metering.root, np.argwhere(lines))
    x_ohm = 1 / np.where(recovery.siemens[lines] == 0, np.nan, recovery.siemens[lines])
    diagnostics = {"unresolved_rows": float((~recovery.resolved).sum()), "angle_error_rad": observed.angle_error}
    doubts = _doubts(measurements, graph, recovery.resolved)
    return MethodResult(graph, np.full(len(x_ohm), np.nan), x_ohm, doubts, diagnostics)


def _observed(measurements: MethodInput) -> Observed:
    metering, rows, count = measurements.metering, measurements.rows, measurements.count
    if "iterative" not in metering.methods or metering.meters != len(metering.buses):
        raise NoAnswerError("Compressed sensing needs va_deg and p_w, once for each bus.")
    if len(rows) > count:  # the surplus holds rounding alone, and would pass for more equations
        scaled = metering.centred(rows)[:, :-1]
        lengths = np.linalg.norm(scaled, axis=0)
        rows = np.linalg.svd(scaled / np.where(lengths > 0, lengths, 1), full_matrices=False).U[:, :count].T @ rows
    angles = metering.by_bus(rows[:, : metering.meters]) / metering.volts
    injections = -metering.by_bus(rows[:, metering.meters :]) / metering.volts
    if not injections.any() or not np.ptp(angles, axis=1).any():
        raise NoAnswerError("No power flows in these snapshots, so they say nothing about the lines.")
    root_metered = metering.root < len(metering.buses)
    if root_metered and not metering.head_metered:
        injections[:, metering.root] -= injections.sum(axis=1)
    observed = observe(angles, injections, count, measurements.tuning.noise or 0.0)
    if measurements.tuning.noise is not None or not root_metered:
        return observed
    # Lossless injections sum to zero, so what is left over measures their error.
    leftover = _spread(injections.sum(axis=1, keepdims=True), count) / np.sqrt(len(metering.buses))
    return replace(observed, injection_error=max(observed.injection_error, leftover))


def _doubts(measurements: MethodInput, graph: Graph, resolved: Mask) -> tuple[str, ...]:
    metering = measurements.metering
    doubts, snapshots = [], counted(measurements.count, "snapshot", "snapshots")
    if unresolved := [bus for bus, done in zip(metering.buses, resolved, strict=True) if not done]:
        doubts.append(
            f"The lines of {counted(len(unresolved), 'bus', 'buses')} are unresolved: {listed(unresolved)}. "
            f"No single sparse set of lines balances their power in {snapshots}."
        )
    if metering.root >= len(metering.buses):
        doubts.append(f"The root {metering.root_name} has no angle reading, so its lines cannot be found.")
    elif not unresolved and not graph.connected:
        reached = {graph.root, *(node for node, _, _ in graph.tree_order)}
        apart = [bus for node, bus in enumerate(metering.buses) if node not in reached]
        doubts.append(f"No line was found that joins {listed(apart)} to the root.")
    return tuple(doubts)


def _spread(values: Real, count: int) -> float:
    """The root mean square in one snapshot."""
    return float(np.linalg.norm(values) / np.sqrt(count * values.shape[1]))
