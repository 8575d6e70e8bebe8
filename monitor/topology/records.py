"""What the records of meters add to a model: labels, places, and the names of transformers and phases."""

from collections.abc import Collection, Sequence

from msgspec import structs

from monitor.core.model import Assignment, Bus, Model
from monitor.core.options import MeterRecord
from monitor.core.reading import PHASES
from monitor.core.wording import counted, listed

UNHEARD, UNRECORDED = "No readings come from", "The records lack"


def letters(model: Model, records: Sequence[MeterRecord]) -> dict[str, int]:
    """The phase that each meter is believed to be on, which gives the phases their letters."""
    believed = [(bus.id, bus.phase) for bus in model.buses] + [(record.bus, record.phase) for record in records]
    return {name: PHASES.index(phase) for name, phase in believed if phase}


def with_guessed_phases(buses: Sequence[Bus], guessed: Collection[str]) -> tuple[Bus, ...]:
    return tuple(structs.replace(bus, assignment=Assignment() if bus.id in guessed else None) for bus in buses)


def guessed_phases(model: Model) -> set[str]:
    return {bus.id for bus in model.buses if bus.assignment and not bus.assignment.phase_certain}


def with_records(model: Model, records: Sequence[MeterRecord]) -> Model:
    """A grid that is not divided into transformers has those of the records, and their phase in place of a guess."""
    if not records or not model.lines:
        return model
    by_bus, divided = {record.bus: record for record in records}, "transformers" in model.diagnostics
    metered = dict.fromkeys(bus.id for bus in model.buses if not bus.hidden and bus.id != model.root)
    warnings = [text for text in model.warnings if not text.startswith((UNHEARD, UNRECORDED)) or "records" not in text]
    if unheard := [bus for bus in by_bus if bus not in metered and bus != model.root]:
        warnings.append(f"{UNHEARD} {counted(len(unheard), 'meter', 'meters')} of the records: {listed(unheard)}.")
    if unrecorded := [bus for bus in metered if bus not in by_bus]:
        warnings.append(f"{UNRECORDED} {counted(len(unrecorded), 'meter', 'meters')}: {listed(unrecorded)}.")
    buses = (_described(bus, by_bus.get(bus.id), divided=divided) for bus in model.buses)
    return structs.replace(model, buses=tuple(buses), warnings=tuple(warnings))


def _described(bus: Bus, record: MeterRecord | None, *, divided: bool) -> Bus:
    if bus.hidden or not record:
        return bus
    bus = structs.replace(bus, label=record.label, latitude=record.latitude, longitude=record.longitude)
    if divided:
        return bus
    phase = record.phase if bus.assignment and record.phase else bus.phase
    return structs.replace(bus, transformer=record.transformer, phase=phase)
