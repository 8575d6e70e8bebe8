"""The classes that a checkpoint may hold, under names that stay when a class is renamed or moved."""

import dataclasses
import dis
from collections.abc import Callable
from functools import cache
from typing import Any

from monitor.detect.alarm import Alarm
from monitor.detect.clocks import Clocks
from monitor.detect.controls import Controls
from monitor.detect.devices import Devices, Faulty
from monitor.detect.drift import Creep, Drift
from monitor.detect.follower import Follower
from monitor.detect.forecast import Checked, Forecast
from monitor.detect.gauge import Gauge
from monitor.detect.incident import Finding, Incident, Logbook
from monitor.detect.inquiry import Inquiry
from monitor.detect.roster import Roster
from monitor.detect.screening import Screening
from monitor.detect.staleness import Staleness
from monitor.detect.supply import Supply
from monitor.detect.watch import Watch
from monitor.estimate.covariance import Fill, Moments, RollingCovariance
from monitor.estimate.guesser import Guesser
from monitor.estimate.inheritance import Inheritance
from monitor.estimate.layout import Layout
from monitor.estimate.noise import Noise
from monitor.estimate.regression import Regression
from monitor.estimate.rls import Belief
from monitor.estimate.screen import Mended, Sample
from monitor.estimate.window import Window
from monitor.grid.event import Alternative, Event, Evidence, Impedance
from monitor.grid.model import Bus, Line, Model
from monitor.grid.options import KnownLine, Options, Tuning
from monitor.grid.reading import Channel, Reading, Snapshot
from monitor.ingest.align import Aligner, Held
from monitor.ingest.localtime import LocalTime
from monitor.ingest.offsets import Offsets
from monitor.ingest.timeline import Slot, Timeline
from monitor.reconstruct.backlog import Backlog
from monitor.reconstruct.circuit import Circuit
from monitor.reconstruct.job import Job
from monitor.reconstruct.learned import Learned, Spare
from monitor.reconstruct.planner import Request
from monitor.reconstruct.reconstruction import Outcome
from monitor.service.history import History
from monitor.service.store.folder import VERSION
from monitor.service.store.saved import Saved
from monitor.tracker import Tracker

__all__ = ["CLASSES", "MIGRATIONS", "VERSION", "fields_of"]

CLASSES: dict[str, type] = {
    "Alarm": Alarm,
    "Aligner": Aligner,
    "Alternative": Alternative,
    "Backlog": Backlog,
    "Belief": Belief,
    "Bus": Bus,
    "Channel": Channel,
    "Checked": Checked,
    "Circuit": Circuit,
    "Clocks": Clocks,
    "Controls": Controls,
    "Creep": Creep,
    "Devices": Devices,
    "Drift": Drift,
    "Event": Event,
    "Evidence": Evidence,
    "Faulty": Faulty,
    "Fill": Fill,
    "Finding": Finding,
    "Follower": Follower,
    "Forecast": Forecast,
    "Gauge": Gauge,
    "Guesser": Guesser,
    "Held": Held,
    "History": History,
    "Impedance": Impedance,
    "Incident": Incident,
    "Inheritance": Inheritance,
    "Inquiry": Inquiry,
    "Job": Job,
    "KnownLine": KnownLine,
    "Layout": Layout,
    "Learned": Learned,
    "Line": Line,
    "LocalTime": LocalTime,
    "Logbook": Logbook,
    "Mended": Mended,
    "Model": Model,
    "Moments": Moments,
    "Noise": Noise,
    "Offsets": Offsets,
    "Options": Options,
    "Outcome": Outcome,
    "Reading": Reading,
    "Regression": Regression,
    "Request": Request,
    "RollingCovariance": RollingCovariance,
    "Roster": Roster,
    "Sample": Sample,
    "Saved": Saved,
    "Screening": Screening,
    "Slot": Slot,
    "Snapshot": Snapshot,
    "Spare": Spare,
    "Staleness": Staleness,
    "Supply": Supply,
    "Timeline": Timeline,
    "Tracker": Tracker,
    "Tuning": Tuning,
    "Watch": Watch,
    "Window": Window,
}

MIGRATIONS: dict[int, dict[str, Callable[[dict[str, Any]], object]]] = {}
"""For each version before the present one, and each class that then changed: what edits its fields to fit the next.

For example `{1: {"Alarm": lambda fields: fields.update(strikes=0)}}`.
"""


@cache
def fields_of(kind: Any) -> tuple[str, ...]:
    """What is stored of a class. Of a plain one, all that `__init__` assigns, but for what it names in `TRANSIENT`."""
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    if declared := getattr(kind, "_fields", None) or getattr(kind, "__struct_fields__", None):
        return tuple(declared)
    assigned = (step.argval for step in dis.get_instructions(kind.__init__) if step.opname == "STORE_ATTR")
    return tuple(name for name in dict.fromkeys(assigned) if name not in getattr(kind, "TRANSIENT", ()))
