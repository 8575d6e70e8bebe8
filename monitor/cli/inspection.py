"""What a stream of snapshots holds and what can be learned from it, in fixed memory but for its stamps."""

from array import array
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from msgspec import Struct

from monitor.core.arrays import Real
from monitor.core.clock import SECOND_NS, iso
from monitor.core.model import Bus, Timing
from monitor.core.options import Options
from monitor.core.reading import FIELDS, VM, Channel, Phase, Snapshot
from monitor.engine.meters.readings import Readings
from monitor.engine.schedule import FIRST_ATTEMPT_SNAPSHOTS, first_model_snapshots, snapshots_per_row
from monitor.estimation.meters.clocks import aligned
from monitor.ingest.plausibility import doubts
from monitor.measurement.channels import UnusableError
from monitor.measurement.inference import infer_measurement_model, kind_of, stack
from monitor.measurement.magnitude import MagnitudeModel
from monitor.measurement.model import MeasurementModel
from monitor.measurement.quantities import powers
from monitor.measurement.timing.history import History
from monitor.measurement.timing.rows import metering_of
from monitor.measurement.timing.series import GAP_PERIODS
from monitor.measurement.timing.timebase import TimeBase
from monitor.topology.radial.timing import timing_notes, with_timing

SAMPLE_READINGS = 200_000
"""Units, resolution and balance are judged on snapshots spread evenly over the stream, with this many at most."""
MOST_GAPS = 5
COARSE_STEP = 0.002
"""Of the voltage. Half a volt in 230 is about the whole drop on a house's service line."""
UNBALANCED = 0.15
"""Line losses explain a smaller difference between the root's power and the others'."""
_NAMES = tuple(name.replace("_rad", "_deg") for name in FIELDS)


class Device(Struct):
    """One channel. Its longest silence counts from the stream's start and to its end too."""

    bus: str
    phase: Phase | None
    to: str | None
    fields: list[str]
    readings: int
    longest_silence_s: float
    median_vm_v: float | None
    mean_p_w: float | None
    clock_offset_s: float | None = None
    timing: Timing | None = None


class Gap(Struct):
    """A time in which no device reported."""

    after: str
    missing_s: float


class Outlook(Struct):
    """What the devices allow, and how much data a first model takes."""

    root: str | None
    gives: list[str]
    snapshots_needed: int
    time_needed_s: float | None


class Inspection(Struct, kw_only=True):
    """Encoded with msgspec, this is the JSON that users see. What the data do not tell is None."""

    schema: int = 1
    grid: str
    snapshots: int = 0
    start: str | None = None
    end: str | None = None
    period_s: float | None = None
    gaps: int = 0
    longest_gaps: list[Gap] = []
    devices: list[Device] = []
    rejected: dict[str, int] = {}
    voltage_step_v: float | None = None
    metered_share: float | None = None
    time_base: list[str] | None = None
    """A sentence for each way in which smart meters' readings are not of one instant."""
    outlook: Outlook | None = None
    warnings: list[str] = []


class _Tally:
    def __init__(self, snapshots: Iterable[Snapshot]) -> None:
        self.latest: Readings | None = Readings()
        """Unless the devices are PMUs."""
        self.times = array("q")
        self.sample: list[Snapshot] = []
        self.channels: tuple[Channel, ...] = ()
        self.fields = np.zeros((0, len(FIELDS)), bool)
        self.readings, self.last_ns, self.silence_ns = np.zeros((3, 0), np.int64)
        self._stride = 1
        for snapshot in snapshots:
            self._add(snapshot)

    def _add(self, snapshot: Snapshot) -> None:
        if len(self.times) % self._stride == 0:
            self.sample.append(snapshot)
            if len(self.sample) * len(snapshot.channels) > SAMPLE_READINGS:
                self.sample, self._stride = self.sample[::2], 2 * self._stride
        if len(self.times) == FIRST_ATTEMPT_SNAPSHOTS and kind_of(self.sample, Options()) not in (None, MagnitudeModel):
            self.latest = None
        if self.latest:
            self.latest.add(snapshot)
        self.times.append(snapshot.time_ns)
        if joined := len(snapshot.channels) - len(self.channels):
            self.channels, self.fields = snapshot.channels, np.pad(self.fields, ((0, joined), (0, 0)))
            self.readings, self.silence_ns = np.pad([self.readings, self.silence_ns], ((0, 0), (0, joined)))
            self.last_ns = np.pad(self.last_ns, (0, joined), constant_values=self.times[0])
        present = np.isfinite(snapshot.values)
        heard = present.any(axis=1)
        self.fields |= present
        self.readings += heard
        np.maximum(self.silence_ns, snapshot.time_ns - self.last_ns, out=self.silence_ns)
        self.last_ns[heard] = snapshot.time_ns


def inspect(grid: str, snapshots: Iterable[Snapshot], options: Options, rejected: Mapping[str, int]) -> Inspection:
    """`rejected` is read after the snapshots, and so may grow with them."""
    tally = _Tally(snapshots)
    found = Inspection(grid=grid, snapshots=len(tally.times), rejected=dict(rejected))
    if not tally.times:
        found.warnings.append("No reading was usable.")
        return found
    found.start, found.end = iso(tally.times[0]), iso(tally.times[-1])
    if len(steps_s := np.diff(tally.times) / SECOND_NS):
        found.period_s = period_s = _period_s(steps_s, tally)
        found.gaps = int((steps_s > GAP_PERIODS * period_s).sum())
        longest = np.argsort(-steps_s, kind="stable")[: min(found.gaps, MOST_GAPS)]
        found.longest_gaps = [Gap(iso(tally.times[at]), round(float(steps_s[at]) - period_s, 9)) for at in longest]
    sample = [*tally.sample[:-1], _widened(tally.sample[-1], tally.channels)]
    values = stack(sample)
    found.devices = _devices(tally, values)
    found.warnings += doubts(tally.channels, values)
    try:
        if tally.latest and len(sample) > 1 and kind_of(sample, options) is MagnitudeModel:
            metering, needed = _with_time_base(found, tally.latest.whole(), options)
        else:
            metering = replace(infer_measurement_model(sample, options), period_s=found.period_s or 1)
            needed = first_model_snapshots(metering)
    except UnusableError as error:
        found.warnings.append(str(error))
        return found
    root = metering.root_name if metering.root < len(metering.buses) else None
    found.outlook = Outlook(
        root, _gives(metering), needed, found.period_s and first_model_snapshots(metering) * metering.period_s
    )
    found.voltage_step_v = metering.step_v or None
    found.metered_share = _metered_share(metering, tally.channels, values)
    found.warnings += [*metering.warnings, *_shortcomings(found, metering)]
    return found


def _period_s(steps_s: Real, tally: _Tally) -> float:
    """Where voltage and power come at different periods, snapshots are closer than either, and the shorter counts."""
    usual_s = float(np.quantile(steps_s, 0.5, method="lower"))
    if not tally.latest:
        return usual_s
    shortest_s = float(np.median(TimeBase.as_stamped(tally.latest.whole()).periods_s, axis=1).min())
    return shortest_s if shortest_s > GAP_PERIODS * usual_s else usual_s


def _with_time_base(found: Inspection, history: History, options: Options) -> tuple[MeasurementModel, int]:
    """Add what the readings show of it, if they are enough. Gives the snapshots that a first model needs, too."""
    time_base = TimeBase.as_stamped(history)
    metering = metering_of(history, intervals := time_base.intervals(history), len(history), options)
    if len(intervals.ends_s) >= first_model_snapshots(metering):
        time_base = aligned(metering, history, time_base, intervals).time_base
        buses = with_timing([Bus(name) for name in metering.buses], history.channels, time_base, intervals.ends_s[-1])
        found.time_base, by_name = timing_notes(buses), {bus.id: bus for bus in buses}
        for device in (device for device in found.devices if device.bus in by_name):
            device.clock_offset_s, device.timing = by_name[device.bus].clock_offset_s, by_name[device.bus].timing
    return metering, snapshots_per_row(history, time_base) * first_model_snapshots(metering)


def _widened(snapshot: Snapshot, channels: tuple[Channel, ...]) -> Snapshot:
    values = np.pad(snapshot.values, ((0, len(channels) - len(snapshot.values)), (0, 0)), constant_values=np.nan)
    return Snapshot(snapshot.time_ns, channels, values)


def _devices(tally: _Tally, values: Real) -> list[Device]:
    devices, watts = [], powers(values)[0]
    for at, channel in enumerate(tally.channels):
        volts, drawn = (column[np.isfinite(column)] for column in (values[:, at, VM], watts[:, at]))
        devices.append(
            Device(
                *channel,
                fields=[name for name, sent in zip(_NAMES, tally.fields[at], strict=True) if sent],
                readings=int(tally.readings[at]),
                longest_silence_s=int(tally.silence_ns[at]) / SECOND_NS,
                median_vm_v=float(np.median(volts)) if volts.size else None,
                mean_p_w=float(drawn.mean()) if drawn.size else None,
            )
        )
    return devices


def _gives(metering: MeasurementModel) -> list[str]:
    return [
        "radial or meshed topology" if metering.may_mesh else "radial topology",
        *["phases"] * metering.three_phase,
        *["r"] * metering.distribution,
        *["x"] * (not metering.lacks_reactive),
    ]


def _metered_share(metering: MeasurementModel, channels: tuple[Channel, ...], values: Real) -> float | None:
    """The others' power over the root's, by least squares, which holds where generation cancels the mean."""
    watts = powers(values)[0]
    watts = np.nan_to_num(watts[np.isfinite(watts).sum(axis=1) >= np.median(np.isfinite(watts).sum(axis=1))])
    at_root = np.array([channel.bus == metering.root_name for channel in channels])
    drawn = np.array([channel.to is None for channel in channels])
    supply, others = (watts[:, drawn & side].sum(axis=1) for side in (at_root, ~at_root))
    return float(abs(others @ supply) / (supply @ supply)) if supply.any() and others.any() else None


def _shortcomings(found: Inspection, metering: MeasurementModel) -> Iterable[str]:
    if metering.step_v > COARSE_STEP * metering.volts:
        yield f"Voltages are rounded to {metering.step_v:g} V, which hides short lines; have the devices send decimals."
    if found.metered_share is not None and abs(found.metered_share - 1) > UNBALANCED:
        causes = "a load is unmetered, or " * (found.metered_share < 1)
        yield f"The power does not balance: {causes}a device's sign or unit is wrong."
