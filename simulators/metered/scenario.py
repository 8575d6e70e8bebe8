"""A street with its homes, its supply, its meters and its faults, simulated as readings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from math import ceil, inf
from typing import Any, NamedTuple, Self

import numpy as np

from monitor.core.arrays import Array
from monitor.core.clock import DAY_S, SECOND_NS
from monitor.core.errors import InputError
from monitor.core.event import Kind
from monitor.core.options import Options
from monitor.core.reading import Channel
from simulators.grids.feeder import Feeder
from simulators.grids.zbus import ZBusFlow
from simulators.loads import HOUR_S
from simulators.metered.faults import Bypass, StreetFault
from simulators.metered.homes import Home, HomeLoads
from simulators.metered.metering import Meter, Metering
from simulators.metered.placement import placed
from simulators.metered.readings import Readings
from simulators.metered.sampling import Sampler, check_clocks
from simulators.metered.supply import Supply
from simulators.scenario import START_NS

STREAMS = ("homes", "loads", "supply", "meters", "readings", "faults")
"""Each has its own random numbers, so that scenarios which differ in one of them can be compared."""


class Expected(NamedTuple):
    """The event that should tell a fault."""

    fault: StreetFault
    kind: Kind
    onset_ns: int
    buses: frozenset[str]
    """The metered homes that it should name."""


@dataclass(frozen=True)
class StreetScenario:
    """Iterate over it for its readings, a day at a time and in fixed memory. Every pass gives the same ones."""

    feeder: Feeder
    _: KW_ONLY
    days: float
    metering: Metering = field(default_factory=Metering)
    loads: HomeLoads = field(default_factory=HomeLoads)
    supply: Supply = field(default_factory=Supply)
    faults: Sequence[StreetFault] = ()
    adjustments: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """For a bus, the fields of its `Meter` that are given and not drawn."""
    step_s: int = 60
    """The time between two power flows."""
    seed: int = 0
    start_ns: int = START_NS

    def __post_init__(self) -> None:
        if not 0 < self.days < inf or self.step_s < 1 or DAY_S % self.step_s:
            raise InputError("the recording needs a length, and a step of whole seconds that divides a day")
        if unknown := self.adjustments.keys() - self.metered:
            raise InputError(*(f"bus {bus} has no meter" for bus in sorted(unknown)))
        check_clocks(self.metering, self.meters, self.days, self.step_s)
        if outside := [fault for fault in self.faults if not 0 <= fault.day < self.days]:
            raise InputError(*(f"day {fault.day:g}: {fault.name} lies outside the recording" for fault in outside))
        self.feeder_at(self.days)

    @cached_property
    def homes(self) -> dict[str, Home]:
        return self.loads.homes(self.feeder, self.days, self._rng("homes"))

    @cached_property
    def meters(self) -> tuple[Meter, ...]:
        """One for each channel of the readings."""
        exporters = {bus for bus, home in self.homes.items() if home.solar_w or not home.size}
        drawn = self.metering.install(self.feeder, self.days, exporters, self._rng("meters"))
        return tuple(replace(meter, **self.adjustments.get(meter.channel.bus, {})) for meter in drawn)

    def meter(self, bus: str) -> Meter:
        """Of a three-phase meter, the first phase. The others have the same clock."""
        return {meter.channel.bus: meter for meter in reversed(self.meters)}[bus]

    @property
    def metered(self) -> frozenset[str]:
        """The buses with a meter, the root included if it has one."""
        return frozenset(meter.channel.bus for meter in self.meters)

    @property
    def options(self) -> Options:
        """What an operator knows of this street: the head meter's name, and whether there are three phases."""
        root = self.feeder.root if self.metering.head else None
        return Options(root=root, phases=3 if self.feeder.three_phase else 1)

    @property
    def expected(self) -> list[Expected]:
        """In the order of time."""
        feeder, found = self.feeder, []
        for fault in self._ordered_faults:
            found.append(Expected(fault, fault.kind, self.time_ns(fault.day), fault.homes(feeder) & self.metered))
            feeder = fault.applied(feeder)
        return found

    def feeder_at(self, day: float) -> Feeder:
        feeder = self.feeder
        for fault in self._ordered_faults:
            if fault.day <= day:
                feeder = fault.applied(feeder)
        return feeder

    def time_ns(self, day: float) -> int:
        return self.start_ns + round(day * DAY_S) * SECOND_NS

    def with_fault(self, name: str, *, day: float) -> Self:
        """With one more of `FAULTS`, at a place that the seed decides. Add faults in the order of their days."""
        used, rng = {fault.bus for fault in self.faults}, self._rng("faults", len(self.faults))
        return replace(self, faults=(*self.faults, placed(name, day, self.feeder_at(day), self.metered, used, rng)))

    def readings(self) -> Readings:
        """All of them at once."""
        return Readings.joined(self)

    def __iter__(self) -> Iterator[Readings]:
        columns = [self.points.index(meter.channel) for meter in self.meters]
        truth = ((volts.take(columns, axis=1), va.take(columns, axis=1)) for volts, va in self.states())
        sampler = Sampler(self.metering, self.meters, self.step_s, self._rng("readings"))
        return sampler.read(truth, self.start_ns, self.days)

    @cached_property
    def points(self) -> tuple[Channel, ...]:
        """The columns of `states`: the root's phases, then each home's, metered or not."""
        feeder = self.feeder
        return tuple(
            Channel(bus, None if bus in feeder.phases else phase)
            for bus in (feeder.root, *feeder.customers)
            for phase in feeder.phases_at(bus)
        )

    def states(self) -> Iterator[tuple[Array, Array]]:
        """The true volts, and the volt-amperes through the meter's place: a row per step and a column per point.

        They come a day at a time, from the day before the start to the day after the end, which wrong clocks read.
        """
        points, steps = self.points[self.feeder.conductors :], DAY_S // self.step_s
        buses, start_h = [point.bus for point in points], self.start_ns / SECOND_NS / HOUR_S % 24
        loads = self.loads.days([self.homes[bus] for bus in buses], self.step_s, start_h, self._rng("loads"))
        supply = self.supply.days(self.feeder, self.step_s, self._rng("supply"))
        hours = (start_h + np.arange(steps) * self.step_s / HOUR_S) % 24
        first_steps = [(ceil(round(fault.day * DAY_S) / self.step_s), fault) for fault in self._ordered_faults]
        feeders = {step: self.feeder_at(fault.day) for step, fault in first_steps}
        flow = ZBusFlow(self.feeder, points, self.supply.source_ohm)
        for day, metered_va, source_v in zip(range(-1, ceil(self.days) + 1), loads, supply, strict=False):
            first, load_va = day * steps, metered_va.copy()
            for step, fault in first_steps:
                if isinstance(fault, Bypass):
                    since = slice(max(0, step - first), None)
                    load_va[since, buses.index(fault.bus)] += fault.drawn_va(hours[since])
            solved = []
            for start, stop in pairwise([0, *(step - first for step in feeders if 0 < step - first < steps), steps]):
                if first + start in feeders:
                    flow = ZBusFlow(feeders[first + start], points, self.supply.source_ohm)
                solved.append(flow.solve(load_va[start:stop], source_v[start:stop]))
            volts, va = solved[0] if len(solved) == 1 else map(np.vstack, zip(*solved, strict=True))
            va[:, self.feeder.conductors :] = metered_va
            yield volts, va

    @property
    def _ordered_faults(self) -> list[StreetFault]:
        return sorted(self.faults, key=lambda fault: fault.day)

    def _rng(self, stream: str, number: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, 1 + STREAMS.index(stream), number])
