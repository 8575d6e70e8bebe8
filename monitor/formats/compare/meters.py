"""Where the records have a meter on another phase or transformer than a model has."""

from collections.abc import Iterator
from math import inf
from typing import Literal, NamedTuple

from monitor.core.errors import InputError
from monitor.core.model import Assignment, Bus, Model
from monitor.core.wording import counted, listed, unused
from monitor.formats.compare.findings import Correction, MeterComparison
from monitor.formats.compare.naming import phase_letters, transformer_names

Kind = Literal["phase", "transformer"]
KINDS: tuple[Kind, ...] = ("phase", "transformer")

_AS_STATED = Assignment(phase_certain=True, transformer_certain=True)
"""Of a meter that has no assignment: a record, or one in a model that states no doubt."""


class Meter(NamedTuple):
    """One meter, as each side has it."""

    learned: Bus
    recorded: Bus

    def values(self, kind: Kind) -> tuple[str, str]:
        """Each side's phase or transformer, or empty text where it has none."""
        return getattr(self.learned, kind) or "", getattr(self.recorded, kind) or ""


def shared_meters(model: Model, records: Model) -> list[Meter]:
    """In the model's order."""
    recorded = {bus.id: bus for bus in records.buses if not bus.hidden}
    return [Meter(bus, recorded[bus.id]) for bus in model.buses if not bus.hidden and bus.id in recorded]


def compare_meters(model: Model, records: Model, *, tolerance_percent: float) -> MeterComparison:
    """Lines are not looked at. Raises InputError if nothing can be compared, which must not pass for agreement."""
    meters = shared_meters(model, records)
    ours, theirs = ([bus.id for bus in side.buses if not bus.hidden] for side in (model, records))
    if not meters:
        raise InputError(f"the records name none of the model's meters: {listed(theirs, 3)}, against {listed(ours, 3)}")
    if not any(all(meter.values(kind)) for meter in meters for kind in KINDS):
        advice = "; learn it with --meters" * (not any(bus.assignment for bus in model.buses))
        raise InputError(f"no meter has a phase or a transformer both in the records and in the model{advice}")
    notes: list[str] = []
    differences, uncertain = corrections(model, records, notes)
    notes += _gaps(meters)
    shared = {meter.learned.id for meter in meters}
    return MeterComparison(
        grid=model.grid,
        tolerance_percent=tolerance_percent,
        meters_matched=len(meters),
        differences=differences,
        uncertain=uncertain,
        not_in_records=[name for name in ours if name not in shared],
        not_in_model=[name for name in theirs if name not in shared],
        notes=notes,
    )


def corrections(
    model: Model, records: Model, notes: list[str], *, keep_letters: bool = False
) -> tuple[list[Correction], list[Correction]]:
    """The certain ones and the others, each surest first."""
    meters = shared_meters(model, records)
    found = [*_phases(meters, notes, keep_letters=keep_letters), *_transformers(meters, records, notes)]
    found.sort(key=lambda one: inf if one[0].log10_odds is None else -one[0].log10_odds)
    return [one for one, certain in found if certain], [one for one, certain in found if not certain]


def _compared(meters: list[Meter], kind: Kind, notes: list[str]) -> list[Meter]:
    compared = [meter for meter in meters if all(meter.values(kind))]
    if not compared and any(any(meter.values(kind)) for meter in meters):
        notes.append(f"{kind.title()}s are not compared: no meter has one on both sides.")
    return compared


def _phases(meters: list[Meter], notes: list[str], *, keep_letters: bool) -> Iterator[tuple[Correction, bool]]:
    meters = _compared(meters, "phase", notes)
    letters = phase_letters([] if keep_letters else [meter.values("phase") for meter in meters])
    if list(letters) != list(letters.values()):
        notes.append(f"The model's phases a, b and c are taken as the records' {listed(list(letters.values()))}.")
    for meter in meters:
        ours, theirs = meter.values("phase")
        if letters[ours] != theirs:
            yield _correction(meter, "phase", letters[ours])


def _transformers(meters: list[Meter], records: Model, notes: list[str]) -> Iterator[tuple[Correction, bool]]:
    meters = _compared(meters, "transformer", notes)
    recorded = {bus.transformer for bus in records.buses if bus.transformer}
    names, tied = transformer_names([meter.values("transformer") for meter in meters], recorded)
    if renamed := sum(ours != theirs for ours, theirs in names.items()):
        whose = counted(renamed, "transformer of the model takes", "transformers of the model take")
        notes.append(f"{whose} the name that the records give to most of the meters there.")
    for meter in meters:
        ours, theirs = meter.values("transformer")
        if (name := names.get(ours) or unused(ours, recorded)) != theirs:
            correction, certain = _correction(meter, "transformer", name, on_record=ours in names)
            yield correction, certain and ours not in tied


def _correction(meter: Meter, kind: Kind, value: str, *, on_record: bool = True) -> tuple[Correction, bool]:
    """Between two models, it is as sure as the less sure of them."""
    learned, recorded = meter
    assignments = [bus.assignment or _AS_STATED for bus in meter]
    odds = [odds for one in assignments if (odds := getattr(one, f"{kind}_log10_odds")) is not None]
    theirs, unknown = meter.values(kind)[1], "" if on_record else f" The records have no name for {value}."
    placed = learned if recorded.latitude is None else recorded
    correction = Correction(
        kind,
        (learned.id,),
        kind,
        value,
        theirs,
        f"Meter {learned.id} is on {kind} {value} in the model, and on {theirs} in the records.{unknown}",
        log10_odds=min(odds, default=None),
        neighbour=assignments[0].neighbour,
        correlation=assignments[0].correlation,
        label=recorded.label or learned.label,
        latitude=placed.latitude,
        longitude=placed.longitude,
    )
    return correction, all(getattr(one, f"{kind}_certain") for one in assignments)


def _gaps(meters: list[Meter]) -> Iterator[str]:
    """The meters that one side leaves blank, in a column that was compared for others."""
    for kind in KINDS:
        if any(all(meter.values(kind)) for meter in meters):
            for side, subject in enumerate(("The model has", "The records have")):
                lacking = [
                    one.learned.id for one in meters if one.values(kind)[1 - side] and not one.values(kind)[side]
                ]
                if lacking:
                    yield f"{subject} no {kind} for {counted(len(lacking), 'meter', 'meters')}: {listed(lacking)}."
