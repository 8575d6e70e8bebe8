"""Where a utility's records disagree with a model."""

from collections.abc import Iterator, Sequence
from itertools import permutations
from math import hypot
from typing import Literal
from unicodedata import normalize

from msgspec import Struct
from msgspec.structs import replace
from scipy.cluster.hierarchy import DisjointSet

from monitor.core.errors import InputError
from monitor.core.model import Line, Model
from monitor.core.reading import PHASES
from monitor.core.wording import counted, line_name, listed
from monitor.formats.compare.matching import DEVIATIONS, Match, Node, matches, reduced
from monitor.formats.text import ohms, printable


class Discrepancy(Struct, frozen=True):
    """What each side says of one line or meter. `field` is `connected`, `present`, `phase`, `r_ohm` or `x_ohm`."""

    kind: Literal["connection", "phase", "impedance"]
    buses: tuple[str, ...]
    field: str
    model: bool | str | float
    records: bool | str | float
    summary: str
    std_ohm: float | None = None


class Comparison(Struct, frozen=True, kw_only=True):
    """`uncertain` has what the data cannot settle, and `lines_matched` counts the lines that both sides have."""

    schema: int = 1
    grid: str
    tolerance_percent: float
    lines_matched: int = 0
    differences: list[Discrepancy] = []
    uncertain: list[Discrepancy] = []
    notes: list[str] = []


def compare(model: Model, records: Model, switches: Sequence[Line] = (), *, tolerance_percent: float) -> Comparison:
    """`switches` are further lines of the records, which may be open or closed."""
    records, switches = _respelled(records, switches, model)
    metered = [bus.id for bus in model.buses if not bus.hidden]
    meters = set(metered) & {bus.id for bus in records.buses if not bus.hidden}
    if len(meters) < 2:
        raise InputError(f"the records name fewer than two of the model's meters, which are {listed(metered)}")
    differences = [
        Discrepancy("connection", (name,), "present", True, False, f"Meter {name} is not in the records.")
        for name in metered
        if name not in meters
    ]
    uncertain: list[Discrepancy] = []
    notes: list[str] = []
    records = replace(records, lines=(*records.lines, *_closed(switches, model, records, meters, notes)))
    lines_matched = 0
    for group in _groups(model, meters, notes):
        top = Node(model.root if model.root in group else min(group))
        for match in matches(reduced(model, group, "model"), reduced(records, group, "records"), top):
            lines_matched += bool(match.learned and match.recorded)
            for finding, certain in _discrepancies(match, model, tolerance_percent, notes):
                (differences if certain else uncertain).append(finding)
    differences += _phases(model, records, notes)
    return Comparison(
        grid=model.grid,
        tolerance_percent=tolerance_percent,
        lines_matched=lines_matched,
        differences=sorted(differences, key=lambda finding: finding.kind),
        uncertain=uncertain,
        notes=notes,
    )


def comparison_text(result: Comparison) -> str:
    """The verdict, then a sentence for each finding."""
    lines = [
        f"{result.grid}: {counted(len(result.differences), 'difference', 'differences')}, "
        f"{counted(result.lines_matched, 'line', 'lines')} matched",
        f"Impedances may differ by {DEVIATIONS:g} standard deviations plus {result.tolerance_percent:g} %.",
    ]
    sections = {
        f"Wrong {kind}s": [finding.summary for finding in result.differences if finding.kind == kind]
        for kind in ("connection", "phase", "impedance")
    } | {"Uncertain, and not counted": [finding.summary for finding in result.uncertain], "Notes": result.notes}
    for heading, sentences in sections.items():
        if sentences:
            lines += ["", heading, *(f"  {sentence}" for sentence in sentences)]
    return "\n".join(map(printable, lines))


def _respelled(records: Model, switches: Sequence[Line], model: Model) -> tuple[Model, Sequence[Line]]:
    """The records with the model's names, where the two differ only in how Unicode composes an accent."""
    recorded = {bus.id for bus in records.buses}
    unmatched = {normalize("NFC", bus.id): bus.id for bus in model.buses if bus.id not in recorded}
    learned = {bus.id for bus in model.buses}
    names = {
        bus.id: bus.id if bus.id in learned else unmatched.pop(normalize("NFC", bus.id), bus.id)
        for bus in records.buses
    }
    closed, switches = (
        tuple(replace(line, from_bus=names[line.from_bus], to_bus=names[line.to_bus]) for line in lines)
        for lines in (records.lines, switches)
    )
    buses = tuple(replace(bus, id=names[bus.id]) for bus in records.buses)
    return replace(records, buses=buses, lines=closed), switches


def _closed(switches: Sequence[Line], model: Model, records: Model, meters: set[str], notes: list[str]) -> list[Line]:
    """Switches between meters follow the model. One at a junction is closed if a part would else be cut off."""
    learned = {frozenset((line.from_bus, line.to_bus)) for line in model.lines}
    closed = [line for line in switches if frozenset((line.from_bus, line.to_bus)) in learned]
    parts = DisjointSet([bus.id for bus in records.buses])
    for line in (*records.lines, *closed):
        parts.merge(line.from_bus, line.to_bus)
    for line in switches:
        if line not in closed and not meters >= {line.from_bus, line.to_bus}:
            needed = parts.merge(line.from_bus, line.to_bus)
            closed += [line] * needed
            name = line_name(line.from_bus, line.to_bus)
            notes.append(
                f"The switch {name} ends at an unmetered bus, and is taken as {'closed' if needed else 'open'}."
            )
    return closed


def _groups(model: Model, meters: set[str], notes: list[str]) -> list[set[str]]:
    """The meters of each tree: where nothing joins the phases, a model has a tree for each."""
    phases = {bus.id: bus.phase for bus in model.buses if bus.id in meters and bus.id != model.root}
    if not all(phases.values()) or any(line.r_mutual_ohm is not None for line in model.lines):
        return [meters]
    notes.append("No coupling joins the model's phases, so each is compared by itself.")
    found = sorted(filter(None, set(phases.values())))
    return [{name for name in meters if phases.get(name, phase) == phase} for phase in found]


def _discrepancies(match: Match, model: Model, percent: float, notes: list[str]) -> Iterator[tuple[Discrepancy, bool]]:
    """Each way in which the two sides differ on one line, and whether the data settle it."""
    buses = tuple(end.name for end in match.ends)
    name = line_name(*(end.name + " (of the model)" * (end.owner == "model") for end in match.ends))
    if not (match.learned and match.recorded):
        learned = match.learned is not None
        summary = f"Line {name} is in the " + (
            "model, but not the records." if learned else "records, but not the model."
        )
        yield Discrepancy("connection", buses, "connected", learned, not learned, summary), not match.near
        return
    sure = match.learned.certain and match.recorded.certain
    if not sure:
        summary = f"Line {name} is in both, but the data do not rule the alternatives out."
        yield Discrepancy("connection", buses, "connected", True, True, summary), False
    if match.recorded.lines > 1 and match.recorded.level_v is None:
        levels = {bus.level_v for bus in model.buses if bus.id in buses or (bus.hidden and match.ends[0].owner)}
        if len(levels | {match.learned.level_v}) > 1:
            notes.append(f"The ohms of {name} are not compared: the records do not give its parts' voltages.")
            return
    for part, ours, theirs in (("r", match.learned.r, match.recorded.r), ("x", match.learned.x, match.recorded.x)):
        if ours.ohm is None or theirs.ohm is None:
            continue
        allowed = DEVIATIONS * hypot(ours.std or 0, theirs.std or 0) + percent / 100 * abs(theirs.ohm)
        if abs(ours.ohm - theirs.ohm) > allowed:
            value = " ".join(filter(None, ohms(*ours)))
            summary = f"Line {name} has {part} = {value} Ω in the model, and {theirs.ohm:.4g} Ω in the records."
            finding = Discrepancy("impedance", buses, f"{part}_ohm", ours.ohm, theirs.ohm, summary, ours.std)
            yield finding, sure and ours.std is not None


def _phases(model: Model, records: Model, notes: list[str]) -> Iterator[Discrepancy]:
    recorded = {bus.id: bus.phase for bus in records.buses if bus.phase}
    pairs = [(bus.id, bus.phase, recorded[bus.id]) for bus in model.buses if bus.phase and bus.id in recorded]
    if not pairs and (recorded or any(bus.phase for bus in model.buses)):
        notes.append("Phases are not compared: no meter has one on both sides.")
    # A three-phase meter lends its letters. Without one they may only say which meters share a phase.
    anchored = any(not bus.hidden and not bus.phase for bus in model.buses)
    orders = [dict(zip(PHASES, order, strict=True)) for order in ([PHASES] if anchored else permutations(PHASES))]
    letters = max(orders, key=lambda order: sum(order[ours] == theirs for _, ours, theirs in pairs))
    if letters != orders[0]:
        notes.append(f"The model's phases a, b and c are taken as the records' {listed(list(letters.values()))}.")
    for name, ours, theirs in pairs:
        if letters[ours] != theirs:
            summary = f"Meter {name} is on phase {letters[ours]} in the model, and on {theirs} in the records."
            yield Discrepancy("phase", (name,), "phase", letters[ours], theirs, summary)
