"""How far a radial model can be trusted, with the cause of each doubt."""

from collections.abc import Iterator, Sequence

import numpy as np
from msgspec import structs

from monitor.core.algebra import sum_squares
from monitor.core.model import Model
from monitor.core.thresholds import GROSS_MISFIT_RATIO
from monitor.core.wording import counted, listed
from monitor.estimation.meters.regression import regularised_inverse
from monitor.estimation.meters.slopes import Slopes
from monitor.estimation.parameters.calibration import MAX_GAIN_ERROR
from monitor.topology.advice import NO_COUPLING, NO_REACTIVE, Support, remedies, whereabouts
from monitor.topology.radial.data import Choice, MeterData
from monitor.topology.radial.estimate import RadialEstimate
from monitor.topology.radial.fit import TreeFit
from monitor.topology.radial.search import Found
from monitor.topology.radial.timing import timing_notes, with_timing
from monitor.topology.records import with_guessed_phases
from monitor.topology.report import node_names
from monitor.topology.unmetered import ONE_LOAD_RESIDUAL_FRACTION
from monitor.topology.validation import MIN_REDUNDANCY, guesses, uncertain_phases

SLOW_RATIO = 12
"""Of a noise's density at low frequencies to that at high ones. Households' loads have more, and timing errors less."""
CLEAR_EXCESS = 5
"""Of a pattern's variance over the meters' own noise. Rounding, gains and the neglected angles give less."""


def validated(data: MeterData, found: Found, estimate: RadialEstimate, choice: Choice, like: Model) -> Model:
    """The model with its time base, its status and its warnings."""
    metering, fit, model = data.metering, found.fit, estimate.model(like)
    names = node_names(metering, estimate.graph[0], like)
    buses = with_timing(model.buses, data.channels, data.aligned.time_base, float(data.aligned.ends_s[-1]))
    reservations = [
        *_reservations(data, fit, estimate, names, fit.explains_within(data.approximation(choice).linearisation))
    ]
    notes = [NO_REACTIVE] * metering.lacks_reactive
    notes += [NO_COUPLING] * _uncoupled(estimate)
    return structs.replace(
        model,
        status="partial" if reservations else "identified",
        buses=with_guessed_phases(buses, {names[bus] for bus in metering.meter_bus[data.unsure_phases]}),
        warnings=(*reservations, *timing_notes(buses), *notes, *metering.warnings),
        diagnostics={
            "lack_of_fit": float(fit.ratio),
            "noise_memory": data.noise_memory,
            "block_s": metering.period_s * 2**choice.halvings,
        },
        proposer=found.proposer,
    )


def _reservations(
    data: MeterData, fit: TreeFit, estimate: RadialEstimate, names: Sequence[str], explains: bool
) -> Iterator[str]:
    metering, (graph, lines) = data.metering, estimate.graph
    yield from uncertain_phases(np.unique(metering.meter_bus[data.unsure_phases]).tolist(), names)
    if metering.head_metered or fit.ratio < GROSS_MISFIT_RATIO:  # Else any misfit would pass for unmetered load.
        yield from _unmetered_load(data, estimate, names)
    if not explains:
        phases = ", meters on three phases (the option phases = 3)" * (not metering.three_phase)
        yield (
            f"No radial grid explains the readings: the best leaves {fit.ratio:.3g} times the misfit that the noise"
            f" would. Look for a closed loop{phases}, a change within the readings, or a wrong root."
        )
    elif not metering.head_metered and fit.residual.size < (1 + MIN_REDUNDANCY) * fit.values.shape[1]:
        yield "These few buses fit nearly any grid. Meter the root and every load, or name the root."
    reads = 1 / (data.corrections * fit.gains)
    odd = {names[metering.meter_bus[k]]: reads[k] for k in np.flatnonzero(abs(reads - 1) > 2 * MAX_GAIN_ERROR)}
    if odd and explains:
        which = listed([_misreading(name, factor) for name, factor in odd.items()])
        yield f"Check the wiring and units at {which}. The model allows for those factors."
    negative = (fit.values[0] < -3 * fit.r_std)[: fit.tree.leaves]  # Any other such line is left out of the tree.
    if impossible := int(np.count_nonzero(np.isnan(estimate.stated[0, : fit.tree.leaves]) & negative)):
        yield f"{counted(impossible, 'line comes', 'lines come')} out with a negative resistance, which is not stated."
    if not (certain := estimate.certain[lines]).all():
        yield guesses(certain)
        yield from remedies(_support(data, fit.problem.slopes), graph, certain, names) if explains else ()


def _misreading(name: str, factor: float) -> str:
    return f"{name} (its current reads {float(f'{factor:.2g}'):g} times the true one)"


def _uncoupled(estimate: RadialEstimate) -> bool:
    """Whether each phase has certain branches, and no line that they share is certain."""
    metering, inner = (
        estimate.metering,
        estimate.tree.behind[:, estimate.certain & (estimate.tree.behind.sum(axis=0) > 1)],
    )
    phases = np.count_nonzero(metering.phase_members @ inner[metering.meter_bus], axis=0)
    return bool(metering.three_phase and len(phases) and phases.max() == 1 < len(metering.phase_members))


def _support(data: MeterData, slopes: Slopes) -> Support:
    metering, completed = data.metering, data.aligned.completed
    loads, count = metering.load_columns, len(completed.rows)
    gram = data.spectrum.moments.sum(axis=0)[np.ix_(loads, loads)]
    squares = gram.diagonal() + count * completed.means[loads] ** 2
    return Support(metering, count, squares, 1 / regularised_inverse(gram).diagonal(), slopes.own_variance)


def _unmetered_load(data: MeterData, estimate: RadialEstimate, names: Sequence[str]) -> Iterator[str]:
    """From the head meter's balance or, without one, from slow noise that many voltages share."""
    metering, slopes = data.metering, data.slopes(Choice(0, 0), balance=False)
    excess, pattern = slopes.shared_excess, slopes.shared_noise[1][:, 0]
    one_load = excess[0] > CLEAR_EXCESS and excess[1:].sum() < ONE_LOAD_RESIDUAL_FRACTION * excess[0]
    drops = metering.contrasts @ estimate.load_signatures[..., :-1].reshape(metering.meters, -1)
    line = int(np.argmax((metering.contrasts @ pattern @ drops) ** 2 / (sum_squares(drops, axis=0) + 1e-300)))
    graph, lines = estimate.graph
    line %= len(estimate.certain)
    place = whereabouts(
        graph, int(graph.ends[lines == (line if line in lines else estimate.tree.parents[line])][0, 1]), names
    )
    if data.unmetered_share < 0:
        yield (
            f"The meters draw {-data.unmetered_share:.1%} more than the root supplies. Look for a meter that is"
            " counted twice or is on another feeder, a wrong unit, or generation that no meter reports."
        )
    elif data.unmetered_share:
        one_load |= excess[0] > 0 and not data.slopes(Choice(0, 0)).shared_excess.any()
        amount = f"{data.unmetered_share:.1%} of the current that the root supplies goes to load that no meter reports"
        yield (
            f"{amount}, at or near {place}. A meter there would help." if one_load else f"{amount}, in several places."
        )
    elif (
        not metering.head_metered
        and excess[0] > CLEAR_EXCESS
        and (data.aligned.time_base.synchronous or _is_slow(data, slopes))
    ):
        if metering.lacks_reactive:
            yield "The voltages move with currents that no meter reports: the reactive ones, and any unmetered homes'."
        elif one_load:
            yield f"The voltages move with a load that no meter reports, at or near {place}. A meter there would help."
        else:
            yield "The voltages move with loads that no meter reports, in several places. The fit allows for them."


def _is_slow(data: MeterData, slopes: Slopes) -> bool:
    """Whether some shared pattern of noise has a load's spectrum."""
    spectrum, patterns = data.spectrum, slopes.shared_noise[1][:, slopes.shared_excess > CLEAR_EXCESS]
    weights = np.linalg.pinv(patterns) @ np.c_[np.eye(data.metering.meters), slopes.values]
    by_octave = np.einsum("pa,oab,pb->op", weights, spectrum.moments, weights, optimize=True)
    if len(by_octave) < 4:
        return True
    low, high = by_octave[:-3].sum(axis=0) / spectrum.counts[:-3].sum(), by_octave[-1] / spectrum.counts[-1]
    return bool((low > SLOW_RATIO * high).any())
