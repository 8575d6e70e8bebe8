"""From the channels' interval means to a measurement model, and to its rows."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy import ndimage

from monitor.core.arrays import Mask, Real
from monitor.core.clock import WEEK_S
from monitor.core.options import Options
from monitor.core.reading import FIELDS, VM
from monitor.measurement.channels import ever_read
from monitor.measurement.inference import measurement_model_of, rounding_step
from monitor.measurement.model import MeasurementModel
from monitor.measurement.timing.history import KEPT_FIELDS, History
from monitor.measurement.timing.timebase import VOLTAGE, Intervals

ABSENT_ROWS = 6
"""A meter that misses this many intervals in a row is absent: at one loss in five, chance does so once in 15,000."""
INFERRED_ROWS = 2000
"""The latest, from which the root and the voltage levels are found."""


def metering_of(
    history: History, intervals: Intervals, least_rows: int, options: Options, staying: Collection[str] = ()
) -> MeasurementModel:
    """For the channels that have reported within a week, as far as they share `least_rows`. Raises UnusableError.

    The others are as good as unmetered, until they have reported for long enough. `staying` buses may be silent.
    """
    period_s, heard = intervals.period_s, intervals.missing.min(axis=2) < 1
    absent, together = ~heard[-max(int(WEEK_S / period_s), 1) :].any(axis=0), np.ones(len(heard), bool)
    absent &= [channel.bus not in staying for channel in history.channels]
    present = ~absences(intervals.missing.min(axis=2))
    for channel in np.argsort(-present.sum(axis=0), kind="stable"):
        absent[channel] |= np.count_nonzero(together & present[:, channel]) < min(least_rows, together.sum() / 2)
        together &= present[:, channel] | absent[channel]
    kept = np.flatnonzero(together)[-INFERRED_ROWS:]
    values = np.full((len(kept), len(history.channels), len(FIELDS)), np.nan)
    values[..., KEPT_FIELDS] = np.where(ever_read(history.values), intervals.values[kept], np.nan)
    values[..., VM][intervals.missing[kept, :, VOLTAGE] >= 1] = np.nan
    metering = measurement_model_of(history.channels, values, absent, period_s, options)
    return replace(metering, step_v=rounding_step(history.values[-INFERRED_ROWS:, ~absent, 0]))


def absences(missing: Real) -> Mask:
    """Shape (intervals, columns): where nothing was read for longer than chance losses last."""
    lost = missing >= 1
    return np.asarray(ndimage.binary_opening(lost, np.ones((ABSENT_ROWS, 1), bool))) if lost.any() else lost


def rows_of(metering: MeasurementModel, intervals: Intervals) -> tuple[Real, Real]:
    """The rows, with gaps bridged, and for each value the fraction of its interval that was not read."""
    values, missing = intervals.values[:, : metering.channels].T, intervals.missing[:, : metering.channels].T
    volts = np.where(values[0] > 0, values[0], metering.volts)
    amps = [metering.current_map @ (power / volts) for power in values[1 : 1 + metering.current_parts]]
    unread = [np.minimum(used @ missing[quantity], 1) for quantity, used in enumerate(metering.channels_used)]
    unread += unread[-1:] * metering.reactive
    return np.concatenate([metering.voltage_map @ values[0], *amps]).T.copy(), np.concatenate(unread).T.copy()
