"""Models and events as plain text for an engineer. It carries no colour and no markup."""

from collections import Counter
from collections.abc import Iterator, Sequence
from math import floor, isfinite, log10

from rich.cells import cell_len

from monitor.core.event import Event, Evidence
from monitor.core.model import Bus, Line, Model
from monitor.core.wording import counted, listed
from monitor.formats.area import Transformer, transformers_of, unplaced
from monitor.formats.outline import Row, outline

ERROR_DIGITS = 2
"""Significant digits of an error bar; the value is rounded to the same place."""
BARE_DIGITS = 4
"""Significant digits of a value with no error bar."""
SHOWN_ALTERNATIVES = 3
MAX_LOG10_ODDS = 6
"""Powers of ten. Odds beyond them only say that the next explanation does not fit."""
MAX_DECIMALS = 9
"""A nano-ohm. Only noise-free data give finer error bars, and those show as this."""
MAX_AREA_TREE_BUSES = 300
"""A few screens. A larger area is read by its transformers, without the tree."""
SHOWN_METERS = 8


def printable(text: str) -> str:
    r"""The text on one line, with whatever a terminal would obey spelled out.

    >>> print(printable("Süd\x1b[2J\n"))
    Süd\x1b[2J\n
    """
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def event_text(event: Event) -> str:
    """When, how far the incident has come, and what happened. Each alternative has a line of its own below."""
    since = f" (since {event.onset})" if event.onset != event.time and event.kind != "model_ready" else ""
    head = f"{event.time}  {event.state:<8}  "
    if event.state != "located" or not event.evidence:
        return printable(f"{head}{event.summary}{since}")
    others = [f"or: {other.summary}" for other in event.evidence.alternatives]
    if len(others) > SHOWN_ALTERNATIVES:
        others[SHOWN_ALTERNATIVES:] = [f"or {len(others) - SHOWN_ALTERNATIVES} more"]
    lines = [f"{head}{event.summary} {_odds(event.evidence)}{since}", *(" " * len(head) + other for other in others)]
    return "\n".join(map(printable, lines))


def _odds(evidence: Evidence) -> str:
    if evidence.log10_odds >= MAX_LOG10_ODDS:
        return f"Odds over {10**MAX_LOG10_ODDS:,} to 1."
    return f"Odds {float(f'{10**evidence.log10_odds:.2g}'):,g} to 1."


def model_text(model: Model, *, tree: bool = True) -> str:
    """The status, an area's transformers, the tree from the root with each line's ohms, and the warnings."""
    until = f" up to {model.time}" if model.time else ""
    counts = f"{counted(len(model.buses), 'bus', 'buses')}, {counted(len(model.lines), 'line', 'lines')}"
    proposed = f", proposed by {model.proposer}" if model.proposer else ""
    heading = [
        f"{model.grid}: {model.status}" + (f", {counts}" if model.lines else ""),
        f"From {counted(model.snapshots, 'snapshot', 'snapshots')}{until}, method {model.method}{proposed}",
    ]
    warnings = [f"Warning: {warning}" for warning in model.warnings]
    transformers = transformers_of(model)
    large = len(transformers) > 1 and len(model.buses) > MAX_AREA_TREE_BUSES
    sections = [
        [*heading, *_assignments(model, len(transformers))],
        _transformer_table(transformers)
        if tree and transformers and (len(transformers) > 1 or not model.lines)
        else [],
        _tree(model) if tree and model.lines and not large else [],
        ["`gridmon export --format meters` lists every meter, and `--format csv` every line."] * (tree and large),
        warnings,
    ]
    return "\n\n".join("\n".join(map(printable, section)) for section in sections if section)


def summary_text(models: Sequence[tuple[str, Model | None]]) -> str:
    """A row for each named grid, and how many have each status. None stands for a recording that gave no model."""
    table: list[tuple[str, ...]] = [("Grid", "Status", "Snapshots", "Meters", "Lines", "Certain", "Warning")]
    for grid, model in models:
        if model is None:
            table.append((printable(grid), "failed", *[""] * 5))
            continue
        meters, certain = sum(not bus.hidden for bus in model.buses), sum(line.certain for line in model.lines)
        counts = (f"{count:,}" for count in (model.snapshots, meters, len(model.lines), certain))
        more = f" (and {len(model.warnings) - 1} more)" if len(model.warnings) > 1 else ""
        table.append((printable(grid), model.status, *counts, printable("".join(model.warnings[:1])) + more))
    statuses = Counter(row[1] for row in table[1:])
    totals = ", ".join(f"{count:,} {status}" for status, count in statuses.most_common())
    return "\n".join([*aligned(table), "", f"{counted(len(models), 'recording', 'recordings')}: {totals}"])


def ohms(value: float | None, std: float | None) -> tuple[str, str]:
    """A value and its error bar, to the digits that the bar supports.

    >>> ohms(0.0922137, 0.0000234), ohms(0.0922137, None), ohms(None, None)
    (('0.092214', '± 0.000023'), ('0.09221', ''), ('?', ''))
    """
    if value is None or not isfinite(value):
        return "?", ""
    if std is None or not isfinite(std):
        return f"{value:z.{_decimals(value or 1, BARE_DIGITS)}f}", ""
    std = max(std, 10**-MAX_DECIMALS)
    decimals = _decimals(std, ERROR_DIGITS)
    return f"{value:z.{decimals}f}", f"± {std:.{decimals}f}"


def _decimals(value: float, digits: int) -> int:
    return min(max(0, digits - 1 - floor(log10(abs(value)))), MAX_DECIMALS)


def _assignments(model: Model, transformers: int) -> Iterator[str]:
    """How the meters divide, and how much of that is in doubt."""
    if not transformers:
        return
    meters = [bus for bus in model.buses if not bus.hidden]
    phases = Counter(bus.phase for bus in meters if bus.phase)
    spread = listed([f"{phases[phase]:,} on phase {phase}" for phase in sorted(phases)])
    whole = f"{counted(len(meters), 'meter', 'meters')} on {counted(transformers, 'transformer', 'transformers')}"
    yield f"{whole}; {spread}" if spread else whole
    doubts = Counter(doubt for bus in meters for doubt in _doubts(bus))
    if doubts:
        each = [f"the {doubt} of {counted(count, 'meter', 'meters')}" for doubt, count in sorted(doubts.items())]
        yield f"Uncertain: {listed(each)}"
    if loose := unplaced(model):
        yield f"On no transformer: {listed(loose)}"


def _doubts(bus: Bus) -> Iterator[str]:
    if bus.assignment and bus.phase and not bus.assignment.phase_certain:
        yield "phase"
    if bus.assignment and bus.transformer and not bus.assignment.transformer_certain:
        yield "transformer"


def _transformer_table(transformers: list[Transformer]) -> list[str]:
    measured = any(line and line.r_ohm is not None for _, _, line in transformers)
    doubted = any(any(_doubts(bus)) for one in transformers for bus in one.meters)
    ohm_heads = ("r (Ω)", "", "x (Ω)", "") if measured else ()
    table = [("Transformer", "Phases", *ohm_heads, "Meters", "Names" + " (? is uncertain)" * doubted)]
    for name, meters, line in transformers:
        phases = "".join(sorted({bus.phase for bus in meters if bus.phase}))
        # The uncertain ones come first, so that a long list does not hide them.
        marked = sorted(((not any(_doubts(bus)), bus.id) for bus in meters), key=lambda meter: meter[0])
        names = listed([bus + "?" * (not sure) for sure, bus in marked], SHOWN_METERS)
        table.append(
            (printable(name), phases, *_impedance(line)[: len(ohm_heads)], f"{len(meters):,}", printable(names))
        )
    return aligned(table)


def _tree(model: Model) -> list[str]:
    buses = {bus.id: bus for bus in model.buses}
    several_levels = len({_level(bus) for bus in model.buses}) > 1
    coupled = any(line.r_mutual_ohm is not None or line.x_mutual_ohm is not None for line in model.lines)
    mutual_heads = ("Mutual r", "Mutual x") if coupled else ("", "")
    heads: tuple[str, ...] = ("Bus", "From", "Level" * several_levels, "r (Ω)", "", "x (Ω)", "", *mutual_heads, "")
    table = [heads]
    for row in outline(model):
        bus = buses.get(row.bus, Bus(row.bus))
        symbol = "↺" if row.closes_loop else "○" if bus.hidden else "●"
        place = f"{row.indent}{symbol} {printable(bus.id)}", printable(row.parent), _level(bus) * several_levels
        table.append((*place, *_impedance(row.line), ", ".join(_notes(row, bus, model.root))))
    return aligned(table)


def _level(bus: Bus) -> str:
    """The voltage of a bus's level, and its phase shift if it has one.

    >>> _level(Bus("a", level_v=11550.0, shift_deg=0)), _level(Bus("b", level_v=231.4, shift_deg=-30))
    ('11.55 kV', '231.4 V ∠-30°')
    """
    if bus.level_v is None:
        return ""
    volts = f"{bus.level_v / 1000:g} kV" if bus.level_v >= 1000 else f"{bus.level_v:g} V"
    return f"{volts} ∠{bus.shift_deg:g}°" if bus.shift_deg else volts


def _impedance(line: Line | None) -> tuple[str, ...]:
    """Resistance and reactance, each with its error bar, and then their mutual values, which have none."""
    if line is None:
        return ("",) * 6
    # A mutual value is no better known than the line's own, so it shows no more digits.
    mutual = ((line.r_mutual_ohm, line.r_std_ohm), (line.x_mutual_ohm, line.x_std_ohm))
    own = *ohms(line.r_ohm, line.r_std_ohm), *ohms(line.x_ohm, line.x_std_ohm)
    return *own, *("" if value is None else ohms(value, std)[0] for value, std in mutual)


def _notes(row: Row, bus: Bus, root: str) -> Iterator[str]:
    if row.line is None:
        yield "root" if bus.id == root else "not connected to the root"
    if row.closes_loop:
        yield "closes a loop"
    elif bus.hidden:
        yield "hidden"
    if bus.phase and not row.closes_loop:
        yield f"phase {bus.phase}"
    if row.line and not row.line.certain:
        yield "uncertain"
    if not row.closes_loop:
        yield from (f"{doubt} in doubt" for doubt in _doubts(bus))
        if bus.label:
            yield printable(bus.label)


def aligned(table: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join(
            cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True) if width
        ).rstrip()
        for row in table
    ]
