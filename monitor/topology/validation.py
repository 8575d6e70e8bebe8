"""How far a fitted topology can be trusted, and what would help."""

from collections.abc import Sequence

import numpy as np

from monitor.core.algebra import reals_in, sum_squares
from monitor.core.arrays import Array, Mask, Real
from monitor.core.thresholds import DECISIVE_SIGMA, POOR_FIT_RATIO
from monitor.core.wording import counted, listed
from monitor.estimation.noise import CURRENT_ERROR_FRACTION
from monitor.estimation.parameters.calibration import CURRENT_GAIN_STDS
from monitor.estimation.parameters.network import NetworkParameters
from monitor.network.kron import looped_junctions, triangles
from monitor.topology.advice import Support, remedies
from monitor.topology.known import KnownLines
from monitor.topology.unmetered import unmetered_load
from monitor.topology.weighted_data import Candidate, WeightedData

MIN_REDUNDANCY = 3
"""Spare equations for each value, without which nearly any grid fits if there is no balance of currents to check it."""
UNSEEN_MISFIT_FRACTION = 0.05
"""A lack of fit below this fraction of the noise does not show in a single snapshot."""
MIN_SIGNIFICANT_FRACTION = 0.25
"""Of a network's lines: with fewer standing out of the noise, it cannot locate a change."""
MAX_NOISE_FRACTION = 0.3
"""Of the voltage drops, where no regression tells the noise: a fit that leaves more has explained too little."""
MATERIAL_IMPEDANCE_FRACTION = 0.05
"""The least difference in an impedance that is worth a warning or an alert: the seasons move it by less."""
MAX_CURRENT_NOISE_FRACTION = 0.1
"""Of a usual load. No PMU's current is noisier, but a mixture of two topologies makes it seem so."""


def explains(data: WeightedData, candidate: Candidate) -> bool:
    """Whether nothing but noise is left.

    With no regression to tell its level, noise is known by being small and by being spread over all directions: the
    largest singular value of a k × m matrix of it is √k + √m. What a wrong line leaves lies in few.
    """
    fit = candidate.fit
    if data.regression or not fit.explains:
        return fit.explains
    drops, left = (x @ np.linalg.pinv(data.whitened).T for x in (fit.problem.target, fit.residual))
    edge = sum(np.sqrt(fit.residual.shape)) ** 2 / fit.residual.size
    spread_out = np.linalg.norm(left, 2) ** 2 < POOR_FIT_RATIO * edge * sum_squares(left)
    allowed = MAX_NOISE_FRACTION if spread_out else CURRENT_ERROR_FRACTION
    return bool(sum_squares(left) < allowed**2 * sum_squares(drops))


def predicts(data: WeightedData, candidate: Candidate) -> bool:
    """Whether the network can be trusted to predict snapshots and to locate changes."""
    fit = candidate.fit
    noise = data.count * fit.residual.shape[1] * reals_in(fit.residual)
    unseen = fit.chi_square - fit.dof < max(UNSEEN_MISFIT_FRACTION * noise, POOR_FIT_RATIO * fit.dof)
    significant = (candidate.certain | (fit.wald > fit.decisive)).mean() > MIN_SIGNIFICANT_FRACTION
    return bool((explains(data, candidate) or (data.regression and unseen)) and _tested(candidate) and significant)


def departures(network: NetworkParameters, ohms: Array) -> list[str]:
    """A warning if a method's own values are far from the likeliest ones on its topology."""
    off = int((_differ(network.ohms, ohms, network.variance) & (ohms != 0)).any(axis=0).sum())
    count, far = counted(off, "line's impedance is", "lines' impedances are"), f"{MATERIAL_IMPEDANCE_FRACTION:.0%}"
    return [f"{count} more than {far} from the likeliest value, which auto would give."] * bool(off)


def _differ(ohms: Array, others: Array, variance: Real) -> Mask:
    allowed = np.maximum(MATERIAL_IMPEDANCE_FRACTION * abs(ohms), DECISIVE_SIGMA * np.sqrt(variance))
    return np.asarray(abs(others - ohms) > allowed)


def ambiguous_loops(known: KnownLines, candidate: Candidate, names: Sequence[str]) -> tuple[Mask, list[str]]:
    """The lines that may stand for hidden buses inside a loop, and a warning. In transmission every bus is metered."""
    graph = candidate.fit.graph
    on_record = np.array([frozenset(ends) in known.pairs("closed") for ends in graph.ends.tolist()], bool)
    lines = np.asarray(looped_junctions(graph)[graph.ends].any(axis=1))
    if known.metering.distribution:
        lines |= triangles(graph) & ~on_record
    around = listed([names[bus] for bus in np.unique(graph.ends[lines]) if bus < graph.metered])
    warning = (
        f"Unmetered buses may sit inside a loop, where the data cannot place them. The lines among {around} are "
        "the reduced equivalent, and need not be real ones."
    )
    return lines, [warning] * bool(lines.any())


def uncertain_phases(buses: Sequence[int], names: Sequence[str]) -> list[str]:
    return [f"The phase is a guess for {listed([names[bus] for bus in buses])}."] * bool(buses)


def guesses(certain: Mask) -> str:
    return f"{counted(int((~certain).sum()), 'line is a guess', 'lines are guesses')}."


def disputes(known: KnownLines, candidate: Candidate, names: Sequence[str]) -> list[str]:
    """Warnings on the records that the data contradict or have no place for."""
    network, found = candidate.network, []
    lines = {frozenset((names[a], names[b])): line for line, (a, b) in enumerate(network.ends.tolist())}
    states, values = [], []
    for record, ohms in zip(known.lines, known.ohms.T, strict=True):
        line, name = lines.get(frozenset((record.from_bus, record.to_bus))), f"{record.from_bus}-{record.to_bus}"
        if record.state == ("closed" if line is None else "open") and {record.from_bus, record.to_bus} <= set(names):
            states.append(name)
        elif line is not None and _differ(ohms, network.ohms[:, line], network.variance[:, line]).any():
            values.append(name)
    named = dict.fromkeys(bus for record in known.lines for bus in (record.from_bus, record.to_bus))
    if strangers := [bus for bus in named if bus not in names]:
        found.append(f"The known lines at {listed(strangers)} are not used: no reading comes from there.")
    if states:
        found.append(f"The readings contradict the recorded state of {listed(states)}.")
    if values:
        found.append(f"The readings contradict the recorded impedance of {listed(values)}, so it is estimated.")
    return found


def reservations(data: WeightedData, candidate: Candidate, names: Sequence[str]) -> list[str]:
    """Every reason why the model is not `identified`."""
    fit, network, certain = candidate.fit, candidate.network, candidate.certain
    found = unmetered_load(data, network, names)
    if not fit.explains:
        more = ", untransposed lines" * data.metering.by_sequence
        found.append(
            f"No grid that was tried explains the readings: the best leaves {fit.ratio:.3g} times the misfit that the"
            f" noise would. Look for unmetered load, a faulty device{more} or a wrong root."
        )
    elif not explains(data, candidate):
        found.append("These lines do not explain the first few snapshots; a grid will be learned from more of them.")
    elif not _tested(candidate):
        found.append("These few buses fit nearly any grid. Meter the root and every load, or name the root.")
    if noisy := listed([names[bus] for bus in noisy_buses(data)]):
        found.append(f"The currents at {noisy} fit far worse than a PMU's should. The grid may have changed meanwhile.")
    deviations = network.ohms[0].real / np.sqrt(network.variance[0] * max(1, fit.ratio)) * ~certain
    if negative := int((deviations < -DECISIVE_SIGMA).sum()):
        found.append(f"{counted(negative, 'line has', 'lines have')} a negative impedance. Check the currents' signs.")
    if fit.explains and (odd := _miswired(network)):
        found.append(f"Check the wiring and units at {listed(odd)}. The model allows for those factors.")
    if not certain.all():
        found.append(guesses(certain))
        found += remedies(Support.of(data), fit.graph, certain, names) if fit.explains else []
    return found


def noisy_buses(data: WeightedData) -> list[int]:
    """Where phasor currents seem far noisier than any PMU's, which is how a mixture of two topologies looks."""
    metering = data.metering
    if not metering.exact or not metering.head_metered or data.has_unmetered_load:
        return []
    rho = data.noise.rho
    usual = sum_squares(data.rows[:, metering.load_columns], axis=0).mean() / data.count / (1 - rho) * (1 + rho)
    noisy = (data.noise.variance > MAX_CURRENT_NOISE_FRACTION**2 * usual) & metering.load_columns
    return list(dict.fromkeys(metering.meter_bus[noisy[metering.meters :]].tolist()))


def _tested(candidate: Candidate) -> bool:
    fit, metering = candidate.fit, candidate.network.metering
    balanced = metering.head_metered and not candidate.network.has_unmetered_load
    return balanced or fit.dof >= MIN_REDUNDANCY * fit.ohms.size * reals_in(fit.ohms)


def _miswired(network: NetworkParameters) -> list[str]:
    metering = network.metering
    names = [metering.buses[bus] for bus in metering.meter_bus]
    return [
        f"{names[column % len(names)]} (its current reads {factor.real:.2g} times the true one)"
        for column, factor in enumerate(1 / network.gains)
        if column >= metering.meters and network.prior_std[column] > CURRENT_GAIN_STDS[-1]
    ]
