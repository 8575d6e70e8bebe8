"""An area with its homes, its supply, its meters and its changes, simulated as readings."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from math import ceil, inf

import numpy as np

from monitor.core.arrays import Array
from monitor.core.clock import DAY_S, SECOND_NS
from monitor.core.errors import InputError
from monitor.core.options import MeterRecord
from monitor.core.reading import PHASES, Snapshot
from simulators.areas.changes import AreaChange, placed
from simulators.areas.layout import ROOT, TRUNK_V, Layout
from simulators.areas.records import recorded
from simulators.areas.snapshots import snapshots_of
from simulators.areas.sweep import SweepFlow
from simulators.areas.truth import Truth, truth_of
from simulators.grids.feeder import Feeder
from simulators.loads import HOUR_S, HOUSE_PEAK_W
from simulators.metered.homes import Home, HomeLoads
from simulators.metered.metering import POWER_FIELDS, Meter, Metering
from simulators.metered.readings import Readings
from simulators.metered.sampling import Sampler, check_clocks
from simulators.metered.supply import Supply
from simulators.scenario import START_NS

STREAMS = ("sizes", "homes", "loads", "supply", "meters", "powers", "readings", "changes", "records")
"""Each has its own random numbers, so that areas which differ in one of them can be compared."""
HOME_SIZES = (0.6, 1.3)


@dataclass(frozen=True)
class AreaScenario:
    """Iterate over it for its readings, a day at a time and in fixed memory. Every pass gives the same ones."""

    layout: Layout
    """At the start."""
    _: KW_ONLY
    days: float
    metering: Metering = field(default_factory=lambda: Metering(head=False))
    power_share: float = 1.0
    """Of the meters, those that send more than their voltage."""
    loads: HomeLoads = field(default_factory=HomeLoads)
    supply: Supply = field(default_factory=Supply)
    script: Sequence[tuple[str, float]] = ()
    """Names of `AREA_CHANGES`, each with its day."""
    step_s: int = 180
    """The time between two power flows. Time and memory grow as it shrinks."""
    seed: int = 0
    start_ns: int = START_NS

    def __post_init__(self) -> None:
        if self.metering.head or not 0 < self.days < inf or self.step_s < 1 or DAY_S % self.step_s:
            raise InputError("an area needs a length, a step of whole seconds that divides a day, and no head meter")
        if outside := [(name, day) for name, day in self.script if not 0 <= day < self.days]:
            raise InputError(*(f"day {day:g}: {name} lies outside the recording" for name, day in outside))
        check_clocks(self.metering, self.meters, self.days, self.step_s)
        self.layout_at(self.days)

    @cached_property
    def homes(self) -> dict[str, Home]:
        return self.loads.homes(self._customers, self.days, self._rng("homes"))

    @cached_property
    def meters(self) -> tuple[Meter, ...]:
        """One for each channel of the readings."""
        exporters = {bus for bus, home in self.homes.items() if home.solar_w}
        return self.metering.install(self._customers, self.days, exporters, self._rng("meters"))

    @cached_property
    def metered(self) -> frozenset[str]:
        return frozenset(meter.channel.bus for meter in self.meters)

    @cached_property
    def with_power(self) -> frozenset[str]:
        """The meters that send more than their voltage."""
        count = round(self.power_share * len(self.metered)) * (self.metering.power != "none")
        return frozenset(self._rng("powers").permutation(sorted(self.metered))[:count].tolist())

    @cached_property
    def changes(self) -> tuple[AreaChange, ...]:
        """In the order of time."""
        changes: list[AreaChange] = []
        for name, day in sorted(self.script, key=lambda entry: entry[1]):
            layout = changes[-1].after if changes else self.layout
            used = {transformer for change in changes for transformer in change.transformers}
            changes.append(placed(name, day, layout, self.metered, used, self._rng("changes", len(changes))))
        return tuple(changes)

    def layout_at(self, day: float) -> Layout:
        return next((change.after for change in reversed(self.changes) if change.day <= day), self.layout)

    def truth_at(self, day: float) -> Truth:
        return truth_of(self.layout_at(day), self.metered)

    @cached_property
    def truth(self) -> Truth:
        """At the end of the recording."""
        return self.truth_at(self.days)

    def records(
        self, *, wrong_phases: float = 0.0, wrong_transformers: float = 0.0, day: float = 0.0
    ) -> tuple[MeterRecord, ...]:
        """As of that day, but for the shares that are wrong."""
        return recorded(self.layout_at(day), self.truth_at(day), wrong_phases, wrong_transformers, self._rng("records"))

    def time_ns(self, day: float) -> int:
        return self.start_ns + round(day * DAY_S) * SECOND_NS

    def __iter__(self) -> Iterator[Readings]:
        return self._read(self.metering)

    def snapshots(self) -> Iterator[Snapshot]:
        """Meters that count energy give their mean powers here, as ingestion would."""
        metering = self.metering
        if metering.power not in POWER_FIELDS:
            metering = replace(metering, power="mean", import_export=False, rollover_share=0, reset_share=0)
        period_s = min(metering.period_s, metering.voltage_period_s or metering.period_s)
        return snapshots_of(self._read(metering), self.start_ns, period_s)

    def states(self) -> Iterator[tuple[Array, Array]]:
        """The true magnitudes of the volts, and the volt-amperes: a row per step, a column per channel of the layout.

        They come a day at a time, from the day before the start to the day after the end, which wrong clocks read.
        """
        homes, steps = [self.homes[channel.bus] for channel in self.layout.channels], DAY_S // self.step_s
        loads = self.loads.days(homes, self.step_s, self.start_ns / SECOND_NS / HOUR_S % 24, self._rng("loads"))
        supply = self.supply.days(self._customers, self.step_s, self._rng("supply"))
        layouts = {ceil(round(change.day * DAY_S) / self.step_s): change.after for change in self.changes}
        flow = SweepFlow(self.layout)
        for first, load_va, source_v in zip(
            range(-steps, (ceil(self.days) + 1) * steps, steps), loads, supply, strict=False
        ):
            volts = np.empty(load_va.shape, np.float32)
            for start, stop in pairwise([0, *(step - first for step in layouts if 0 < step - first < steps), steps]):
                if first + start in layouts:
                    flow = SweepFlow(layouts[first + start])
                volts[start:stop] = flow.solve(load_va[start:stop], source_v[start:stop])
            yield volts, load_va

    def _read(self, metering: Metering) -> Iterator[Readings]:
        metered = np.array([channel.bus in self.metered for channel in self.layout.channels])
        columns = slice(None) if metered.all() else metered
        states = ((volts[:, columns], va[:, columns]) for volts, va in self.states())
        voltage_only = np.array([meter.channel.bus not in self.with_power for meter in self.meters])
        sampler = Sampler(metering, self.meters, self.step_s, self._rng("readings"))
        for readings in sampler.read(states, self.start_ns, self.days):
            readings.values[voltage_only[readings.channel], 1:] = np.nan
            sent = ~np.isnan(readings.values).all(axis=1)
            yield replace(
                readings, time_ns=readings.time_ns[sent], channel=readings.channel[sent], values=readings.values[sent]
            )

    @cached_property
    def _customers(self) -> Feeder:
        """The area as loads, meters and the supply know it: its homes and their phases, with no lines."""
        homes, phases = self.layout.homes, self.layout.phases
        sizes = self._rng("sizes").uniform(*HOME_SIZES, len(homes)).tolist()
        return Feeder(
            buses=(ROOT, *homes),
            nominal_v=TRUNK_V,
            lines={},
            peak_va={home: complex(HOUSE_PEAK_W * size) for home, size in zip(homes, sizes, strict=True)},
            three_phase=True,
            phases={home: phases[home][0] for home in homes if phases[home] != PHASES},
        )

    def _rng(self, stream: str, number: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, 1 + STREAMS.index(stream), number])
