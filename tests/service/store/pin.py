"""`python -m tests.service.store.pin` writes sample state directories in the present format, and its schema."""

import json
import shutil
from collections.abc import Iterable
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from unittest import mock
from zoneinfo import ZoneInfo

import msgspec

from monitor.core.options import KnownLine, Options
from monitor.core.reading import Snapshot
from monitor.ingest.mapping import FieldMap, Label, Quantity
from monitor.service.config.settings import GridConfig
from monitor.service.config.sources import SourceConfig
from monitor.stored import VERSION, schema
from simulators import Homes, ImpedanceChange, Pmus, ReversedCurrent, Scenario, Silence, SmartMeters, area, low_voltage
from simulators.output.publisher import _messages
from tests.service.store.bench import AMID, SETTINGS, THERE, bench, scenario
from tests.support import streets

FORMATS = Path(__file__).parent / "formats"
MAPPING = FieldMap(quantities=(Quantity("p_kw", "in", minus="out", scale=2.0),), time="ts", phase=Label(value="a"))
CONFIGURED = GridConfig(
    options=Options(root="0", known=(KnownLine("0", "1", state="switch"),), capacitors=("2",)),
    period_s=900.0,
    lateness_s=1000.0,
    zone=ZoneInfo("Europe/Amsterdam"),
    sources=(SourceConfig("tele/{bus}/SENSOR", MAPPING, zone=ZoneInfo("UTC")),),
)


@dataclass
class Sample:
    """A checkpoint after `saved` snapshots. Then either a clean stop, or a kill some snapshots later."""

    scenario: Iterable[Snapshot]
    saved: int
    killed_after: int = 0
    settings: GridConfig = field(default_factory=lambda: SETTINGS)
    stalled: bool = False
    """Whether no job ever came back."""
    first_version: int = 1
    on_rows: bool = False

    @cached_property
    def messages(self):
        return [_messages("north", snapshot, per_device=True) for snapshot in self.scenario]

    @contextmanager
    def opened(self, folder):
        """With `on_rows`, a grid that is new is learned as in format 1. One that is stored needs no such help."""
        with ExitStack() as stack:
            if self.on_rows and not (folder and folder.exists()):
                stack.enter_context(mock.patch("monitor.engine.tracker.learns_from_readings", return_value=False))
            yield stack.enter_context(bench(folder, self.settings, lambda: self.messages))


def pmus(count, *episodes):
    return replace(scenario(), snapshots=count, script={}, episodes=episodes, devices=Pmus(noise=1e-5))


def meters(count, **devices):
    feeder = low_voltage(5, three_phase=True)
    devices = SmartMeters(named_phases=True, **devices)
    return Scenario(feeder, snapshots=count, period_s=900, loads=Homes(), devices=devices)


class FaultyStreet:
    """Half of its homes are metered. One is bypassed for a time, and another reads its current backwards."""

    def __iter__(self):
        return iter(streets.scaled(streets.repaired("bypass", 4.3, days=8, day=2.3), {"h9"}, 3.6, 5, power=-1))


class SmallArea:
    """A few transformers with their records."""

    scenario = area(16, 3.8, 2)

    def __iter__(self):
        return self.scenario.snapshots()


RECORDS = tuple(replace(one, transformer=one.transformer.lower()) for one in SmallArea.scenario.records())
AREA = GridConfig(options=Options(phases=3, meters=RECORDS))
FAULTS = ReversedCurrent("3", start=100, stop=140), Silence("5", start=105, stop=150)
SAMPLES = {
    "learning": Sample(pmus(80), 3),
    "reconstructing": Sample(pmus(80), 60, stalled=True),
    "locating": Sample(replace(scenario(), snapshots=THERE + 40, script={THERE: scenario().script[THERE]}), AMID, 2),
    "settling": Sample(scenario(), THERE + 4, 10),
    "faults": Sample(pmus(170, *FAULTS), 130, settings=CONFIGURED),
    "drifting": Sample(pmus(1200, ImpedanceChange(("1", "2"), r=1.12, start=100, ramp=300)), 450, 5),
    "relearning": Sample(meters(400, joins={"h2": 250}), 270, settings=GridConfig(), on_rows=True),
    "readings": Sample(FaultyStreet(), 432, 3, GridConfig(options=Options(root="sub", phases=3)), first_version=2),
    "area": Sample(SmallArea(), 330, 3, AREA, first_version=2),
}


def report_of(run):
    """What a user can see of the grid, as JSON."""
    seen = run.pipeline.report()._replace(lag_s=0)._asdict()
    return json.loads(msgspec.json.encode(seen, enc_hook=lambda value: value.item()))


def fields_of(kind, found):
    """Each struct that a checkpoint may hold, with the names of its fields as they are stored."""
    if isinstance(kind, msgspec.inspect.StructType):
        found[kind.cls.__name__] = sorted(one.encode_name for one in kind.fields)
    for inner in (*getattr(kind, "fields", ()), *getattr(kind, "types", ()), *getattr(kind, "item_types", ())):
        fields_of(getattr(inner, "type", inner), found)
    for inner in filter(None, (getattr(kind, name, None) for name in ("item_type", "value_type"))):
        fields_of(inner, found)
    return found


def stored_fields():
    return fields_of(msgspec.inspect.type_info(tuple[schema.Checkpoint, schema.Grid]), {})


def pin(folder):
    shutil.rmtree(folder, ignore_errors=True)
    for name, sample in SAMPLES.items():
        with sample.opened(folder / name) as run:
            run.workers.stalled = sample.stalled
            run.feed(0, sample.saved)
            run.checkpoint()
            run.checkpoint()
            reports = [report_of(run)]
            run.feed(sample.saved, sample.saved + sample.killed_after)
            reports.append(report_of(run))
        for unneeded in (*folder.glob("*/lock"), *folder.glob("*/checkpoints/*.previous")):
            unneeded.unlink()
        (folder / f"{name}.json").write_text(json.dumps(dict(zip(("saved", "stopped"), reports, strict=True))) + "\n")


if __name__ == "__main__":
    pin(FORMATS / str(VERSION))
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(fields)}" for name, fields in sorted(stored_fields().items()))
    (FORMATS / str(VERSION) / "schema.json").write_text(f"{{\n{lines}\n}}\n")
