"""A comparison as text for an engineer, and as a table for the records office."""

from collections.abc import Iterator, Mapping, Sequence
from operator import attrgetter

from monitor.core.wording import counted, listed
from monitor.formats.compare.findings import Comparison, Correction, MeterComparison
from monitor.formats.compare.matching import DEVIATIONS
from monitor.formats.powerflow_case import Export
from monitor.formats.spreadsheet import csv_text
from monitor.formats.text import aligned, printable

SHOWN_UNCERTAIN = 1_000
"""An area that was learned from voltages alone may have tens of thousands of uncertain lines."""
_UNCERTAIN = "Uncertain, and not counted"
_OF_A_LINE = ("field", "records", "model", "std_ohm", "summary")
_OF_A_METER = ("label", "field", "records", "model", "log10_odds", "neighbour", "correlation", "latitude", "longitude")


def comparison_text(result: Comparison | MeterComparison) -> str:
    """The verdict, then a sentence or a row for each finding."""
    more = len(result.uncertain) - SHOWN_UNCERTAIN
    rest = [f"and {more:,} more, which --format json lists"] * (more > 0)
    if isinstance(result, MeterComparison):
        corrections = counted(len(result.differences), "correction", "corrections")
        heading = [f"{result.grid}: {corrections}, {counted(result.meters_matched, 'meter', 'meters')} matched"]
        sections = {
            "Corrections, surest first": _table(result.differences),
            _UNCERTAIN: _table(result.uncertain[:SHOWN_UNCERTAIN]) + rest,
            "Not compared": list(_unmatched(result)),
        }
    else:
        heading = [
            f"{result.grid}: {counted(len(result.differences), 'difference', 'differences')}, "
            f"{counted(result.lines_matched, 'line', 'lines')} matched",
            f"Impedances may differ by {DEVIATIONS:g} standard deviations plus {result.tolerance_percent:g} %.",
        ]
        sections = {
            f"Wrong {kind}s": [finding.summary for finding in result.differences if finding.kind == kind]
            for kind in ("connection", "phase", "transformer", "impedance")
        } | {_UNCERTAIN: [finding.summary for finding in result.uncertain[:SHOWN_UNCERTAIN]] + rest}
    return "\n".join(map(printable, [*heading, *_indented(sections | {"Notes": result.notes})]))


def comparison_table(result: Comparison | MeterComparison) -> Export:
    """A row for each certain difference. All else is in the notes, so that no row needs a second thought."""
    notes = list(result.notes)
    if result.uncertain:
        doubted = counted(len(result.uncertain), "uncertain difference is", "uncertain differences are")
        notes.append(f"{doubted} left out; --format text and json list them.")
    if isinstance(result, MeterComparison):
        columns = (*_OF_A_METER, "summary")
        rows = [(*one.buses, *attrgetter(*columns)(one)) for one in result.differences]
        return Export(csv_text(("bus", *columns), rows), (*notes, *_unmatched(result)))
    rows = [(*(*one.buses, None)[:2], *attrgetter(*_OF_A_LINE)(one)) for one in result.differences]
    return Export(csv_text(("bus", "other_bus", *_OF_A_LINE), rows), tuple(notes))


def _indented(sections: Mapping[str, Sequence[str]]) -> Iterator[str]:
    for heading, lines in sections.items():
        if lines:
            yield from ("", heading, *(f"  {line}" for line in lines))


def _table(corrections: Sequence[Correction]) -> list[str]:
    rows = [
        (
            *one.buses,
            one.label or "",
            one.kind,
            str(one.records),
            str(one.model),
            "" if one.log10_odds is None else f"{one.log10_odds:.1f}",
            one.neighbour or "",
            "" if one.correlation is None else f"{one.correlation:.3f}",
        )
        for one in corrections
    ]
    if not rows:
        return []
    names = ("Meter", "Label", "Of", "Records", "Model", "Odds (log10)", "Most like", "Correlation")
    heads = [name * any(cells) for name, cells in zip(names, zip(*rows, strict=True), strict=True)]
    return aligned([heads, *([printable(cell) for cell in row] for row in rows)])


def _unmatched(result: MeterComparison) -> Iterator[str]:
    for names, lacks in ((result.not_in_records, "The records lack"), (result.not_in_model, "The model lacks")):
        if names:
            yield f"{lacks} {counted(len(names), 'meter', 'meters')}: {listed(names)}."
