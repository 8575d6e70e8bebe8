"""What went wrong in a street, with the meters by which a crew can find it."""

from math import log

import numpy as np
from msgspec import structs

from monitor.core.arrays import Real
from monitor.core.event import Alternative, Evidence, Fault
from monitor.core.model import Line, Model
from monitor.core.reading import PHASES
from monitor.core.wording import counted, line_name, listed
from monitor.detection import findings
from monitor.detection.incidents import Finding
from monitor.detection.meters.levels import Shift
from monitor.detection.meters.ranking import Hypothesis, Ranking
from monitor.estimation.parameters.calibration import MAX_GAIN_ERROR
from monitor.topology.radial.estimate import RadialEstimate

MAX_ALTERNATIVES = 4
FROZEN: tuple[Fault, str] = "frozen", "repeats the same values"


def of_ranking(ranking: Ranking, before: RadialEstimate, model: Model, steps: Real) -> Finding:
    """`model` is what users have been told of `before`."""
    finding, *others = (
        _of(one, before, model, steps)
        for one in (ranking.best, *ranking.rivals[:MAX_ALTERNATIVES])
        if one.cause != "none"
    )
    alternatives = tuple(Alternative(x.kind, x.opened, x.closed, x.changed, x.buses, x.summary) for x in others)
    odds = min((ranking.others[0].cost - ranking.best.cost) / (4 * log(10)), findings.MAX_LOG10_ODDS)
    return findings.with_alternatives(finding, Evidence(round(float(odds), 1), alternatives))


def of_shift(shift: Shift, estimate: RadialEstimate, steps: Real) -> Finding:
    """`steps` are those of the rows that show it."""
    metering = estimate.metering
    name, *others = (
        metering.buses[metering.meter_bus[meter]] for meter in (shift.meter, *shift.rivals[:MAX_ALTERNATIVES])
    )
    if shift.cause == "voltage":
        off: tuple[Fault, str] = "gain_step", f"reads its voltage {shift.size / metering.volts:+.2%} off"
        cause, what = FROZEN if _is_frozen(steps[:, shift.meter], metering.volts) else off
        return Finding(kind="sensor_fault", cause=cause, buses=(name,), summary=f"{name} {what}; it is set aside.")
    finding, *rivals = (findings.unmetered_load(bus, shift.size * metering.volts) for bus in (name, *others))
    alternatives = tuple(Alternative(x.kind, (), (), (), x.buses, x.summary) for x in rivals)
    odds = min(max(shift.margin, 0) / (2 * log(10)), findings.MAX_LOG10_ODDS)
    return findings.with_alternatives(finding, Evidence(round(float(odds), 1), alternatives))


def _of(hypothesis: Hypothesis, before: RadialEstimate, model: Model, steps: Real) -> Finding:
    names = tuple(before.metering.buses[bus] for bus in sorted(hypothesis.buses))
    if hypothesis.of_a_device:
        cause, what = _fault(hypothesis, steps[:, before.metering.columns_of(names[0])], before.metering.volts)
        return Finding(kind="sensor_fault", cause=cause, buses=names, summary=f"{names[0]} {what}; it is set aside.")
    if hypothesis.cause == "phase":
        meter = int(np.argmax(before.metering.phase != hypothesis.estimate.metering.phase))
        was, now = (PHASES[estimate.metering.phase[meter]] for estimate in (before, hypothesis.estimate))
        return Finding(kind="topology_change", summary=f"{names[0]} moved from phase {was} to {now}.", buses=names)
    after = hypothesis.changed()
    key, after = after.tree.keys[hypothesis.line], after.rearranged(after.tree.behind)
    old, new = before.line(hypothesis.line, model), after.line(after.tree.keys.index(key), model)
    if hypothesis.cause == "feed":
        return _feed(old, new, names)
    new = structs.replace(new, from_bus=old.from_bus, to_bus=old.to_bus)
    if hypothesis.cause == "neutral" and hypothesis.change[0] > 0:
        return findings.neutral_fault(old, new, float(hypothesis.change[0]), names)
    return findings.joint(old, new, hypothesis.change[0] > 0, names)


def _feed(old: Line, new: Line, moved: tuple[str, ...]) -> Finding:
    opened, closed = (old.from_bus, old.to_bus), (new.from_bus, new.to_bus)
    which = f"{counted(len(moved), 'bus is', 'buses are')} now fed through {new.from_bus} ({listed(moved, 4)})"
    summary = f"Line {line_name(*opened)} opened and line {line_name(*closed)} closed: {which}."
    summary += f" The ends of {line_name(*opened)} are a guess." * (not old.certain)
    return Finding(kind="topology_change", summary=summary, opened=(opened,), closed=(closed,), buses=moved)


def _is_frozen(voltage_steps: Real, volts: float) -> bool:
    return bool(np.median(abs(voltage_steps)) < 1e-7 * volts)


def _fault(hypothesis: Hypothesis, steps: Real, volts: float) -> tuple[Fault, str]:
    """`steps` are of the device's voltages, and then of its currents."""
    if _is_frozen(steps[:, 0], volts):
        return FROZEN
    if hypothesis.cause == "gain":
        factor = 1 / (1 + float(hypothesis.change[0]) or np.inf)
        if abs(factor + 1) < MAX_GAIN_ERROR:
            return "reversed_current", "reads its current backwards, as from a reversed current transformer"
        if (power := round(np.log10(abs(factor) + 1e-30))) and abs(factor / 10.0**power - 1) < MAX_GAIN_ERROR:
            return "unit_step", f"reads {10.0**power:g} times its current, as after a change of units"
        return "gain_step", f"reads its current {factor - 1:+.0%} off"
    return "erratic", "gives readings that the rest of the grid contradicts, as from a clock that has jumped"
