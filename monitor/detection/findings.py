"""What changed, in names and in a sentence."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import log

import numpy as np

from monitor.core.arrays import Mask
from monitor.core.event import Alternative, Ends, Event, Evidence, Impedance
from monitor.core.model import Line, Model
from monitor.core.reading import PHASES
from monitor.core.wording import counted, line_name, listed
from monitor.detection.hypotheses.ranking import Hypothesis, HypothesisRanking
from monitor.detection.incidents import Finding
from monitor.network.graph import Graph
from monitor.topology.estimate import NetworkEstimate

UNEXPLAINED = Finding(kind="topology_change", summary="The readings no longer fit the model; looking for the cause.")
PASSED = "The readings fit the model again; the disturbance has passed."
RELEARNED = "A new model fits the readings, and no line that is certain differs."
NO_REFITS = "The grid has grown past the limit, so its model lacks the new meters and is no longer refitted."
REFITTED = "The grid has been learned again from its stored readings."
NEUTRAL_REPAIRED = "The neutral's resistance has fallen again."
NEUTRAL_FRACTION = 0.75
"""Of a rise in a line's resistance, what its mutual resistance shares if the neutral is the cause. In another cable it
is about half, and in the phase conductors none."""
MAX_LOG10_ODDS = 300
"""Beyond a few, the odds only say that the next hypothesis does not fit; this many still fit in a float."""


def ready(model: Model) -> Finding:
    sure = sum(line.certain for line in model.lines)
    size = f"{counted(len(model.buses), 'bus', 'buses')} and {counted(len(model.lines), 'line', 'lines')}"
    if not model.lines:
        return Finding(kind="model_ready", summary=f"No line could be learned from {model.snapshots:,} snapshots.")
    trust = "all certain" if sure == len(model.lines) else f"{sure:,} of them certain"
    return Finding(kind="model_ready", summary=f"Learned {size}, {trust}, from {model.snapshots:,} snapshots.")


def suspect(bus: str) -> Finding:
    summary = f"The readings of {bus} no longer fit the others'; looking for the cause."
    return Finding(kind="sensor_fault", buses=(bus,), summary=summary)


def supply(lost: Sequence[str], regained: Sequence[str]) -> Finding:
    return Finding(kind="topology_change", buses=(*lost, *regained), summary=_sentence(_supply(lost, regained)))


def of(before: NetworkEstimate, hypothesis: Hypothesis) -> Finding:
    after = hypothesis.estimate
    if hypothesis.device is not None:
        name = after.names[hypothesis.device]
        return Finding(kind="sensor_fault", buses=(name,), summary=f"The device at {name} is faulty.")
    if hypothesis.line is not None:
        old, new = (estimate.line(after.names_of(hypothesis.line)) for estimate in (before, after))
        if old and new and after.metering.interval_power:
            more = after.network.ohms[:, hypothesis.line] - before.network.ohms[:, hypothesis.line]
            neutral = _on_several_phases(after, hypothesis.line) and more[-2] > NEUTRAL_FRACTION * more[0] > 0
            meters = tuple(after.names[bus] for bus in np.flatnonzero(_behind(after, hypothesis.line)))
            return neutral_fault(old, new, float(more[-2]), meters) if neutral else joint(old, new, more[0] > 0, meters)
        if old and new:
            return impedance(old, new, "has changed")
    for meter in np.flatnonzero(before.metering.phase != after.metering.phase):
        name = after.names[after.metering.meter_bus[meter]]
        was, now = (PHASES[estimate.metering.phase[meter]] for estimate in (before, after))
        return Finding(kind="topology_change", summary=f"{name} moved from phase {was} to {now}.", buses=(name,))
    return _switching(before, after)


def with_evidence(finding: Finding, before: NetworkEstimate, ranking: HypothesisRanking) -> Finding:
    if not ranking.changed:  # an outage, which the buses without supply name beyond doubt
        return finding
    others = [of(before, rival) for rival in ranking.rivals]
    alternatives = tuple(Alternative(x.kind, x.opened, x.closed, x.changed, x.buses, x.summary) for x in others)
    uncertain = [
        line_name(*ends) for ends in finding.opened if (line := before.line(frozenset(ends))) and not line.certain
    ]
    finding = replace(
        finding, summary=finding.summary + f" The ends of {listed(uncertain)} are a guess." * bool(uncertain)
    )
    odds = round(min(ranking.margin / (2 * log(10)), MAX_LOG10_ODDS), 1)
    return with_alternatives(finding, Evidence(odds, alternatives))


def with_alternatives(finding: Finding, evidence: Evidence) -> Finding:
    others = len(evidence.alternatives)
    doubt = f" The data fit {counted(others, 'other explanation', 'other explanations')} as well." * bool(others)
    return replace(finding, evidence=evidence, summary=finding.summary + doubt)


def joint(old: Line, new: Line, risen: bool, meters: tuple[str, ...]) -> Finding:
    """A change of impedance in a street."""
    finding = impedance(old, new, "has changed")
    place = f"It is the service of {meters[0]}" if len(meters) == 1 else f"It feeds {listed(meters, 4)}"
    return replace(finding, buses=meters, summary=f"{finding.summary} {place}{'; look for a bad joint' * bool(risen)}.")


def repaired_neutral(open_incidents: Iterable[Event], meters: Iterable[str]) -> Event | None:
    """The neutral fault that a fall of the impedance ahead of these meters undoes."""
    names, faults = set(meters), (event for event in open_incidents if event.kind == "neutral_fault")
    return next((event for event in faults if 2 * len(names & {*event.buses}) > len(names | {*event.buses})), None)


def may_be_a_neutral(before: NetworkEstimate, hypothesis: Hypothesis) -> bool:
    """Whether it is told as another change of a street, which a few snapshots hardly tell from a failing neutral.

    That is a main whose resistance has risen, or a new line with more of it in the neutral than a cable has.
    """
    metering, ohms = hypothesis.estimate.metering, hypothesis.estimate.network.ohms
    if not (metering.interval_power and metering.three_phase):
        return False
    if (line := hypothesis.line) is not None:
        return (
            ohms[0, line] > before.network.ohms[0, line]
            and _on_several_phases(hypothesis.estimate, line)
            and (of(before, hypothesis).kind != "neutral_fault")
        )
    new = ohms[:, len(before.network.ends) :]
    return bool((new[-2] > NEUTRAL_FRACTION * new[0]).any())


def fails_a_neutral(before: NetworkEstimate, hypothesis: Hypothesis) -> bool:
    """Whether a main's mutual resistance has risen by more than any line's own, which no drift does at once."""
    metering, line, ohms = hypothesis.estimate.metering, hypothesis.line, before.network.ohms
    if line is None or not (metering.interval_power and metering.three_phase):
        return False
    more_ohm = hypothesis.estimate.network.ohms[-2, line] - ohms[-2, line]
    return bool(more_ohm > ohms[0].max()) and _on_several_phases(hypothesis.estimate, line)


def _behind(estimate: NetworkEstimate, line: int) -> Mask:
    return np.asarray(abs(estimate.network.distribution_factors[: len(estimate.metering.buses), line]) > 0.5)


def _on_several_phases(estimate: NetworkEstimate, line: int) -> bool:
    return len(set(estimate.metering.phase[_behind(estimate, line)[estimate.metering.meter_bus]].tolist())) > 1


def neutral_fault(old: Line, new: Line, more_ohm: float, meters: tuple[str, ...]) -> Finding:
    summary = (
        f"The neutral of line {line_name(new.from_bus, new.to_bus)} has {more_ohm:.3g} Ω more resistance, which shifts"
        f" the voltages of {counted(len(meters), 'meter', 'meters')} ({listed(meters, 4)}). This is a safety matter."
    )
    return replace(impedance(old, new, "has changed"), kind="neutral_fault", buses=meters, summary=summary)


def unmetered_load(bus: str, watts: float) -> Finding:
    summary = f"About {watts / 1000:.2g} kW is drawn at {bus} that its meter does not report, as when it is bypassed."
    return Finding(kind="unmetered_load", buses=(bus,), summary=summary)


def impedance(old: Line, new: Line, verb: str) -> Finding:
    ends = (new.from_bus, new.to_bus)
    summary = f"Line {line_name(*ends)} {verb} from {_ohms(old)} to {_ohms(new)}."
    change = Impedance(ends, old.r_ohm, old.x_ohm, new.r_ohm, new.x_ohm)
    return Finding(kind="impedance_change", summary=summary, changed=(ends,), impedances=(change,))


def difference(before: Model, after: Model, *, by_branches: bool = False) -> Finding | None:
    """The certain lines of either model that the other lacks, or None if there are none.

    `by_branches` is for smart meters, whose lines claim only the meters behind them: a certain line then differs only
    if one of the other model contradicts it.
    """
    old, new = ({frozenset((x.from_bus, x.to_bus)): x for x in model.lines} for model in (before, after))
    common = {bus.id for bus in before.buses if not bus.hidden} & {bus.id for bus in after.buses if not bus.hidden}
    opened, closed = (
        [(x.from_bus, x.to_bus) for ends, x in one.items() if x.certain and ends not in other]
        for one, other in ((old, new), (new, old))
    )
    if by_branches:
        was, now = (_certain_branches(model, common) for model in (before, after))
        opened, closed = (
            [ends for ends, a in one.items() if any(a & b and a - b and b - a for b in other.values())]
            for one, other in ((was, now), (now, was))
        )
    if not common or not (opened or closed):
        return None
    return _lines(opened, closed, (), ["so says a new reconstruction"])


def adds_lines(before: Model, after: Model, *, by_branches: bool) -> bool:
    """Whether a new model has a certain line that the old one lacks."""
    change = difference(before, after, by_branches=by_branches)
    return bool(change and change.closed)


def _certain_branches(model: Model, meters: set[str]) -> dict[Ends, set[str]]:
    """Of a tree, whose lines run outward from the root."""
    behind = {bus.id: {bus.id} & meters for bus in model.buses}
    for line in reversed(model.lines):
        behind[line.from_bus] |= behind[line.to_bus]
    return {(line.from_bus, line.to_bus): behind[line.to_bus] for line in model.lines if line.certain}


def _switching(before: NetworkEstimate, after: NetworkEstimate) -> Finding:
    names, network = after.names, after.network
    was, now = np.pad(before.live, (0, len(after.live) - len(before.live))), after.live
    opened, closed = network.ends[was & ~now].tolist(), network.ends[now & ~was].tolist()
    staying = Graph(network.graph.metered, network.root, network.ends[was & now])
    fed = {network.root, *(node for node, _, _ in staying.tree_order)}
    moved = [names[bus] for bus in range(staying.metered) if bus not in fed | before.deenergized | after.deenergized]
    lost, regained = (
        [names[bus] for bus in sorted(a.deenergized - b.deenergized)] for a, b in ((after, before), (before, after))
    )
    feeders = [names[node] for ends in closed for node in ends if node in fed and not fed.issuperset(ends)]
    outcomes, loops = _supply(lost, regained), len(network.graph.loops)
    if moved:
        which = f" ({listed(moved, 4)})" * (network.graph.junctions > 0)  # a junction's name means nothing to a crew
        outcomes.append(f"{counted(len(moved), 'bus is', 'buses are')} now fed through {listed(feeders)}{which}")
    if not outcomes:
        outcomes.append(f"the grid now has {counted(loops, 'loop', 'loops')}" if loops else "the grid is radial again")
    if not (opened or closed):
        return (
            supply(lost, regained) if lost or regained else Finding(kind="topology_change", summary="Nothing changed.")
        )
    now_open, now_closed = ([(names[a], names[b]) for a, b in lines] for lines in (opened, closed))
    return _lines(now_open, now_closed, (*lost, *regained, *moved), outcomes)


def _supply(lost: Sequence[str], regained: Sequence[str]) -> list[str]:
    changes = ((lost, "lost supply"), (regained, "regained supply"))
    return [f"{counted(len(buses), 'bus', 'buses')} {verb} ({listed(buses, 4)})" for buses, verb in changes if buses]


def _lines(opened: list[Ends], closed: list[Ends], buses: tuple[str, ...], outcomes: list[str]) -> Finding:
    clauses = [
        f"{'line' if len(lines) == 1 else 'lines'} {listed([line_name(*ends) for ends in lines])} {verb}"
        for lines, verb in ((opened, "opened"), (closed, "closed"))
        if lines
    ]
    summary = _sentence([f"{' and '.join(clauses)}: {', and '.join(outcomes)}"])
    return Finding(kind="topology_change", summary=summary, opened=tuple(opened), closed=tuple(closed), buses=buses)


def _sentence(clauses: list[str]) -> str:
    text = ", and ".join(clauses)
    return f"{text[:1].upper()}{text[1:]}."


def _ohms(line: Line) -> str:
    parts = [f"{unit}{value:.4g}" for unit, value in (("", line.r_ohm), ("j", line.x_ohm)) if value is not None]
    return f"{' + '.join(parts) or '?'} Ω"
