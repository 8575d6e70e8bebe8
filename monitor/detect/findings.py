"""What changed, in names and in a sentence."""

from dataclasses import replace
from math import log

import numpy as np

from monitor.detect.explanation import Explanation, Verdict
from monitor.detect.incident import Finding
from monitor.grid.event import Alternative, Ends, Evidence, Impedance
from monitor.grid.graph import Graph
from monitor.grid.model import Line, Model
from monitor.grid.reading import PHASES
from monitor.grid.wording import counted, line_name, listed
from monitor.reconstruct.learned import Learned

SOMETHING = Finding(kind="topology_change", summary="The readings no longer fit the model; looking for the cause.")
PASSED = "The readings fit the model again; the disturbance has passed."
RELEARNED = "A new model fits the readings, and no line that is certain differs."
MOST_ODDS = 300
"""Powers of ten; beyond a few, the odds only say that the next explanation does not fit."""


def ready(model: Model) -> Finding:
    sure = sum(line.certain for line in model.lines)
    size = f"{counted(len(model.buses), 'bus', 'buses')} and {counted(len(model.lines), 'line', 'lines')}"
    trust = "all certain" if sure == len(model.lines) else f"{sure:,} of them certain"
    return Finding(kind="model_ready", summary=f"Learned {size}, {trust}, from {model.snapshots:,} snapshots.")


def suspect(buses: list[str]) -> Finding:
    summary = f"The readings of {listed(buses)} no longer fit the others'; looking for the cause."
    return Finding(kind="sensor_fault", buses=tuple(buses), summary=summary)


def supply(lost: list[str], regained: list[str]) -> Finding:
    return Finding(kind="topology_change", buses=(*lost, *regained), summary=_sentence(_supply(lost, regained)))


def of(before: Learned, explanation: Explanation) -> Finding:
    after = explanation.learned
    if explanation.device is not None:
        name = after.names[explanation.device]
        return Finding(kind="sensor_fault", buses=(name,), summary=f"The device at {name} is faulty.")
    if explanation.line is not None:
        old, new = (learned.line(after.names_of(explanation.line)) for learned in (before, after))
        if old and new:
            return impedance(old, new, "has changed")
    for meter in np.flatnonzero(before.circuit.layout.phase != after.circuit.layout.phase):
        name = after.names[after.circuit.layout.seat[meter]]
        was, now = (PHASES[learned.circuit.layout.phase[meter]] for learned in (before, after))
        return Finding(kind="topology_change", summary=f"{name} moved from phase {was} to {now}.", buses=(name,))
    return _switching(before, after)


def with_evidence(finding: Finding, before: Learned, verdict: Verdict) -> Finding:
    if not verdict.changed:  # an outage, which the buses without supply name beyond doubt
        return finding
    others = [of(before, rival) for rival in verdict.rivals]
    alternatives = tuple(Alternative(x.kind, x.opened, x.closed, x.changed, x.buses, x.summary) for x in others)
    guessed = [
        line_name(*ends) for ends in finding.opened if (line := before.line(frozenset(ends))) and not line.certain
    ]
    finding = replace(finding, summary=finding.summary + f" The ends of {listed(guessed)} are a guess." * bool(guessed))
    odds = round(min(verdict.margin / (2 * log(10)), MOST_ODDS), 1)
    doubt = f" The data fit {counted(len(others), 'other explanation', 'other explanations')} as well." * bool(others)
    return replace(finding, evidence=Evidence(odds, alternatives), summary=finding.summary + doubt)


def impedance(old: Line, new: Line, verb: str) -> Finding:
    ends = (new.from_bus, new.to_bus)
    summary = f"Line {line_name(*ends)} {verb} from {_ohms(old)} to {_ohms(new)}."
    change = Impedance(ends, old.r_ohm, old.x_ohm, new.r_ohm, new.x_ohm)
    return Finding(kind="impedance_change", summary=summary, changed=(ends,), impedances=(change,))


def difference(before: Model, after: Model) -> Finding | None:
    """The certain lines of either model that the other lacks, or None if there are none."""
    old, new = ({frozenset((x.from_bus, x.to_bus)): x for x in model.lines} for model in (before, after))
    common = {bus.id for bus in before.buses if not bus.hidden} & {bus.id for bus in after.buses if not bus.hidden}
    opened, closed = (
        [(x.from_bus, x.to_bus) for ends, x in one.items() if x.certain and ends not in other]
        for one, other in ((old, new), (new, old))
    )
    if not common or not (opened or closed):
        return None
    return _lines(opened, closed, (), ["so says a new reconstruction"])


def _switching(before: Learned, after: Learned) -> Finding:
    names, circuit = after.names, after.circuit
    was, now = np.pad(before.live, (0, len(after.live) - len(before.live))), after.live
    opened, closed = circuit.ends[was & ~now].tolist(), circuit.ends[now & ~was].tolist()
    staying = Graph(circuit.graph.metered, circuit.root, circuit.ends[was & now])
    fed = {circuit.root, *(node for node, _, _ in staying.descent)}
    moved = [names[bus] for bus in range(staying.metered) if bus not in fed | before.dead | after.dead]
    lost, regained = ([names[bus] for bus in sorted(a.dead - b.dead)] for a, b in ((after, before), (before, after)))
    feeders = [names[node] for ends in closed for node in ends if node in fed and not fed.issuperset(ends)]
    outcomes, loops = _supply(lost, regained), len(circuit.graph.loops)
    if moved:
        which = f" ({listed(moved, 4)})" * (circuit.graph.junctions > 0)  # a junction's name means nothing to a crew
        outcomes.append(f"{counted(len(moved), 'bus is', 'buses are')} now fed through {listed(feeders)}{which}")
    if not outcomes:
        outcomes.append(f"the grid now has {counted(loops, 'loop', 'loops')}" if loops else "the grid is radial again")
    if not (opened or closed):
        return (
            supply(lost, regained) if lost or regained else Finding(kind="topology_change", summary="Nothing changed.")
        )
    now_open, now_closed = ([(names[a], names[b]) for a, b in lines] for lines in (opened, closed))
    return _lines(now_open, now_closed, (*lost, *regained, *moved), outcomes)


def _supply(lost: list[str], regained: list[str]) -> list[str]:
    changes = ((lost, "lost supply"), (regained, "regained supply"))
    return [f"{counted(len(buses), 'bus', 'buses')} {verb} ({listed(buses, 4)})" for buses, verb in changes if buses]


def _lines(opened: list[Ends], closed: list[Ends], buses: tuple[str, ...], outcomes: list[str]) -> Finding:
    told = [
        f"{'line' if len(lines) == 1 else 'lines'} {listed([line_name(*ends) for ends in lines])} {verb}"
        for lines, verb in ((opened, "opened"), (closed, "closed"))
        if lines
    ]
    summary = _sentence([f"{' and '.join(told)}: {', and '.join(outcomes)}"])
    return Finding(kind="topology_change", summary=summary, opened=tuple(opened), closed=tuple(closed), buses=buses)


def _sentence(clauses: list[str]) -> str:
    text = ", and ".join(clauses)
    return f"{text[:1].upper()}{text[1:]}."


def _ohms(line: Line) -> str:
    parts = [f"{unit}{value:.4g}" for unit, value in (("", line.r_ohm), ("j", line.x_ohm)) if value is not None]
    return f"{' + '.join(parts) or '?'} Ω"
