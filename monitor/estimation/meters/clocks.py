"""The time base from the readings: each device's clock offset and drift, and the lag between its voltage and power.

Cross-correlation finds the whole intervals: the lag at which a device's voltage best follows the others', and that at
which its own load best explains its own voltage. Gauss-Newton steps on the regression's residuals then find the rest.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from monitor.core.algebra import Cholesky
from monitor.core.arrays import Real
from monitor.core.thresholds import DECISIVE_SIGMA, MIN_DOF, OVERWHELMING_SIGMA, SUGGESTIVE_SIGMA
from monitor.estimation.meters.regression import Completed, LinearModel
from monitor.measurement.model import MeasurementModel
from monitor.measurement.timing.history import History
from monitor.measurement.timing.rows import rows_of
from monitor.measurement.timing.timebase import POWER, VOLTAGE, Intervals, TimeBase

MAX_OFFSET_S = 26 * 3600
"""The span of the world's time zones."""
MAX_LAG_PERIODS = 8
"""Between one device's voltage and its power. Further apart, like loads on other days would pass for its own."""
MAX_SIDE_LOBE = 0.7
"""Of a correlation's peak: between the half that a whole lag gives, and the whole that half a lag does."""
MAX_STEPS = 5
"""Of Gauss-Newton. Each leaves about a third of the error."""
NEGLIGIBLE_PERIODS = 0.02
"""A shift by this fraction of an interval changes no voltage by more than its noise."""
ALIASED_PERIODS = 0.1
"""By this fraction of an interval, loads that move within it may mislead about a lag."""


@dataclass(frozen=True, eq=False)
class Aligned:
    """A history on its time base."""

    time_base: TimeBase
    ends_s: Real
    completed: Completed


def aligned(metering: MeasurementModel, history: History, start: TimeBase, intervals: Intervals) -> Aligned:
    """Estimate the time base from a first one, on which the history has these intervals."""
    members = np.array([[channel.bus == bus for channel in history.channels] for bus in metering.buses], float)
    time_base, (rows, missing) = start, rows_of(metering, intervals)
    if (lags := _whole_lags(metering, rows, missing, start.period_s)).any():
        time_base = time_base.shifted(start.period_s * lags @ members)
        rows, missing = rows_of(metering, intervals := time_base.intervals(history))
    completed = Completed.of(rows, missing, metering.meters)
    for _ in range(MAX_STEPS if len(rows) > 2 * metering.width + MIN_DOF else 0):
        better = _stepped(metering, time_base, completed.rows, intervals.ends_s, members)
        span_s = abs(intervals.ends_s - time_base.origin_s).max()
        moved_s = abs(better.shifts_s - time_base.shifts_s) + span_s * abs(better.drifts - time_base.drifts)
        if moved_s.max() < NEGLIGIBLE_PERIODS * time_base.period_s:
            break
        time_base = better
        completed = Completed.of(*rows_of(metering, time_base.intervals(history)), metering.meters, completed.model)
    return Aligned(time_base, intervals.ends_s, completed)


def _whole_lags(metering: MeasurementModel, rows: Real, missing: Real, period_s: float) -> Real:
    """Shape (2, buses): by how many intervals each device's voltage, and its power, are stamped too early."""
    meters, buses = metering.meters, np.eye(len(metering.buses))[metering.meter_bus]
    read = (missing[1:] + missing[:-1])[:, : 2 * meters] < 1
    volts, amps = np.split(np.diff(rows[:, : 2 * meters], axis=0) * read, 2, axis=1)
    furthest, scaled = min(int(MAX_OFFSET_S / period_s), len(rows) // 4), _standardised(volts)
    others = _standardised(scaled.sum(axis=1, keepdims=True) - scaled @ buses @ buses.T)
    offsets = _peaks(_correlations(others, scaled, furthest) @ buses, len(rows))
    offsets[np.argmax((others * scaled).sum(axis=0) @ buses / buses.sum(axis=0))] = 0
    for meter in np.flatnonzero(by_meter := offsets[metering.meter_bus].astype(int)):
        volts[:, meter], amps[:, meter] = (np.roll(x[:, meter], by_meter[meter]) for x in (volts, amps))
    volts = np.where(read[:, :meters], volts, np.median(volts, axis=1, keepdims=True))
    loads, furthest = metering.meter_bus != metering.root, min(MAX_LAG_PERIODS, furthest)

    def lags_of(signals: Real) -> Real:
        following = _correlations(_standardised(signals), _standardised(amps), furthest) @ buses
        return _peaks(following * np.sign(following.max(axis=0) + following.min(axis=0)), len(rows))

    # The head's current less the others' is a meter's own, and would leave nothing for that meter's reading to explain.
    lags = lags_of(_own_drops(volts, amps * loads, buses @ buses.T) * read[:, :meters])
    if metering.root < len(lags):  # The head's voltage hardly falls with its current, but that follows the others'.
        drawn = sum(np.roll(amps[:, k], int(lags[metering.meter_bus[k]])) for k in np.flatnonzero(loads))
        lags[metering.root] = lags_of(np.outer(drawn, ~loads))[metering.root]
    return np.array([offsets, offsets + lags])


def _own_drops(volts: Real, amps: Real, same_bus: Real) -> Real:
    """Of each voltage, what neither the other buses' voltages nor their currents explain."""
    model = LinearModel.of(np.c_[volts, amps], len(same_bus))
    weighted = volts @ model.weights + amps @ (model.weights @ model.slopes * (1 - same_bus)).T
    return Cholesky(model.weights * same_bus).solve(weighted.T).T


def _standardised(steps: Real) -> Real:
    """To unit variance, and clipped so that no few steps decide a correlation."""
    limit = OVERWHELMING_SIGMA * steps.std(axis=0)
    spread = (clipped := np.clip(steps, -limit, limit)).std(axis=0)
    return np.asarray(clipped / np.where(spread > 0, spread, np.inf))


def _correlations(leading: Real, following: Real, furthest: int) -> Real:
    """Shape (lags, columns): of `leading[t]` with `following[t − lag]`, for lags from `−furthest` to `furthest`."""
    size = fft.next_fast_len(len(leading) + furthest, real=True)
    spectrum = fft.rfft(leading, size, axis=0) * fft.rfft(following, size, axis=0).conj()
    return np.asarray(fft.irfft(spectrum, size, axis=0)[np.arange(-furthest, furthest + 1)] / len(leading))


def _peaks(correlations: Real, count: int) -> Real:
    """Each column's likeliest lag, or zero unless that one is far more likely.

    Steps have a negative side lobe of up to half the peak. A lag of half an interval gives lobes as large as the
    peaks, so that the sign is in doubt, and is left to Gauss-Newton.
    """
    middle, best = len(correlations) // 2, correlations.max(axis=0)
    as_stamped = correlations[middle]
    clear = (best - np.maximum(as_stamped, 0) > OVERWHELMING_SIGMA * np.sqrt(2 / count)) & (best > 2 * as_stamped)
    clear &= -as_stamped < MAX_SIDE_LOBE * best
    return np.asarray((correlations.argmax(axis=0) - middle) * clear, float)


def _stepped(metering: MeasurementModel, time_base: TimeBase, rows: Real, ends_s: Real, members: Real) -> TimeBase:
    """After one step, with what does not stand out of its error set to what most devices have."""
    period_s, span_s = time_base.period_s, max(ends_s[-1] - ends_s[0], 1)
    steps, errors = _gauss_newton(metering, rows, (ends_s - time_base.origin_s) / span_s)
    by_bus = members / members.sum(axis=1, keepdims=True)
    now = [time_base.shifts_s[VOLTAGE], np.subtract(*time_base.shifts_s[::-1]), time_base.drifts * span_s]
    (offsets, lags, drifts), errors = now @ by_bus.T + period_s * steps, period_s * errors
    least_s = NEGLIGIBLE_PERIODS * period_s
    offsets, drifts = (x - x[np.argsort(x)[(len(x) - 1) // 2]] for x in (offsets, drifts))
    # Aliasing misleads about the clock of a device whose readings fall between the others'.
    between = time_base.fractions @ by_bus.T
    unseen_s = least_s + period_s * between * (1 - between) / 2
    offsets = _significant(offsets, errors[0], unseen_s, 3600 * np.round(offsets / 3600))
    drifts = _significant(drifts, errors[2], 2 * unseen_s, 0 * drifts)
    lags = _usual_lags(lags, np.hypot(errors[1], least_s), *time_base.periods_s @ by_bus.T)
    shifts_s = np.zeros(time_base.shifts_s.shape)
    shifts_s[VOLTAGE], shifts_s[POWER] = offsets @ members, (offsets + lags) @ members
    return replace(time_base, shifts_s=shifts_s, drifts=drifts @ members / span_s)


def _usual_lags(lags_s: Real, errors_s: Real, voltage_s: Real, power_s: Real) -> Real:
    """Each device's lag as that of most devices or else as a usual one, if its error allows, given the two periods.

    A spot value is half its period later than a mean, and a mean may be stamped at its start.
    """
    usual = np.array([0 * power_s, -voltage_s / 2, power_s, power_s - voltage_s / 2, power_s / 2])
    kinds, devices = abs(usual - lags_s).argmin(axis=0), np.arange(len(lags_s))
    common = np.average(lags_s - usual[kinds, devices], weights=errors_s**-2)  # As where every voltage trails.
    if abs(common) > max(DECISIVE_SIGMA * np.sum(errors_s**-2) ** -0.5, ALIASED_PERIODS * power_s.min()):
        usual = usual + common
    own = _snapped(lags_s, OVERWHELMING_SIGMA * errors_s, usual[kinds, devices])
    return np.where(
        abs(lags_s - (most := usual[np.bincount(kinds).argmax()])) > OVERWHELMING_SIGMA * errors_s, own, most
    )


def _significant(values: Real, errors: Real, least: Real, usual: Real) -> Real:
    """Where a quarter of the clocks are clearly off, the others probably are too, and need less evidence."""
    common = np.mean(abs(values - usual) > np.maximum(DECISIVE_SIGMA * errors, least)) > 1 / 4
    return _snapped(values, np.maximum((SUGGESTIVE_SIGMA if common else OVERWHELMING_SIGMA) * errors, least), usual)


def _snapped(values: Real, tolerance: Real, usual: Real) -> Real:
    return np.where(abs(values - usual) > tolerance, values, usual)


def _gauss_newton(metering: MeasurementModel, rows: Real, times: Real) -> tuple[Real, Real]:
    """Shape (3, buses), in intervals: the steps in each offset, lag and drift over unit time, and their deviations.

    A series that is taken to be later by `δ` changes by `−δ` times its slope. The rows are band-passed: slow
    loads that no meter reports would pass for a lag, and fast ones are aliased. The deviations are a sandwich estimate.
    """
    meters, buses = metering.meters, len(metering.buses)
    steps = rows[3:] + rows[2:-1] - rows[1:-2] - rows[:-3]
    constraints = LinearModel.of(steps, meters).constraints
    slopes, information = (steps[2:] - steps[:-2]) / 2, constraints.T @ constraints
    scores, times = slopes * (steps[1:-1] @ information), times[3:-2, None]
    device = np.eye(buses)[np.tile(metering.meter_bus, 1 + metering.current_parts)]
    shifts = np.c_[device, device * (np.arange(len(device)) >= meters)[:, None]]
    constant, linear, square = (information * (slopes.T @ (slopes * times**power)) for power in range(3))
    mixed = shifts.T @ linear @ device
    normal = np.block([[shifts.T @ constant @ shifts, mixed], [mixed.T, device.T @ square @ device]])
    covariance = np.linalg.inv(normal + np.eye(3 * buses) / 0.5**2)  # What is left is within half an interval.
    influence = np.c_[scores @ shifts, scores @ device * times] @ covariance
    influence = influence.reshape(len(influence), 3, buses)
    influence[:, ::2] -= influence[:, ::2].mean(axis=2, keepdims=True)  # Only differences between clocks show.
    in_blocks = np.add.reduceat(influence, np.arange(0, len(influence), 8))
    unseen = covariance.diagonal().reshape(3, buses) * [[0], [1], [0]]
    return influence.sum(axis=0), np.sqrt(np.maximum((in_blocks**2).sum(axis=0), unseen))
