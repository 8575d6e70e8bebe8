"""Where a utility's records disagree with a model."""

from collections.abc import Iterator, Mapping, Sequence
from math import hypot
from unicodedata import normalize

from msgspec.structs import replace
from scipy.cluster.hierarchy import DisjointSet

from monitor.core.errors import InputError
from monitor.core.model import Bus, Line, Model
from monitor.core.wording import counted, line_name, listed
from monitor.formats.area import unplaced
from monitor.formats.compare.findings import Comparison, Discrepancy, MeterComparison
from monitor.formats.compare.matching import DEVIATIONS, Match, Node, matches, reduced
from monitor.formats.compare.meters import compare_meters, corrections
from monitor.formats.records import Records
from monitor.formats.text import ohms


def compare(model: Model, records: Records, *, tolerance_percent: float) -> Comparison | MeterComparison:
    """Of the meters alone, unless both sides say something of lines."""
    recorded, switches = _respelled(records.model, records.switches, model)
    if model.lines and records.of_lines:
        return _compare_grids(model, recorded, switches, tolerance_percent)
    return compare_meters(model, recorded, tolerance_percent=tolerance_percent)


def _compare_grids(model: Model, records: Model, switches: Sequence[Line], tolerance_percent: float) -> Comparison:
    """`switches` are further lines of the records, which may be open or closed."""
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
    if loose := sorted(meters & {*unplaced(model), *unplaced(records)}):
        whose = counted(len(loose), "meter", "meters")
        notes.append(f"No lines are compared for {whose} that could not be placed: {listed(loose)}.")
        meters -= set(loose)
    buses = {bus.id: bus for bus in model.buses}
    hidden_levels = {bus.level_v for bus in model.buses if bus.hidden}
    records = replace(records, lines=(*records.lines, *_closed(switches, model, records, meters, notes)))
    lines_matched = 0
    for group in filter(None, _groups(model, meters, notes)):
        top = Node(model.root if model.root in group else min(group))
        for match in matches(reduced(model, group, "model"), reduced(records, group, "records"), top):
            lines_matched += bool(match.learned and match.recorded)
            for finding, certain in _discrepancies(match, buses, hidden_levels, tolerance_percent, notes):
                (differences if certain else uncertain).append(finding)
    # A three-phase meter lends its letters. Without one they may only say which meters share a phase.
    anchored = any(not (bus.hidden or bus.phase or bus.assignment) for bus in model.buses)
    certain_meters, uncertain_meters = corrections(model, records, notes, keep_letters=anchored)
    return Comparison(
        grid=model.grid,
        tolerance_percent=tolerance_percent,
        lines_matched=lines_matched,
        differences=sorted([*differences, *certain_meters], key=lambda finding: finding.kind),
        uncertain=[*uncertain, *uncertain_meters],
        notes=notes,
    )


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
        if frozenset((line.from_bus, line.to_bus)) not in learned and not meters >= {line.from_bus, line.to_bus}:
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


def _discrepancies(
    match: Match, learned_buses: Mapping[str, Bus], hidden_levels: set[float | None], percent: float, notes: list[str]
) -> Iterator[tuple[Discrepancy, bool]]:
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
        levels = {learned_buses[bus].level_v for bus in buses if bus in learned_buses}
        levels |= hidden_levels if match.ends[0].owner else set()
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
