"""Faulty devices: what is wrong with one, and when it has recovered."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from monitor.detect.forecast import Checked
from monitor.detect.incident import Finding, Incident, Logbook
from monitor.estimate.layout import Layout
from monitor.grid.arrays import Array, Index
from monitor.grid.event import Fault

RECOVERY = 6
"""Snapshots in a row in which a device's readings must fit again."""
STEADY = 0.25
"""An error is a fixed factor if it scatters by less than this share of its size."""
LEAST_GAIN_STEP = 1e-4
PLAIN = 0.15
"""How near a current's factor must be to −1 or to a power of ten, given that it is estimated from the other meters."""


@dataclass
class Faulty:
    incident: Incident
    sound: int = 0
    last: Array | None = None


@dataclass
class Devices:
    """The buses whose devices are set aside."""

    faulty: dict[str, Faulty] = field(default_factory=dict)

    def mask(self, layout: Layout, row: Array) -> Array:
        if self.faulty:
            row = row.copy()
            row[np.concatenate([columns_of(layout, name) for name in self.faulty])] = np.nan
        return row

    def inherit(self, old: "Devices", layout: Layout, logbook: Logbook) -> None:
        for name, fault in old.faulty.items():
            if name in layout.buses:
                self.faulty[name] = fault
            else:
                logbook.advance(fault.incident, "settled", fault.incident.finding.saying(f"{name} has left the model."))

    def retry(self, name: str, read: Array, trial: Checked | None, logbook: Logbook) -> None:
        """Count a snapshot in which this device's values, `read`, were tried again; None if that tells nothing."""
        fault = self.faulty[name]
        if trial is None:
            return
        moving = fault.last is None or not np.allclose(abs(read), fault.last, rtol=1e-12, atol=0)
        frozen = fault.incident.finding.cause == "frozen" and not moving
        fault.sound, fault.last = fault.sound + 1 if trial.fits and not trial.bad and not frozen else 0, abs(read)
        if fault.sound >= RECOVERY:
            finding = fault.incident.finding
            logbook.advance(self.faulty.pop(name).incident, "settled", finding.saying(f"{name} reads true again."))


def columns_of(layout: Layout, name: str) -> Index:
    """A bus's voltages, then its currents."""
    at_bus = np.array(layout.buses)[layout.seat] == name
    return np.flatnonzero(np.tile(at_bus, 1 + layout.parts))


def diagnosis(layout: Layout, bus: int, read: Sequence[Array], true: Sequence[Array]) -> Finding:
    """From rows as the device had them, and as the rest of the grid has them."""
    name = layout.buses[bus]
    columns = columns_of(layout, name)
    given, expected = np.array(read)[:, columns], np.array(true)[:, columns]
    whole = np.isfinite(given).all(axis=1)
    given, expected = (x[whole] if whole.any() else x for x in (np.nan_to_num(given), expected))
    meter = int(_errors(given, expected, len(columns) // (1 + layout.parts)).argmax())
    pair = [meter, meter + len(columns) // (1 + layout.parts)]
    cause, what = _cause(given[:, pair], given[:, pair] / np.where(expected[:, pair] == 0, 1e-30, expected[:, pair]))
    return Finding(kind="sensor_fault", cause=cause, buses=(name,), summary=f"{name} {what}; it is set aside.")


def _errors(given: Array, expected: Array, meters: int) -> Array:
    """For each of a bus's meters, its voltage's and its current's squared relative error."""
    errors = (abs(given - expected) ** 2).sum(axis=0) / ((abs(expected) ** 2).sum(axis=0) + 1e-30)
    return np.asarray(errors.reshape(-1, meters).sum(axis=0))


def _cause(given: Array, factors: Array) -> tuple[Fault, str]:
    """Both have a row for each snapshot, and columns for the voltage and the current."""
    if not given[:, 0].any():
        return "erratic", "reads no voltage, though it has supply"
    if len(given) > 1 and np.ptp(abs(given[:, 0])) <= 1e-12 * abs(given[0, 0]):
        return "frozen", "repeats the same values"
    voltage, current = np.median(factors.real, axis=0) + 1j * np.median(factors.imag, axis=0)
    steady = np.median(abs(factors - [voltage, current]), axis=0) <= STEADY * abs(np.array([voltage, current]) - 1)
    if abs(current + 1) < 2 * PLAIN:
        return "reversed_current", "reads its current backwards, as from a reversed current transformer"
    for factor, quantity in ((voltage, "voltage"), (current, "current")):
        power = round(np.log10(abs(factor) + 1e-30))
        if power and abs(factor / 10.0**power - 1) < PLAIN:
            return "unit_step", f"reads {10.0**power:g} times its {quantity}, as after a change of units"
    if abs(turn := np.angle(voltage)) > 5 * abs(abs(voltage) - 1) and abs(np.angle(current / voltage)) < max(
        abs(turn), PLAIN
    ):
        offset = f"{turn / (2 * np.pi * 50) * 1e6:+.0f} µs at 50 Hz, {turn / (2 * np.pi * 60) * 1e6:+.0f} µs at 60 Hz"
        return (
            "clock_offset",
            f"has its angles turned by {np.degrees(turn):.3g}°, as from a clock that is off ({offset})",
        )
    for factor, quantity, fixed in ((voltage, "voltage", steady[0]), (current, "current", steady[1])):
        if fixed and abs(factor - 1) > LEAST_GAIN_STEP:
            return "gain_step", f"reads its {quantity} {abs(factor) - 1:+.2%} off"
    return "erratic", "gives readings that the rest of the grid contradicts"
