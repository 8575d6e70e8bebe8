"""Faulty devices: what is wrong with one, and when it has recovered."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Array
from monitor.core.clock import DAY_S, iso
from monitor.core.event import Fault
from monitor.core.reading import Snapshot
from monitor.core.thresholds import RUN_SNAPSHOTS
from monitor.core.wording import counted
from monitor.detection import findings
from monitor.detection.incidents import Finding, IncidentLog
from monitor.estimation.noise import INITIAL_NOISE_FRACTION
from monitor.estimation.parameters.calibration import MAX_GAIN_ERROR
from monitor.measurement.model import MeasurementModel

BYPASS_GONE_S = 3 * DAY_S
"""Without the load that a meter did not report, which may well pause for a weekend."""
KILO_FRACTION = 2e-3
"""A meter that reads less of its current gives kilowatts for watts. A bypassed one may well read a tenth of it."""


class Exclusion(NamedTuple):
    incident: str
    consecutive_fits: int = 0
    last: Array | None = None
    """The sizes of its last values, by which a frozen device is seen to move again."""


@dataclass
class ExcludedSensors:
    """The buses whose devices' readings are not used."""

    buses: dict[str, Exclusion] = field(default_factory=dict)

    def exclude(self, bus: str, incident: str) -> None:
        self.buses[bus] = Exclusion(incident)

    def mask(self, metering: MeasurementModel, row: Array) -> Array:
        if self.buses:
            row = row.copy()
            row[np.concatenate([metering.columns_of(bus) for bus in self.buses])] = np.nan
        return row

    def keep_only(self, buses: Sequence[str], log: IncidentLog) -> None:
        for bus in [bus for bus in self.buses if bus not in buses]:
            log.settle(self.buses.pop(bus).incident, f"{bus} has left the model.")

    def retried(self, bus: str, read: Array, fits: bool, log: IncidentLog, period_s: float) -> None:
        """Count a snapshot in which this device's values, `read`, were tried again."""
        incident, run, last = self.buses[bus]
        still = last is not None and np.allclose(abs(read), last, rtol=1e-12, atol=0)
        run = run + 1 if fits and not (still and log.finding(incident).cause == "frozen") else 0
        self.buses[bus] = Exclusion(incident, run, abs(read))
        if run >= (BYPASS_GONE_S / period_s if log.finding(incident).kind == "unmetered_load" else RUN_SNAPSHOTS):
            log.settle(self.buses.pop(bus).incident, f"{bus} reads true again.")


@dataclass
class ClockFaults:
    """The incident of each bus whose readings are excluded because their stamps are whole hours off."""

    incidents: dict[str, str] = field(default_factory=dict)

    def update(self, snapshot: Snapshot, log: IncidentLog) -> list[str]:
        """Gives those buses."""
        hours = dict(snapshot.hours_off)
        for bus in [bus for bus in self.incidents if bus not in hours]:
            log.settle(self.incidents.pop(bus), "The clock is right again.")
        for bus, ahead in hours.items():
            offset = f"{counted(abs(ahead), 'hour', 'hours')} {'ahead of' if ahead > 0 else 'behind'} the others"
            summary = f"The device at {bus} stamps its readings {offset}, so they are not used; check its time zone."
            finding = Finding(kind="sensor_fault", cause="clock_offset", buses=(bus,), summary=summary)
            if bus not in self.incidents:
                self.incidents[bus] = log.begin("alarm", snapshot.time_ns, finding)
            elif log.finding(self.incidents[bus]) == finding:
                continue
            log.advance(self.incidents[bus], "explained", finding)
        return list(hours)


def report_clocks_back(wrong_ns: int, log: IncidentLog) -> None:
    """The whole grid's stamps had run ahead to that time. It only shows once they are back, so it ends at once."""
    summary = f"The devices' clocks had all jumped ahead, as far as {iso(wrong_ns)}; check their time source."
    finding = Finding(kind="sensor_fault", cause="clock_offset", summary=summary)
    incident = log.begin("alarm", log.now_ns, finding)
    log.advance(incident, "explained", finding)
    log.settle(incident, "The clocks are right again.")


def unreported_amperes(metering: MeasurementModel, bus: str, read: Array, true: Array) -> float:
    """The usual current that a smart meter misses while its voltage is right; zero if its sign or its unit is wrong."""
    voltages, currents = metering.columns_of(bus).reshape(1 + metering.current_parts, -1)[:2]
    whole = np.isfinite(read[:, [*voltages, *currents]]).all(axis=1)
    if not whole.any() or (cause := _diagnosed(metering, bus, read, true)[0]) in ("frozen", "reversed_current"):
        return 0
    if (
        cause == "unit_step"
        and abs(read[whole][:, currents]).sum() < KILO_FRACTION * abs(true[whole][:, currents]).sum()
    ):
        return 0
    missed, drawn = (true - read)[whole][:, currents].sum(axis=1), abs(true[whole][:, currents]).sum(axis=1)
    right = np.median(abs(true - read)[whole][:, voltages]) < 10 * INITIAL_NOISE_FRACTION * metering.volts
    return float(np.median(missed)) * bool(right and np.quantile(missed - MAX_GAIN_ERROR * drawn, 0.25) > 0)


def diagnosis(metering: MeasurementModel, bus: str, read: Array, true: Array) -> Finding:
    """From rows as the device had them, and as the rest of the grid has them."""
    if metering.interval_power and (amperes := unreported_amperes(metering, bus, read, true)):
        currents = metering.columns_of(bus).reshape(1 + metering.current_parts, -1)[1]
        given, drawn = (
            np.nan_to_num(np.where(np.isnan(read), np.nan, x)[:, currents]).sum(axis=1) for x in (read, true)
        )
        by_factor = drawn - given * (drawn @ given) / (given @ given or 1)
        if sum_squares(by_factor) > sum_squares((drawn - given - amperes) * (drawn != 0)) or not given.any():
            return findings.unmetered_load(bus, amperes * metering.volts)
    cause, what = _diagnosed(metering, bus, read, true)
    return Finding(kind="sensor_fault", cause=cause, buses=(bus,), summary=f"{bus} {what}; it is set aside.")


def _diagnosed(metering: MeasurementModel, bus: str, read: Array, true: Array) -> tuple[Fault, str]:
    columns = metering.columns_of(bus)
    given, expected, meters = read[:, columns], true[:, columns], len(columns)
    whole, meters = np.isfinite(given).all(axis=1), meters // (1 + metering.current_parts)
    given, expected = (x[whole] if whole.any() else x for x in (np.nan_to_num(given), expected))
    errors = (abs(given - expected) ** 2).sum(axis=0) / ((abs(expected) ** 2).sum(axis=0) + 1e-30)
    worst = errors.reshape(-1, meters).sum(axis=0).argmax() + np.array([0, meters])
    return _cause(given[:, worst], (given / np.where(expected == 0, 1e-30, expected))[:, worst])


def _cause(given: Array, factors: Array) -> tuple[Fault, str]:
    """Both have a row for each snapshot, and columns for the voltage and the current."""
    if not given[:, 0].any():
        return "erratic", "reads no voltage, though it has supply"
    if len(given) > 1 and np.ptp(abs(given[:, 0])) <= 1e-12 * abs(given[0, 0]):
        return "frozen", "repeats the same values"
    voltage, current = usual = np.median(factors.real, axis=0) + 1j * np.median(factors.imag, axis=0)
    steady = np.median(abs(factors - usual), axis=0) <= MAX_GAIN_ERROR * abs(usual - 1)
    if abs(current + 1) < MAX_GAIN_ERROR:
        return "reversed_current", "reads its current backwards, as from a reversed current transformer"
    for factor, quantity in ((voltage, "voltage"), (current, "current")):
        power = round(np.log10(abs(factor) + 1e-30))
        if power and abs(factor / 10.0**power - 1) < MAX_GAIN_ERROR:
            return "unit_step", f"reads {10.0**power:g} times its {quantity}, as after a change of units"
    turn = np.angle(voltage)
    if abs(turn) > 5 * abs(abs(voltage) - 1) and abs(np.angle(current * voltage.conj())) < max(
        abs(turn), MAX_GAIN_ERROR
    ):
        delay = ", ".join(f"{turn / (2 * np.pi * hertz) * 1e6:+.0f} µs at {hertz} Hz" for hertz in (50, 60))
        return (
            "clock_offset",
            f"has its angles turned by {np.degrees(turn):.3g}°, as from a clock that is off ({delay})",
        )
    for factor, quantity, fixed in ((voltage, "voltage", steady[0]), (current, "current", steady[1])):
        if fixed and abs(factor - 1) > INITIAL_NOISE_FRACTION:
            return "gain_step", f"reads its {quantity} {abs(factor) - 1:+.2%} off"
    return "erratic", "gives readings that the rest of the grid contradicts"
