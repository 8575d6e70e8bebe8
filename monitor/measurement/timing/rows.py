"""From the channels' interval means to a measurement model's rows."""

import numpy as np

from monitor.core.arrays import Real
from monitor.measurement.model import MeasurementModel
from monitor.measurement.timing.timebase import Intervals


def rows_of(metering: MeasurementModel, intervals: Intervals) -> tuple[Real, Real]:
    """The rows, with gaps bridged, and for each value the fraction of its interval that was not read."""
    values, missing = intervals.values[:, : metering.channels].T, intervals.missing[:, : metering.channels].T
    volts = np.where(values[0] > 0, values[0], metering.volts)
    amps = [metering.current_map @ (power / volts) for power in values[1 : 1 + metering.current_parts]]
    maps = [metering.voltage_map] + [metering.current_map] * len(amps)
    unread = [np.minimum((weights != 0) @ missing[min(k, 1)], 1) for k, weights in enumerate(maps)]
    return np.concatenate([metering.voltage_map @ values[0], *amps]).T.copy(), np.concatenate(unread).T.copy()
