"""What the meters report of the true voltages and powers."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from monitor.core.arrays import Array, Real
from monitor.core.clock import DAY_S, SECOND_NS
from monitor.core.errors import InputError
from simulators.loads import HOUR_S
from simulators.metered.integrals import Integrals
from simulators.metered.metering import REGISTER_LIMIT_WH, Meter, Metering
from simulators.metered.readings import Readings

OTHER_REGISTERS = 0.2
"""An export or reactive register starts at this share of the active one."""


def check_clocks(metering: Metering, meters: Sequence[Meter], days: float, step_s: int) -> None:
    """Raises `InputError` if a reading would stand for a time more than a day from its stamp."""
    room_s = DAY_S - max(metering.period_s, metering.voltage_period_s or 0) - 2 * step_s
    for meter in meters:
        offset_s = max(abs(meter.clock_offset_at(time_s)) for time_s in (0, (days + 2) * DAY_S))
        if offset_s + abs(meter.voltage_lag_s) > room_s:
            raise InputError(f"meter {meter.channel.bus}: its clock's error and its period must add up to under a day")


class Sampler:
    """Reads all meters, a day of stamps at a time. Arrays have a row per stamp and a column per meter."""

    def __init__(self, metering: Metering, meters: Sequence[Meter], step_s: int, rng: np.random.Generator) -> None:
        self._metering, self._meters = metering, meters
        self._noise_rng, self._loss_rng = rng.spawn(2)
        self._volts = Integrals(step_s, 1, len(meters))
        self._powers = Integrals(step_s, len(metering.fields) - 1, len(meters))
        self._truth: dict[str, Real] = {
            name: np.array([np.inf if (value := getattr(meter, name)) is None else value for meter in meters], float)
            for name in vars(meters[0]).keys() - {"channel"}
        }
        # For each register, what it shows less the energy that the present meter has counted.
        self._constants: dict[str, Real] = {}

    def read(self, truth: Iterable[tuple[Array, Array]], start_ns: int, days: float) -> Iterator[Readings]:
        """From the meters' volts and volt-amperes, day by day from the day before the start to that after the end."""
        for day, (volts, va) in enumerate(truth, -2):
            self._volts.add([np.abs(volts)])
            self._powers.add(self._counted(va))
            if day >= 0:
                yield self._rows(day, start_ns, days * DAY_S)

    def _counted(self, va: Array) -> list[Array]:
        """The power behind each field."""
        if self._metering.power == "none":
            return []
        signs = (1 - 2 * self._truth["reversed"]).astype(np.float32)
        parts = [signs * part for part in (va.real, va.imag)[: 1 + self._metering.reactive]]
        if self._metering.import_export:
            return [np.maximum(0, direction * part) for part in parts for direction in (1, -1)]
        return parts

    def _stamps(self, day: int, period_s: int) -> Real:
        return day * DAY_S + np.arange(0.0, DAY_S, period_s)[:, None] + self._truth["instant_s"] % period_s

    def _true_times(self, stamps_s: Real) -> Real:
        return (stamps_s - self._truth["clock_offset_s"]) / (1 + self._truth["drift_s_per_day"] / DAY_S)

    def _gain(self, name: str, times_s: Real) -> Real:
        return np.where(times_s < self._truth["replaced_s"], self._truth[name], self._truth[f"new_{name}"])

    def _voltages(self, stamps_s: Real, period_s: int) -> Real:
        ends_s = stamps_s + period_s * self._truth["voltage_stamped_at_start"]
        start_s, stop_s = (self._true_times(at) - self._truth["voltage_lag_s"] for at in (ends_s - period_s, ends_s))
        true = self._volts.spot(stop_s) if self._metering.voltage == "spot" else self._volts.mean(start_s, stop_s)
        noise = self._truth["noise_v"] * self._noise_rng.standard_normal(stamps_s.shape)
        volts, step_v = self._gain("voltage_gain", stop_s) * true + noise, self._metering.step_v
        return np.asarray(np.round(volts / step_v) / (1 / step_v) if step_v else volts)

    def _power_fields(self, stamps_s: Real, day: int) -> Real:
        period_s, kind = self._metering.period_s, self._metering.power
        ends_s = stamps_s + period_s * self._truth["power_stamped_at_start"]
        start_s, stop_s = self._true_times(ends_s - period_s), self._true_times(ends_s)
        gain = self._gain("power_gain", stop_s)
        if kind == "register":
            return self._registers(stop_s, gain, day)
        if kind == "energy":
            # A meter counts whole watt-hours, and carries the remainder into the next interval.
            before, after = (np.floor(gain * self._powers.at(at) / HOUR_S) for at in (start_s, stop_s))
            return np.asarray(after - before)
        return np.round(gain * (self._powers.spot(stop_s) if kind == "spot" else self._powers.mean(start_s, stop_s)))

    def _registers(self, times_s: Real, gain: Real, day: int) -> Real:
        """A register counts on from the last of its start, its reset and its meter's replacement."""
        truth, counted_wh = self._truth, gain * self._powers.at(times_s) / HOUR_S
        shares = np.r_[1, np.full(len(counted_wh) - 1, OTHER_REGISTERS)][:, None, None]
        restarts = {
            "start": (np.zeros(len(self._meters)), truth["register_start_wh"]),
            "reset": (truth["reset_s"], np.zeros(len(self._meters))),
            "replacement": (truth["replaced_s"], truth["new_register_wh"]),
        }
        constant, latest_s = np.zeros_like(counted_wh), np.full(times_s.shape, -np.inf)
        for name, (at_s, shown_wh) in restarts.items():
            # The integrals hold the time of a restart on the day on which a reading first shows it.
            since = np.ones(times_s.shape, bool) if name == "start" else times_s >= at_s
            known = self._constants.setdefault(name, np.full_like(counted_wh[:, :1], np.nan))
            if (first := since[-1] & np.isnan(known[0, 0])).any():
                when_s = np.where(first, at_s, day * DAY_S)[None]
                found = shares * shown_wh - self._gain("power_gain", when_s) * self._powers.at(when_s) / HOUR_S
                known[..., first] = found[..., first]
            applies = since & (at_s >= latest_s)
            constant, latest_s = np.where(applies, known, constant), np.where(applies, at_s, latest_s)
        shown = np.floor(constant + counted_wh)
        # A net register that runs backward goes below zero, and one that reaches the limit starts again at zero.
        return np.asarray(np.fmod(shown, REGISTER_LIMIT_WH))

    def _rows(self, day: int, start_ns: int, end_s: float) -> Readings:
        metering, width = self._metering, len(self._meters)
        voltage_period_s = metering.voltage_period_s or metering.period_s
        stamps_s = self._stamps(day, voltage_period_s)
        columns = [(stamps_s, self._voltages(stamps_s, voltage_period_s)[0])]
        if metering.power != "none":
            stamps_s = self._stamps(day, metering.period_s)
            columns += [(stamps_s, values) for values in self._power_fields(stamps_s, day)]
        # Values with the same stamp, meter and part share a row, and rows are sorted by these three.
        parts = {"together": 1, "voltage-apart": 2, "fields-apart": len(columns)}[metering.rows]
        keys = [
            ((stamps.astype(np.int64) * width + np.arange(width)) * parts + min(field, parts - 1)).ravel()
            for field, (stamps, _) in enumerate(columns)
        ]
        ordered = np.sort(np.concatenate(keys))
        rows = ordered[np.r_[True, np.diff(ordered) > 0]]
        values = np.full((len(rows), len(columns)), np.nan)
        for field, (key, (_, column)) in enumerate(zip(keys, columns, strict=True)):
            values[np.searchsorted(rows, key), field] = column.ravel() + 0.0  # The sum turns −0 into 0.
        time_s, channel = np.divmod(rows // parts, width)
        kept = (self._loss_rng.random(len(rows)) >= metering.lost) & (time_s < end_s)
        channels = tuple(meter.channel for meter in self._meters)
        return Readings(channels, metering.fields, start_ns + time_s[kept] * SECOND_NS, channel[kept], values[kept])
