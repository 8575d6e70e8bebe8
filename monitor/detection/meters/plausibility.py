"""Readings that no state of the grid could give. The score tests take such gross errors for noise or for gaps."""

from collections.abc import Collection, Iterator

import numpy as np

from monitor.core.arrays import Real
from monitor.detection.incidents import Finding
from monitor.detection.meters.screening import WINDOWS
from monitor.detection.meters.watch import Watch
from monitor.measurement.model import VOLTAGE_BAND_PU, MeasurementModel
from monitor.measurement.timing.history import History

RUN_READINGS = WINDOWS[0]
"""So many in a row must be impossible, which a garbled message or two are not."""
MAX_VOLTAGE_PU = 2
"""With a broken neutral a meter reads up to the square root of three."""
MAX_CURRENT_RATIO = 10
"""Of a meter's current to its usual root mean square. A car on charge may come near it, but lowers the voltage."""


def impossible_voltages(metering: MeasurementModel, latest: History, excluded: Collection[str]) -> Iterator[Finding]:
    """Of meters that read far too much, or next to nothing while they draw power, when most of the others do not."""
    values = latest.values[:, : metering.channels].T
    volts, watts = metering.voltage_map @ values[0], metering.channels_used[1] @ abs(values[1])
    low = volts < metering.deenergized_v
    wrong = (volts > MAX_VOLTAGE_PU * metering.volts) | (low & (watts > metering.deenergized_v))
    suspects = np.flatnonzero(wrong.sum(axis=1) >= RUN_READINGS)
    buses = {metering.buses[metering.meter_bus[meter]]: meter for meter in suspects}
    for bus, meter in buses.items() if 2 * len(suspects) < metering.meters else ():
        read = np.flatnonzero(np.isfinite(volts[meter]))[-RUN_READINGS:]
        if bus not in excluded and (wrong | low)[meter, read].all():
            if (ratio := float(np.median(volts[meter, read])) / metering.volts) > 0:
                what = f"reads about {float(f'{ratio:.2g}'):g} times its voltage, as after a change of units"
                yield Finding(kind="sensor_fault", cause="unit_step", buses=(bus,), summary=_aside(bus, what))
            else:
                what = "reads no voltage, though it has supply"
                yield Finding(kind="sensor_fault", cause="erratic", buses=(bus,), summary=_aside(bus, what))


def impossible_currents(watch: Watch, excluded: Collection[str]) -> Iterator[Finding]:
    """Of meters whose current is far above the usual, and would take their voltage out of its band, but has not."""
    model, metering, rows = watch.model, watch.model.metering, watch.rows[-RUN_READINGS:]
    meters = metering.meters
    amps = abs(rows[:, meters : 2 * meters]) * (len(rows) == RUN_READINGS)
    unusual = amps.min(axis=0) > MAX_CURRENT_RATIO * np.sqrt(model.mean_squares[:meters])
    if unusual.any():
        ohms = abs(model.mapping[:meters, meters : 2 * meters].diagonal())
        drops_v = amps * np.minimum(ohms, np.median(ohms))  # Those of a home that has drawn little may be far off.
        fallen_v = abs(rows[:, :meters] - model.means[:meters])
        wrong = unusual & (drops_v > np.maximum(VOLTAGE_BAND_PU * metering.volts, 2 * fallen_v)).any(axis=0)
        for bus in sorted({metering.buses[bus] for bus in metering.meter_bus[wrong]} - {*excluded}):
            what = "reads far more current than its voltage allows, as after a change of units"
            yield Finding(kind="sensor_fault", cause="unit_step", buses=(bus,), summary=_aside(bus, what))


def frozen(metering: MeasurementModel, bus: str, steps: Real) -> Finding | None:
    """If none of this bus's values has moved in most of these steps."""
    still = abs(steps[:, metering.columns_of(bus)]).max(axis=1) < 1e-7 * metering.volts
    if 2 * still.sum() > len(still) and still[-RUN_READINGS:].all():
        return Finding(
            kind="sensor_fault", cause="frozen", buses=(bus,), summary=_aside(bus, "repeats the same values")
        )
    return None


def _aside(bus: str, what: str) -> str:
    return f"{bus} {what}; it is set aside."
