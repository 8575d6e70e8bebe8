"""How a utility meters a street, and the truth of each meter that it installs."""

from collections.abc import Collection
from dataclasses import dataclass
from math import ceil
from typing import Literal

import numpy as np

from monitor.core.clock import DAY_S
from monitor.core.errors import InputError
from monitor.core.reading import Channel
from simulators.devices.meters import NOISE_SPREAD
from simulators.grids.feeder import Feeder

Power = Literal["spot", "mean", "energy", "register", "none"]
POWER_FIELDS = {"spot": ("p_w", "q_var"), "mean": ("p_w", "q_var"), "none": ()}
REGISTER_LIMIT_WH = 100_000_000
"""A register of five digits of kilowatt-hours rolls over here."""
LEAST_DAILY_WH = 2000
"""Less than any occupied home without solar panels draws."""


@dataclass(frozen=True, kw_only=True)
class Meter:
    """The truth of one phase of one meter. Times are true seconds from the start of the recording."""

    channel: Channel
    """As its readings name it. A single-phase meter names no phase."""
    voltage_gain: float
    power_gain: float
    noise_v: float
    instant_s: int
    """Its stamps lie so far after the multiples of the period."""
    clock_offset_s: float
    """Its stamps less the true time, at the start of the recording."""
    drift_s_per_day: float
    voltage_lag_s: float
    """Its voltage is so much older than its power."""
    power_stamped_at_start: bool
    voltage_stamped_at_start: bool
    reversed: bool
    """Whether its power has the wrong sign."""
    register_start_wh: int
    """What its active net or import register shows at the start of the recording."""
    rolls_over: bool
    """Whether that is so near `REGISTER_LIMIT_WH` that the register passes it."""
    reset_s: float | None
    """When its registers return to zero."""
    replaced_s: float | None
    """When a meter with other gains and other register readings takes its place and its name."""
    new_voltage_gain: float
    new_power_gain: float
    new_register_wh: int

    def clock_offset_at(self, time_s: float) -> float:
        return self.clock_offset_s + self.drift_s_per_day * time_s / DAY_S


@dataclass(frozen=True, kw_only=True)
class Metering:
    """By default every home and the head report quarter-hour means, stamped at the interval's end by a true clock.

    A share of meters is one of the homes' meters, rounded up. The head meter has a true clock and no faults.
    """

    period_s: int = 900
    voltage: Literal["spot", "mean"] = "mean"
    voltage_period_s: int | None = None
    """If it is not `period_s`."""
    step_v: float = 0.1
    """Voltages are rounded to this; at 0 they are not. Powers and energies are whole numbers."""
    power: Power = "mean"
    import_export: bool = False
    """Whether energies or registers count each direction apart."""
    reactive: bool = True
    rows: Literal["together", "voltage-apart", "fields-apart"] = "together"
    """Which of the fields with one stamp share a row."""
    lost: float = 0.0
    """The chance that a row is lost."""

    metered_share: float = 1.0
    head: bool = True
    voltage_error: float = 0.002
    power_error: float = 0.005
    """The standard deviations of the meters' fixed relative errors."""
    noise_v: float = 0.03
    """The median meter's standard deviation before rounding."""

    own_instant: bool = False
    """Whether each meter samples at its own second of the period, and stamps that."""
    clock_error_s: float = 0.0
    drift_s_per_day: float = 0.0
    """Each clock's offset and drift are drawn evenly from within plus and minus these."""
    hours_off_share: float = 0.0
    """These clocks are a further one or two hours ahead or behind."""
    voltage_lag_s: float = 0.0
    start_stamped_share: float = 0.0
    """These meters stamp the start of the interval, on what `start_stamped` names. A spot value has no interval."""
    start_stamped: Literal["power", "all"] = "power"

    reversed_share: float = 0.0
    rollover_share: float = 0.0
    reset_share: float = 0.0
    replaced_share: float = 0.0

    def __post_init__(self) -> None:
        problems = [
            f"a period must be a whole number of seconds that divides a day, not {period_s}"
            for period_s in {self.period_s, self.voltage_period_s or self.period_s}
            if period_s < 1 or period_s % 1 or DAY_S % period_s
        ]
        problems += [
            f"{name} must lie between 0 and 1, not {value}"
            for name, value in vars(self).items()
            if (name.endswith("_share") or name == "lost") and not 0 <= value <= 1
        ]
        if self.import_export and self.power not in ("energy", "register"):
            problems.append("only energies and registers count import and export apart")
        if (self.rollover_share or self.reset_share) and self.power != "register":
            problems.append("only registers roll over or are reset")
        if problems:
            raise InputError(*problems)

    @property
    def fields(self) -> tuple[str, ...]:
        """The voltage, then the active fields, then the reactive ones. Import comes before export."""
        if self.power in POWER_FIELDS:
            return ("vm_v", *POWER_FIELDS[self.power][: 1 + self.reactive])
        directions = ("_import", "_export") if self.import_export else ("",)
        units = ("wh", "varh")[: 1 + self.reactive]
        return ("vm_v", *(f"{self.power}{direction}_{unit}" for unit in units for direction in directions))

    def install(
        self, feeder: Feeder, days: float, exporters: Collection[str], rng: np.random.Generator
    ) -> tuple[Meter, ...]:
        """The head's meters first. The net registers of `exporters` may fall, so others are preferred to roll over."""
        homes = rng.permutation(feeder.customers).tolist()[: max(1, round(self.metered_share * len(feeder.customers)))]

        def some(share: float, last: Collection[str] = ()) -> set[str]:
            order = sorted(rng.permutation(homes).tolist(), key=lambda bus: bus in last)
            return set(order[: ceil(round(share * len(homes), 9))])

        hours_off, at_start, backward, reset, replaced = map(
            some,
            (
                self.hours_off_share,
                self.start_stamped_share,
                self.reversed_share,
                self.reset_share,
                self.replaced_share,
            ),
        )
        rolling = some(self.rollover_share, last={*exporters, *backward, *reset, *replaced})
        meters, metered = [], set(homes)
        # Each bus has its own generator, so that its meter does not depend on which others have one.
        for bus, own in zip((feeder.root, *feeder.customers), rng.spawn(1 + len(feeder.customers)), strict=True):
            if bus not in metered and not (self.head and bus == feeder.root):
                continue
            instant_s, hours = int(own.random() * self.period_s), int(own.choice([-2, -1, 1, 2]))
            offset, drift = (own.uniform(-1, 1, 2) * (bus in metered)).tolist()
            reset_day, replaced_day, rollover_day = (days * own.uniform(0.2, 0.8, 3)).tolist()
            for phase in feeder.phases_at(bus):
                voltage_gains, power_gains = (
                    (1 + error * own.standard_normal(2)).tolist() for error in (self.voltage_error, self.power_error)
                )
                old_wh, new_wh = (REGISTER_LIMIT_WH * own.uniform([0.1, 0.02], [0.5, 0.05])).astype(int).tolist()
                meter = Meter(
                    channel=Channel(bus, None if bus in feeder.phases else phase),
                    voltage_gain=voltage_gains[0],
                    power_gain=power_gains[0],
                    noise_v=self.noise_v * own.lognormal(0, NOISE_SPREAD),
                    instant_s=instant_s * self.own_instant,
                    clock_offset_s=self.clock_error_s * offset + 3600 * hours * (bus in hours_off),
                    drift_s_per_day=self.drift_s_per_day * drift,
                    voltage_lag_s=self.voltage_lag_s,
                    power_stamped_at_start=bus in at_start and self.power not in ("spot", "none"),
                    voltage_stamped_at_start=bus in at_start and self.start_stamped == "all" and self.voltage == "mean",
                    reversed=bus in backward,
                    register_start_wh=REGISTER_LIMIT_WH - ceil(LEAST_DAILY_WH * rollover_day)
                    if bus in rolling
                    else old_wh,
                    rolls_over=bus in rolling,
                    reset_s=reset_day * DAY_S if bus in reset else None,
                    replaced_s=replaced_day * DAY_S if bus in replaced else None,
                    new_voltage_gain=voltage_gains[1],
                    new_power_gain=power_gains[1],
                    new_register_wh=new_wh,
                )
                meters.append(meter)
        return tuple(meters)
