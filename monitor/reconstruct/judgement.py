"""How far a fitted topology can be trusted, and what would help."""

from collections.abc import Sequence

import numpy as np

from monitor.grid.algebra import energy, reals_in
from monitor.grid.arrays import Array, Mask
from monitor.grid.wording import counted, listed
from monitor.reconstruct.advice import remedies
from monitor.reconstruct.calibration import CURRENT_CLASSES
from monitor.reconstruct.circuit import Circuit
from monitor.reconstruct.equivalent import looped_junctions, triangles
from monitor.reconstruct.judge import Candidate, Judge
from monitor.reconstruct.records import Records
from monitor.reconstruct.search import CERTAIN
from monitor.reconstruct.unmetered import unmetered_load

TESTED = 3
"""With no balance of currents to check it, a fit is tested only if it has this many spare equations a value."""
PREDICTS = 0.05
"""A lack of fit below this share of the noise does not show in a single snapshot."""
AS_GOOD = 1.5
"""Nor does one of this many times the regression's own error make the circuit the worse forecast by much."""
NEEDED = 0.25
"""The share of its lines that must stand out of the noise before a circuit can name anything."""
SCANT_NOISE = 0.3
SCANT_MISFIT = 0.002
"""The shares of the voltage drops that may be left, if what is left looks like noise and if it does not."""
LUMPY = 1.3
OFF = 0.05
"""The share by which a stated impedance may differ from the data's before that is worth a warning."""
UNSTEADY = 0.1
"""The share of a usual load by which a PMU's current does not err."""
UNPHYSICAL = 4
"""Deviations below zero at which a resistance is wrong, and not just small."""


def explains(judge: Judge, candidate: Candidate) -> bool:
    """Whether nothing but noise is left.

    With no regression to tell its level, noise is known by being small and by being spread over all directions: the
    largest singular value of a k × m matrix of it is √k + √m. What a wrong line leaves lies in few.
    """
    fit = candidate.fit
    if judge.regression or not fit.explains:
        return fit.explains
    drops, left = (x @ np.linalg.pinv(judge.whitened).T for x in (fit.evidence.target, fit.residual))
    edge = sum(np.sqrt(fit.residual.shape)) ** 2 / fit.residual.size
    spread_out = np.linalg.norm(left, 2) ** 2 < LUMPY * edge * energy(left)
    return bool(energy(left) < (SCANT_NOISE if spread_out else SCANT_MISFIT) ** 2 * energy(drops))


def predicts(judge: Judge, candidate: Candidate) -> bool:
    """Whether the circuit can be trusted to foresee snapshots and to name changes."""
    fit = candidate.fit
    noise = judge.count * fit.residual.shape[1] * reals_in(fit.residual)
    unseen = judge.regression and fit.misfit - fit.freedom < max(PREDICTS * noise, AS_GOOD * fit.freedom)
    needed = candidate.certain | (fit.need > CERTAIN * max(1, fit.ratio))
    return bool((explains(judge, candidate) or unseen) and _tested(candidate) and needed.mean() > NEEDED)


def departures(circuit: Circuit, ohms: Array) -> list[str]:
    """A warning if a method's own values are far from the likeliest ones on its topology."""
    error = abs(ohms - circuit.ohms) * (ohms != 0)
    off = ((error > OFF * abs(circuit.ohms)) & (error > UNPHYSICAL * np.sqrt(circuit.variance))).any(axis=0)
    count = counted(int(np.sum(off)), "line's impedance is", "lines' impedances are")
    return [f"{count} more than {OFF:.0%} from the likeliest value, which auto would give."] if off.any() else []


def ambiguous_loops(records: Records, candidate: Candidate, names: Sequence[str]) -> tuple[Mask, list[str]]:
    """The lines that may stand for hidden buses inside a loop, and a warning. In transmission every bus is metered."""
    graph = candidate.fit.graph
    on_record = np.array([frozenset(ends) in records.pairs("closed") for ends in graph.ends.tolist()], bool)
    lines = np.asarray(looped_junctions(graph)[graph.ends].any(axis=1))
    if records.layout.physics != "angle":
        lines |= triangles(graph) & ~on_record
    around = listed([names[bus] for bus in np.unique(graph.ends[lines]) if bus < graph.metered])
    warning = (
        f"Unmetered buses may sit inside a loop, where the data cannot place them. The lines among {around} are "
        "the reduced equivalent, and need not be real ones."
    )
    return lines, [warning] * bool(lines.any())


def guessed_phases(buses: Sequence[int], names: Sequence[str]) -> list[str]:
    return [f"The phase is a guess for {listed([names[bus] for bus in buses])}."] * bool(buses)


def disputes(records: Records, candidate: Candidate, names: Sequence[str]) -> list[str]:
    """Warnings on the records that the data contradict or have no place for."""
    circuit, found = candidate.circuit, []
    lines = {frozenset((names[a], names[b])): line for line, (a, b) in enumerate(circuit.ends.tolist())}
    states, values = [], []
    for record, ohms in zip(records.lines, records.ohms.T, strict=True):
        line, name = lines.get(frozenset((record.from_bus, record.to_bus))), f"{record.from_bus}-{record.to_bus}"
        if record.state == ("closed" if line is None else "open") and {record.from_bus, record.to_bus} <= set(names):
            states.append(name)
        elif line is not None:
            allowed = np.maximum(OFF * abs(ohms), UNPHYSICAL * np.sqrt(circuit.variance[:, line]))
            values += [name] if (abs(circuit.ohms[:, line] - ohms) > allowed).any() else []
    named = dict.fromkeys(bus for record in records.lines for bus in (record.from_bus, record.to_bus))
    if strangers := [bus for bus in named if bus not in names]:
        found.append(f"The known lines at {listed(strangers)} are not used: no reading comes from there.")
    if states:
        found.append(f"The readings contradict the recorded state of {listed(states)}.")
    if values:
        found.append(f"The readings contradict the recorded impedance of {listed(values)}, so it is estimated.")
    return found


def doubts(judge: Judge, candidate: Candidate, names: Sequence[str]) -> list[str]:
    """Every reason why the model is not `identified`."""
    fit, circuit, certain = candidate.fit, candidate.circuit, candidate.certain
    found = unmetered_load(judge, circuit, names)
    if not fit.explains:
        by_sequence = judge.layout.physics == "phasor" and judge.layout.channels >= 3 * judge.layout.meters
        more = ", untransposed lines" * by_sequence
        found.append(
            f"No grid that was tried explains the readings: the best leaves {fit.ratio:.3g} times the misfit that the"
            f" noise would. Look for unmetered load, a faulty device{more} or a wrong root."
        )
    elif not explains(judge, candidate):
        found.append("These lines do not explain the first few snapshots; a grid will be learned from more of them.")
    elif not _tested(candidate):
        found.append("These few buses fit nearly any grid. Meter the root and every load, or name the root.")
    if unsteady := listed([names[bus] for bus in unsteady_buses(judge)]):
        found.append(
            f"The currents at {unsteady} fit far worse than a PMU's should. The grid may have changed meanwhile."
        )
    deviations = circuit.ohms[0].real / np.sqrt(circuit.variance[0] * max(1, fit.ratio)) * ~certain
    if negative := int((deviations < -UNPHYSICAL).sum()):
        found.append(f"{counted(negative, 'line has', 'lines have')} a negative impedance. Check the currents' signs.")
    if fit.explains and (odd := _miswired(circuit)):
        found.append(f"Check the wiring and units at {listed(odd)}. The model allows for those factors.")
    if not certain.all():
        found.append(f"{counted(int((~certain).sum()), 'line is a guess', 'lines are guesses')}.")
        found += remedies(judge, candidate, names) if fit.explains else []
    return found


def unsteady_buses(judge: Judge) -> list[int]:
    """Where phasor currents seem absurdly noisy, which is how a mixture of two topologies looks."""
    layout = judge.layout
    if layout.physics != "phasor" or not layout.head_metered or judge.stray:
        return []
    usual = (
        energy(judge.rows[:, layout.loads], axis=0).mean()
        / judge.count
        / (1 - judge.noise.memory)
        * (1 + judge.noise.memory)
    )
    noisy = (judge.noise.variance > UNSTEADY**2 * usual) & layout.loads
    return list(dict.fromkeys(layout.seat[noisy[layout.meters :]].tolist()))


def _tested(candidate: Candidate) -> bool:
    fit, layout = candidate.fit, candidate.circuit.layout
    balanced = layout.head_metered and not candidate.circuit.stray
    return balanced or fit.freedom >= TESTED * fit.ohms.size * reals_in(fit.ohms)


def _miswired(circuit: Circuit) -> list[str]:
    layout = circuit.layout
    return [
        f"{layout.buses[layout.seat[column % layout.meters]]} (its current reads {factor.real:.2g} times the true one)"
        for column, factor in enumerate(1 / circuit.gains)
        if column >= layout.meters and circuit.slack[column] > CURRENT_CLASSES[-1]
    ]
