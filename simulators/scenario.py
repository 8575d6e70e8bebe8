"""A feeder's story: its loads, its devices and its switchings, told as snapshots."""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field
from datetime import datetime
from functools import cached_property
from itertools import count, pairwise

import numpy as np

from monitor.grid.arrays import Complex
from monitor.grid.clock import SECOND_NS
from monitor.grid.errors import InputError
from monitor.grid.reading import Channel, Snapshot
from simulators.devices import Devices, Pmus
from simulators.feeder import Feeder, Switching
from simulators.loads import HOUR_S, Households, supply
from simulators.powerflow import PowerFlow

START_NS = int(datetime.fromisoformat("2026-03-02T00:00:00Z").timestamp()) * SECOND_NS
CHUNK_READINGS = 16_384
"""How much is simulated at a time: enough to hide Python's overhead, and little enough to stay in the cache."""


@dataclass(frozen=True)
class Scenario:
    """Iterate over it for its snapshots, in fixed memory. Every pass gives the same ones.

    Loads and noise follow from the seed alone, so scenarios that differ in length or script can be compared.
    """

    feeder: Feeder
    _: KW_ONLY
    snapshots: int | None = None
    """How many there are. None goes on for ever."""
    period_s: float = 60.0
    script: Mapping[int, Switching] = field(default_factory=dict)
    """Each switching, by the number (from 0) of the first snapshot that shows it."""
    devices: Devices = field(default_factory=Pmus)
    loads: Households = field(default_factory=Households)
    seed: int = 0
    start_ns: int = START_NS

    def __post_init__(self) -> None:
        feeder, problems = self.feeder, []
        for number, switching in sorted(self.script.items()):
            if number < 0 or (self.snapshots is not None and number >= self.snapshots):
                problems.append(f"snapshot {number}: the switching lies outside the recording")
            try:
                feeder = feeder.switched(switching)
            except InputError as error:
                problems += [f"snapshot {number}: {problem}" for problem in error.problems]
        if problems:
            raise InputError(*problems)

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        return self.devices.channels(self.feeder)

    def feeder_at(self, number: int) -> Feeder:
        """The truth in that snapshot: its `lines` are the closed ones, with their ohms."""
        feeder = self.feeder
        for since, switching in sorted(self.script.items()):
            if since <= number:
                feeder = feeder.switched(switching)
        return feeder

    def time_ns(self, number: int) -> int:
        return self.start_ns + round(number * self.period_s * SECOND_NS)

    def number(self, time: str) -> int:
        """The snapshot at the `time` or `onset` of an event."""
        return round((datetime.fromisoformat(time).timestamp() - self.start_ns / SECOND_NS) / self.period_s)

    def __iter__(self) -> Iterator[Snapshot]:
        measure = self.devices.install(self.feeder, self.period_s, np.random.default_rng([self.seed, 0]))
        values = (row for volts, amps in self.phasors() for row in measure(volts, amps))
        for number, row in enumerate(values):
            yield Snapshot(self.time_ns(number), self.channels, row)

    def phasors(self) -> Iterator[tuple[Complex, Complex]]:
        """The true volts and drawn amperes in chunks: a row per snapshot, a column per bus."""
        load_va = self.loads.draw(self.feeder, self.period_s, np.random.default_rng([self.seed, 1]))
        supply_v = supply(self.feeder, self.period_s, np.random.default_rng([self.seed, 2]))
        for chunk in self._chunks():
            if chunk.start == 0 or chunk.start in self.script:
                flow = PowerFlow(self.feeder_at(chunk.start))
            hours = (self.start_ns / SECOND_NS + self.period_s * np.array(chunk)) / HOUR_S % 24
            yield flow.solve(load_va(hours), supply_v(len(chunk)))

    def _chunks(self) -> Iterator[range]:
        """Runs of snapshot numbers with no switching inside."""
        length = max(1, CHUNK_READINGS // len(self.feeder.buses))
        for start in count(0, length):
            stop = start + length if self.snapshots is None else min(start + length, self.snapshots)
            if stop <= start:
                return
            cuts = sorted(number for number in self.script if start < number < stop)
            yield from (range(*bounds) for bounds in pairwise([start, *cuts, stop]))
