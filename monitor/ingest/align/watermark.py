"""How late each device's readings come, and from that the time up to which a grid's readings can be taken as complete.

Everything is measured on the readings' own stamps, so a backlog gives the same answers as a live stream.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, pairwise
from statistics import median_low

from monitor.core.clock import SECOND_NS, WEEK_S
from monitor.core.reading import Channel, Reading
from monitor.ingest.align.aligner import LATENESS_PERIODS, LATENESS_S, MAX_WAIT_PERIODS
from monitor.ingest.align.cadence import SILENT_PERIODS
from monitor.ingest.align.period import MAX_TICKS, MIN_PERIOD_NS
from monitor.ingest.align.timeline import HORIZON_WAITS
from monitor.ingest.fields import MAX_CHANNELS

RECENT_DELIVERIES = 16
DELAY_QUANTILE, DELAY_MARGIN = 0.8, 1.5
"""A device is allowed this quantile of its recent delays, times this margin. A grid waits for its slowest device, so a
higher quantile would let the odd stray batch of any among hundreds delay every alert."""
MAX_DELAY_NS = WEEK_S * SECOND_NS
"""What comes later than this is history, and is never waited for."""
FIRST_DELIVERIES = 3
"""Nothing is complete until most devices have delivered this often: all have then been heard, and shown a habit."""
MAX_SEEN_ONCE = 10 * MAX_CHANNELS
"""The names that are remembered until they come again."""
COUNTED_CHANNELS, COUNTS_A_ROUND = 100, 8
"""Until a grid has started and its period is known, every message may move its clock, and all channels are counted to
see. One with k times so many channels counts them after every k² devices, and at least so often in a round of all."""

_NO_DELAYS = [0] * RECENT_DELIVERIES


@dataclass(slots=True)
class Habit:
    """How one channel delivers.

    A new delivery begins once another bus has been heard, and the grid's clock has moved or the channel passes it.
    """

    newest_ns: int
    start_ns: int
    end_ns: int
    """The newest stamp of all, and the span of the latest delivery."""
    move: int
    run: int
    """The watermark's counts at its latest reading."""
    delays_ns: list[int] = field(default_factory=lambda: [0])
    """For each recent delivery, how far its oldest stamp lay behind the clock, or behind its own newest."""
    overtaken: int = 0
    """A bit for each recent delivery, set if it had a stamp older than one before it."""
    allowed_ns: int = 0
    steps: int = 0
    """Its messages ahead of the clock since that last moved."""
    silent: bool = False

    @property
    def in_order(self) -> bool:
        """Whether its newest stamp shows, as a rule, that all before it have come."""
        return self.overtaken.bit_count() <= max(1, (1 - DELAY_QUANTILE) * len(self.delays_ns))

    @property
    def established(self) -> bool:
        """Whether it has shown its habit. That takes longer if its readings overtake each other."""
        return len(self.delays_ns) >= (RECENT_DELIVERIES if self.overtaken else FIRST_DELIVERIES)

    def review(self, period_ns: float) -> None:
        """The longest delay never counts: once is no habit."""
        delays = sorted(delay if delay <= MAX_DELAY_NS else 0 for delay in self.delays_ns)
        rank = min(math.ceil(DELAY_QUANTILE * (len(delays) - 1)), len(delays) - 2)
        longest_ns = MAX_DELAY_NS if self.in_order or not period_ns else MAX_WAIT_PERIODS * period_ns
        self.allowed_ns = int(min(DELAY_MARGIN * delays[rank], longest_ns, MAX_DELAY_NS)) if rank >= 0 else 0


@dataclass
class Watermark:
    """`note` each new reading of a message, then `update`."""

    habits: dict[Channel, Habit] = field(default_factory=dict)
    seen_once: dict[Channel, Habit] = field(default_factory=dict)
    """A channel has a place in the grid from its second stamp on."""
    energy_habits: dict[Channel, Habit] = field(default_factory=dict)
    """Of the energies that a channel sends without its voltage, which may be collected far less often. They are waited
    for, and have no say in the clock."""
    clock_ns: int = -1
    """The newest stamp that most channels have reached."""
    move: int = 0
    run: int = 0
    bus: str = ""
    """How often the clock has moved, how often the reporting bus has changed, and that bus."""
    started: bool = False
    batched: bool = False
    """Whether the first deliveries are over, and whether any message of theirs spanned time."""
    batch_ns: int = 0
    batch_end_ns: int = 0
    """The span and the end of a batch that reaches past the clock. The other devices are likely to send one too."""
    longest_ns: int = 0
    """The longest that any channel is waited for."""
    period_ns: float = 0
    """The grid's, or 0 while that is unknown."""

    def __post_init__(self) -> None:
        self._next_ns = self._ahead = self._voters = 0
        self._unreviewed: list[Habit] = []
        self._awaited: set[Channel] = set()
        self._complete_ns, self._last_run = -1, self.run
        self._count_votes()

    @property
    def usual_ns(self) -> int:
        """The lateness that an aligner allows by itself."""
        return int(max(LATENESS_S * SECOND_NS, LATENESS_PERIODS * self.period_ns))

    @property
    def far_ns(self) -> int:
        """A stamp this far from the clock is not explained by any lateness."""
        return int(HORIZON_WAITS * (self.usual_ns + self.period_ns + self.longest_ns))

    @property
    def prompt(self) -> bool:
        """Whether an aligner can take the readings as they come."""
        return self.started and self.longest_ns <= self.usual_ns

    def newest_ns(self, channel: Channel) -> int:
        habit = self.habits.get(channel) or self.seen_once.get(channel)
        return habit.newest_ns if habit else -1

    def note_usual(self, channel: Channel, time_ns: int) -> bool:
        """Do all that `note` and `update` would for a message of one reading, if that changes no lateness and no clock.

        Nearly every message of a prompt grid is such, and this takes a third of the time. False if it did nothing.
        """
        habit = self.habits.get(channel)
        if habit is None or time_ns <= habit.newest_ns or time_ns < self.clock_ns or habit.silent:
            return False
        run, ahead = self.run + (channel.bus != self.bus), self._ahead + (habit.newest_ns < self._next_ns <= time_ns)
        if (habit.move == self.move and ahead == self._ahead) or habit.run == run or 2 * ahead > self._voters:
            return False
        if habit.delays_ns != _NO_DELAYS or habit.overtaken or habit.allowed_ns or habit.end_ns != habit.newest_ns:
            return False
        habit.newest_ns = habit.start_ns = habit.end_ns = time_ns
        habit.move, habit.run, habit.steps = self.move, run, int(time_ns >= self._next_ns)
        self.bus, self.run, self._last_run, self._ahead = channel.bus, run, run, ahead
        return True

    def note(self, channel: Channel, time_ns: int) -> bool:
        """False if it is the channel's first stamp."""
        if channel.bus != self.bus:
            self.bus, self.run = channel.bus, self.run + 1
        if (habit := self.habits.get(channel) or self._join(channel, time_ns)) is None:
            return False
        self._note_delay(habit, time_ns)
        if time_ns > habit.newest_ns and not habit.silent:
            self._ahead += habit.newest_ns < self._next_ns <= time_ns
            habit.newest_ns = time_ns
        else:
            self._note_unusual(habit, time_ns)
        if self._awaited and habit.in_order:
            self._awaited.discard(channel)
        return True

    def note_energy(self, channel: Channel, time_ns: int) -> None:
        """After `note`, for a reading that has an energy and no voltage."""
        if channel in self.habits:
            habit = self.energy_habits.setdefault(channel, Habit(time_ns, time_ns, time_ns, self.move, self.run))
            self._note_delay(habit, time_ns)
            habit.overtaken |= time_ns < habit.newest_ns
            wild = self.period_ns and habit.newest_ns - self.far_ns > max(self.clock_ns, time_ns)
            habit.newest_ns = time_ns if wild else max(time_ns, habit.newest_ns)

    def update(self, readings: Sequence[Reading], period_ns: float) -> bool:
        """After a message, whose noted readings are given in time order. True if the clock has moved."""
        self.period_ns, (first_ns, _, _), (last_ns, last, _) = period_ns, readings[0], readings[-1]
        span_ns, before_ns = last_ns - first_ns, self.clock_ns
        stride = max(1, min((len(self.habits) // COUNTED_CHANNELS) ** 2, len(self.habits) // COUNTS_A_ROUND))
        counting = stride == 1 or self.run // stride != self._last_run // stride
        other_bus, self._last_run = self.run != self._last_run, self.run
        if self._unreviewed:
            for habit in {id(habit): habit for habit in self._unreviewed}.values():
                habit.review(period_ns)
                self.longest_ns = max(self.longest_ns, habit.allowed_ns)
            self._unreviewed = []
        stalled = last_ns >= self._next_ns and self._stalled(self.habits[last], backlog=bool(span_ns and not other_bus))
        if not self.started:
            self.batched |= span_ns > 0
            if counting or stalled:
                self._start(readings)
        elif stalled or (2 * self._ahead > self._voters and (period_ns or counting)):
            self._move()
        if (
            span_ns > self.usual_ns
            and self.usual_ns < last_ns - self.clock_ns
            and span_ns < 2 * period_ns * len(readings)
        ):
            self.batch_ns = min(max(self.batch_ns, int(DELAY_MARGIN * span_ns)), MAX_DELAY_NS)
            self.batch_end_ns, self.longest_ns = max(self.batch_end_ns, last_ns), max(self.longest_ns, self.batch_ns)
        return self.clock_ns != before_ns

    def complete_ns(self) -> int:
        """The watermark: each channel has reported up to this stamp, or is later than is allowed it."""
        if not self.started:  # But a lone device that reports as it measures has nobody to wait for.
            several = any(one.bus != other.bus for one, other in pairwise(chain(self.habits, self.seen_once)))
            return -1 if self.batched or several else self.clock_ns
        if not self._awaited:
            reached = {channel: self._reached_ns(habit) for channel, habit in self.habits.items() if not habit.silent}
            for channel in reached.keys() & self.energy_habits.keys():
                reached[channel] = min(reached[channel], self._reached_ns(self.energy_habits[channel]))
            self._complete_ns = min(reached.values(), default=self.clock_ns)
            self._awaited = {one for one, ns in reached.items() if ns <= self._complete_ns + self.period_ns / 2}
        return self._complete_ns

    def reached_ns(self, fraction: float) -> int:
        """The newest stamp that this fraction of the channels has reached."""
        newest = sorted((habit.newest_ns for habit in self.habits.values()), reverse=True)
        return newest[math.ceil(fraction * len(newest)) - 1] if newest else -1

    def turn_back(self, time_ns: int) -> None:
        """The stamps after this one were wrong."""
        for habit in (*self.habits.values(), *self.energy_habits.values()):
            habit.newest_ns, habit.silent = min(habit.newest_ns, time_ns), False
            habit.delays_ns[-1] = 0
        self.clock_ns, self.batch_end_ns = time_ns, 0
        self._move()

    def forget(self, bus: str) -> None:
        self.habits, self.seen_once, self.energy_habits = (
            {channel: habit for channel, habit in known.items() if bus not in (channel.bus, channel.to)}
            for known in (self.habits, self.seen_once, self.energy_habits)
        )
        self._count_votes()

    def _reached_ns(self, habit: Habit) -> int:
        """The stamp up to which it has reported, or is excused."""
        return max(habit.newest_ns if habit.in_order else -1, self.clock_ns - max(habit.allowed_ns, self.batch_ns))

    def _note_delay(self, habit: Habit, time_ns: int) -> None:
        if habit.run != self.run and (habit.move != self.move or habit.end_ns < self._next_ns <= time_ns):
            habit.start_ns = habit.end_ns = time_ns
            habit.delays_ns = [*habit.delays_ns[1 - RECENT_DELIVERIES :], 0]
            habit.overtaken = (habit.overtaken << 1) % (1 << RECENT_DELIVERIES)
        else:
            habit.start_ns, habit.end_ns = min(habit.start_ns, time_ns), max(habit.end_ns, time_ns)
        if (delay_ns := max(self.clock_ns, habit.end_ns) - habit.start_ns) or habit.allowed_ns:
            habit.delays_ns[-1] = max(delay_ns, habit.delays_ns[-1])
            self._unreviewed.append(habit)
        habit.move, habit.run = self.move, self.run

    def _join(self, channel: Channel, time_ns: int) -> Habit | None:
        habit = self.seen_once.setdefault(channel, Habit(time_ns, time_ns, time_ns, self.move, self.run))
        if len(self.seen_once) > MAX_SEEN_ONCE:
            del self.seen_once[next(iter(self.seen_once))]
        if habit.newest_ns == time_ns:
            return None
        self.habits[channel] = self.seen_once.pop(channel)
        habit.move = (
            habit.move if self.started or habit.run == self.run else -1
        )  # No clock ran before there was a grid.
        self._voters, self._ahead = self._voters + 1, self._ahead + (habit.newest_ns >= self._next_ns)
        return habit

    def _note_unusual(self, habit: Habit, time_ns: int) -> None:
        """A reading that is not its channel's newest, or that ends a silence."""
        habit.overtaken |= time_ns < habit.newest_ns
        wild = self.period_ns and habit.newest_ns - self.far_ns > max(self.clock_ns, time_ns)
        if wild:
            habit.newest_ns, habit.silent = time_ns, False
            self._count_votes()
        elif time_ns > habit.newest_ns:
            habit.newest_ns, habit.silent = time_ns, False
            self._voters, self._ahead = self._voters + 1, self._ahead + (time_ns >= self._next_ns)

    def _stalled(self, habit: Habit, *, backlog: bool) -> bool:
        """If most devices have fallen silent while this one goes on, those that remain are to move the clock.

        One device that sends batch after batch may only be the first with its `backlog`.
        """
        habit.steps += not backlog
        if habit.steps < SILENT_PERIODS:
            return False
        delays = (max(one.delays_ns) for one in self.habits.values() if one.newest_ns < self._next_ns)
        if habit.newest_ns - self.clock_ns <= 2 * (self.longest_ns if self.started else max(delays, default=0)):
            return False
        for other in self.habits.values():
            other.silent = other.newest_ns < self._next_ns
        return True

    def _start(self, readings: Sequence[Reading]) -> None:
        self._move()
        heard = {channel: habit for channel, habit in self.habits.items() if not habit.silent}
        regular = sum(habit.established for habit in heard.values())
        buses, stamps = {one.channel.bus for one in readings}, {one.time_ns for one in readings}
        whole_snapshots = len(buses) > 1 and len(stamps) >= FIRST_DELIVERIES - 1
        # A channel that has been heard once may only have a longer period than the others.
        all_heard = not self.seen_once or any(len(habit.delays_ns) > MAX_TICKS + 1 for habit in heard.values())
        self.started = whole_snapshots or (2 * regular > len(heard) and all_heard)

    def _move(self) -> None:
        heard = [habit for habit in self.habits.values() if not habit.silent]
        clock_ns = median_low([habit.newest_ns for habit in heard] or [self.clock_ns])
        if clock_ns - self.clock_ns > self.period_ns / 2 or clock_ns < self.clock_ns:
            self.move += 1
            for habit in heard:
                habit.steps = 0
        self.clock_ns = max(clock_ns, self.clock_ns) if self.started else clock_ns
        if self.clock_ns >= self.batch_end_ns + self.batch_ns:
            self.batch_ns = 0
        energies = [habit for channel, habit in self.energy_habits.items() if not self.habits[channel].silent]
        self.longest_ns = max([self.batch_ns, *(habit.allowed_ns for habit in (*heard, *energies))])
        self._count_votes()

    def _count_votes(self) -> None:
        self._next_ns = self.clock_ns + int(max(self.period_ns / 2, MIN_PERIOD_NS)) + 1
        newest = [habit.newest_ns for habit in self.habits.values() if not habit.silent]
        self._voters, self._ahead = len(newest), sum([time_ns >= self._next_ns for time_ns in newest])
        self._awaited = set()
