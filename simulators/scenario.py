"""A feeder with its loads, its devices and its changes, simulated as snapshots."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from datetime import datetime
from functools import cached_property
from itertools import count, pairwise

import numpy as np

from monitor.core.arrays import Complex
from monitor.core.clock import SECOND_NS
from monitor.core.errors import InputError
from monitor.core.reading import Channel, Snapshot
from simulators.devices.faults import Fault, with_faults
from simulators.devices.interface import Devices, Stretch
from simulators.devices.pmus import Pmus
from simulators.episodes import Disturbance, Episode, Gap
from simulators.grids.feeder import Change, Feeder
from simulators.grids.powerflow import PowerFlow
from simulators.loads import HOUR_S, Households, Loads, supply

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
    script: Mapping[int, Change] = field(default_factory=dict)
    """Each change, by the number (from 0) of the first snapshot that shows it."""
    episodes: Sequence[Episode] = ()
    """Disturbances of the grid, faults of devices and gaps. They may overlap."""
    devices: Devices = field(default_factory=Pmus)
    loads: Loads = field(default_factory=Households)
    seed: int = 0
    start_ns: int = START_NS

    def __post_init__(self) -> None:
        feeder = self.feeder
        problems = [
            f"snapshot {number}: the change lies outside the recording"
            for number in sorted({*self.script, *(episode.start for episode in self.episodes)})
            if number < 0 or (self.snapshots is not None and number >= self.snapshots)
        ]
        for number, change in sorted(self.script.items()):
            try:
                feeder = feeder.after(change)
            except InputError as error:
                problems += [f"snapshot {number}: {problem}" for problem in error.problems]
        for episode in self.episodes:
            try:
                episode.check(self.feeder)
                if isinstance(episode, Fault) and all(channel.bus != episode.bus for channel in self.channels):
                    raise InputError(f"bus {episode.bus} has no device")
            except InputError as error:
                problems.append(f"snapshot {episode.start}: {type(episode).__name__}: {error}")
        if problems:
            raise InputError(*problems)

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        return self.devices.channels(self.feeder)

    def feeder_at(self, number: int) -> Feeder:
        """The truth in that snapshot: its `lines` are the closed ones, with their ohms."""
        feeder = self.feeder
        for since, change in sorted(self.script.items()):
            if since <= number:
                feeder = feeder.after(change)
        for episode in self.episodes:
            if isinstance(episode, Disturbance) and (strength := episode.strength(number)):
                feeder = episode.applied(feeder, strength)
        return feeder

    def time_ns(self, number: int) -> int:
        return self.start_ns + round(number * self.period_s * SECOND_NS)

    def number(self, time: str) -> int:
        """The snapshot at the `time` or `onset` of an event."""
        return round((datetime.fromisoformat(time).timestamp() - self.start_ns / SECOND_NS) / self.period_s)

    def __iter__(self) -> Iterator[Snapshot]:
        measure = self.devices.install(self.feeder, self.period_s, np.random.default_rng([self.seed, 0]))
        measure = with_faults(measure, self.channels, [each for each in self.episodes if isinstance(each, Fault)])
        channels: tuple[Channel, ...] = ()
        for stretch in self._stretches():
            values = measure(stretch)
            if any(isinstance(each, Gap) and each.covers(stretch.numbers.start) for each in self.episodes):
                continue
            # As in a live stream, a channel is unknown until it first reports.
            heard = (~np.isnan(values).all(axis=2) * np.arange(1, len(self.channels) + 1)).max(axis=1, initial=0)
            for number, row, width in zip(stretch.numbers, values, heard.tolist(), strict=True):
                if width > len(channels):
                    channels = self.channels[:width]
                yield Snapshot(self.time_ns(number), channels, row[: len(channels)])

    def phasors(self) -> Iterator[tuple[Complex, Complex]]:
        """The true volts and drawn amperes in chunks: a row per snapshot, and the feeder's columns."""
        return ((stretch.volts[:, -1], stretch.amps[:, -1]) for stretch in self._stretches())

    @cached_property
    def _turns(self) -> set[int]:
        """The snapshots in which something begins or ends."""
        return {0, *self.script}.union(*(episode.turns() for episode in self.episodes))

    def _stretches(self) -> Iterator[Stretch]:
        samples = self.devices.samples
        load_va = self.loads.draw(self.feeder, self.period_s / samples, np.random.default_rng([self.seed, 1]))
        supply_v = supply(self.feeder, self.period_s / samples, np.random.default_rng([self.seed, 2]))
        for chunk in self._chunks():
            if chunk.start in self._turns:
                feeder = self.feeder_at(chunk.start)
                flow = PowerFlow(feeder)
            steps = np.add.outer(chunk, np.arange(1 - samples, 1) / samples).ravel()
            load = load_va((self.start_ns / SECOND_NS + self.period_s * steps) / HOUR_S % 24)
            for bus, _ in feeder.phases.items() - self.feeder.phases.items():
                old, new = self.feeder.column(bus), feeder.column(bus)
                load[:, [old, new]] = load[:, [new, old]]
            solved = flow.solve(load + feeder.spread(feeder.added_va), feeder.supply_ratio * supply_v(len(steps)))
            volts, amps = (x.reshape(len(chunk), samples, -1) for x in solved)
            yield Stretch(feeder, chunk, volts, amps)

    def _chunks(self) -> Iterator[range]:
        """Runs of snapshot numbers with no change inside."""
        length = max(1, CHUNK_READINGS // (len(self.feeder.buses) * self.feeder.conductors * self.devices.samples))
        for start in count(0, length):
            stop = start + length if self.snapshots is None else min(start + length, self.snapshots)
            if stop <= start:
                return
            cuts = sorted(number for number in self._turns if start < number < stop)
            yield from (range(*bounds) for bounds in pairwise([start, *cuts, stop]))
