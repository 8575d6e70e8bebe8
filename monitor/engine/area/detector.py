"""An area's new rows tested: from a suspicion to an incident, and to the meters that have moved."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from math import log

import numpy as np

from monitor.core.arrays import Index
from monitor.core.clock import DAY_S, YEAR_S, nanoseconds
from monitor.core.options import Options
from monitor.core.reading import Channel
from monitor.core.thresholds import DECISIVE_CHI2, OVERWHELMING_SIGMA, SUGGESTIVE_CHI2
from monitor.detection import findings as general
from monitor.detection.area import findings
from monitor.detection.area.moves import Comparison, Move
from monitor.detection.area.pairs import Window
from monitor.detection.area.screening import GROSS_METERS, MISFITS, RUN_STEPS
from monitor.detection.incidents import Finding, IncidentLog
from monitor.engine.area import changes
from monitor.engine.area.changes import Change
from monitor.engine.area.job import Learned
from monitor.estimation.area.steps import Steps
from monitor.topology.area.division import Division
from monitor.topology.area.transformers import MIN_STREET_METERS

WINDOWS = (12, 14, 16, 18, 20, 24, 28, 34, 40, 48, 60, 76, 96, 120, 150, 192, 240, 288)
"""The steps that are tested are the latest so many, so that suspects share their windows."""
RECENT_WINDOWS = (20, 60)
"""Those for a transformer that has changed and is not refitted yet, whose misfit says nothing of when it began."""
REFERENCE_STEPS = 96
TESTS_PER_WINDOW = 6
MAX_TESTED_GROUPS = 200
"""At once, those that misfit most. More do so only when the supply itself is not as it was."""
OPEN_S = 2 * DAY_S
"""After the last meter was named, others may still be added for this long. With none, it is the time without misfit."""
UNLOCATED_S = 3 * DAY_S


@dataclass(eq=False)
class AreaDetector:
    learned: Learned
    log: IncidentLog
    options: Options
    open: list[Change] = field(default_factory=list)
    since_s: dict[str, float] = field(default_factory=dict)
    changed_s: dict[str, float] = field(default_factory=dict)
    """As in a job. A meter that is faulty now has infinity."""
    stale: set[str] = field(default_factory=set)
    """The transformers that have changed since their ohms were learned."""

    def test(self, steps: Steps, end_s: float, channels: Sequence[Channel], *, forced: bool = False) -> bool:
        """Take more steps, after one that it has had. True if the division has changed."""
        before, rows_before = self.learned.division, self._row
        self.learned.screen.add(steps)
        self.learned = replace(self.learned, end_s=end_s)
        for meters in self.learned.screen.gross():
            self._tell_misfit(meters, channels)
        self._test_phases(channels)
        self._test_groups(rows_before if not forced else None, channels)
        self._review(channels)
        return self.learned.division is not before

    def adopt(self, learned: Learned, first_s: float, settled_s: float) -> None:
        """After a reconstruction from readings since `first_s`, which are enough for changes up to `settled_s`."""
        self.learned = learned
        self.since_s = {bus: time_s for bus, time_s in self.since_s.items() if time_s > first_s}
        self.changed_s = {name: time_s for name, time_s in self.changed_s.items() if time_s > first_s}
        self.stale = {name for name in self.stale if self.changed_s.get(name, 0) > settled_s}

    def turn_back(self, time_s: float) -> None:
        self.since_s = {bus: one if one == np.inf else min(one, time_s) for bus, one in self.since_s.items()}
        self.changed_s = {name: min(one, time_s) for name, one in self.changed_s.items()}
        self.open = [replace(x, onset_s=min(x.onset_s, time_s), news_s=min(x.news_s, time_s)) for x in self.open]

    @property
    def _row(self) -> int:
        return int(self.learned.end_s // self.learned.time_base.period_s)

    @property
    def _least_chi_square(self) -> float:
        """For the best of all groups' tests, which take many rows to become independent."""
        rate = len(self.learned.screen.group_std) * YEAR_S / (RUN_STEPS * self.learned.time_base.period_s)
        return 2 * log(rate / min(self.options.false_alerts_per_year, 1e3) + 1e3)

    def _name(self, channel: int) -> str:
        return self.learned.division.names[int(self.learned.division.transformer[channel])]

    def _ago_s(self, steps: int) -> float:
        return self.learned.end_s - steps * self.learned.time_base.period_s

    def _change_at(self, *transformers: str) -> Change | None:
        return next((change for change in self.open if not change.transformers.isdisjoint(transformers)), None)

    def _begin(self, transformer: str, onset_s: float, finding: Finding) -> Change:
        self.open.append(Change(self.log.begin("alarm", nanoseconds(onset_s), finding), onset_s, {transformer}))
        return self.open[-1]

    def _tell_misfit(self, meters: Index, channels: Sequence[Channel]) -> None:
        """Another street that misfits before the first is explained is likely the other side of one transfer."""
        name, street = (
            self._name(meters[0]),
            self.learned.screen.transformer == self.learned.screen.transformer[meters[0]],
        )
        buses = [*dict.fromkeys(channels[k].bus for k in meters)]
        if (
            len(buses) < GROSS_METERS
            or name in self.stale
            or self._change_at(name)
            or self._faulty(channels)[street].any()
        ):
            return
        if unlocated := next((change for change in self.open if not change.places), None):
            unlocated.transformers.add(name)
        else:
            self._begin(name, self._ago_s(RUN_STEPS), findings.misfit(name, buses))

    def _test_phases(self, channels: Sequence[Channel]) -> None:
        screen = self.learned.screen
        for meters, phase, run, chi_square in screen.rephased(self._least_chi_square / 2 + log(2 * RUN_STEPS)):
            if self._intact(meters[0]) and not any(
                channels[k].phase or self.since_s.get(channels[k].bus) == np.inf for k in meters
            ):
                screen.follow(meters, phase)
                after = changes.rephased(self.learned.division, meters, phase, chi_square)
                self._tell_move(meters, after, chi_square, self._ago_s(run), channels)

    def _test_groups(self, rows_before: int | None, channels: Sequence[Channel]) -> None:
        """A window is tested a few times in its length, or at each row for an incident that is open."""
        learned, faulty = self.learned, self._faulty(channels)
        group = np.where(faulty, learned.division.group.max() + 1 + np.cumsum(faulty), learned.division.group)

        @cache
        def comparison(window: int, first: int, last: int) -> Comparison:
            return Comparison(windows(window, 0), windows(first, last), learned.screen.predictor)

        windows = cache(lambda first, last: Window.of(learned.screen, group, first, last))
        found, least = list[tuple[Move, int]](), max(self._least_chi_square - 2 * log(len(group)), DECISIVE_CHI2)
        for meters, window, (first, last), change in self._suspects():
            every = max(window // TESTS_PER_WINDOW, 1 if change else RUN_STEPS)
            if rows_before is not None and self._row // every == rows_before // every:
                continue
            meters = self._sound(meters[~faulty[meters]], windows(window, 0), channels)
            for own in (meters[group[meters] == one] for one in np.unique(group[meters])):
                follows = change is not None and not _joined(change, self._name(own[0]))
                if move := comparison(window, first, last).move(own, least, suspected=follows):
                    found.append((move, window))
        busy, faulty = set[int](), self._faulty(channels)
        for move, window in sorted(found, key=lambda x: (not x[0].placed, x[0].broken is None, -x[0].chi_square)):
            groups = {*group[[move.meters[0], *[move.host] * (move.broken is None)]].tolist()}
            if busy.isdisjoint(groups) and not faulty[move.meters].any():
                busy |= groups
                self._take(move, self._ago_s(window + RUN_STEPS), channels)

    def _intact(self, channel: int) -> bool:
        """Whether its group has the meters that it was learned with."""
        now, learned = self.learned.division.group, self.learned.screen.group
        return np.array_equal(now == now[channel], learned == learned[channel])

    def _suspects(self) -> Iterator[tuple[Index, int, tuple[int, int], Change | None]]:
        """Each transformer that misfits: its channels, a window, the steps to compare that with, and its incident."""
        screen, division = self.learned.screen, self.learned.division
        runs, period_s = screen.suspects(), self.learned.time_base.period_s
        worst = np.flatnonzero((runs > 0) & (division.transformer >= 0))
        worst = division.transformer[worst[np.argsort(-screen.sums[MISFITS, worst].max(axis=0), kind="stable")]]
        told = self.stale.union(*(change.transformers for change in self.open))
        named = [k for k, name in enumerate(division.names) if name in told] if told else []
        for k in [*dict.fromkeys([*named, *worst.tolist()])][:MAX_TESTED_GROUPS]:
            meters, name = division.members[k], division.names[k]
            change, run = self._change_at(name), int(runs[meters].max(initial=0))
            if name in self.stale:
                since = int((self.learned.end_s - self.changed_s[name]) / period_s) - RUN_STEPS
                recent = (window for window in RECENT_WINDOWS if since >= window + 2 * RUN_STEPS + WINDOWS[0])
                yield from ((meters, x, (min(since, x + REFERENCE_STEPS), x + 2 * RUN_STEPS), None) for x in recent)
            if change:
                run = int((self.learned.end_s - change.onset_s) / period_s)
            elif name in self.stale:
                continue
            fitting = [window for window in WINDOWS if window < min(run, len(screen.steps) - 2 * WINDOWS[0])]
            if fitting:
                last = min(max(run, fitting[-1] * 5 // 4) + 2 * RUN_STEPS, len(screen.steps) - 2 * WINDOWS[0])
                last = last if change else min(fitting[-1] * 5 // 4 + 2 * RUN_STEPS, last)
                yield from ((meters, window, (last + REFERENCE_STEPS, last), change) for window in fitting[:-4:-2])

    def _faulty(self, channels: Sequence[Channel]) -> Index:
        buses, size = {bus for bus, since_s in self.since_s.items() if since_s == np.inf}, len(self.learned.usual_v)
        return np.array([channel.bus in buses for channel in channels[:size]]) if buses else np.zeros(size, bool)

    def _sound(self, meters: Index, window: Window, channels: Sequence[Channel]) -> Index:
        """Those that follow the supply. Any other has moved nowhere, and is reported and set aside."""
        lacking, std = window.lacking_supply(meters)
        faulty = lacking - OVERWHELMING_SIGMA * std > 1 / 2
        for k in meters[faulty]:
            if self.since_s.get(bus := channels[k].bus) != np.inf:
                finding = findings.faulty(bus, frozen=window.is_frozen(k))
                change, self.since_s[bus] = self._change_at(self._name(k)), np.inf
                if not change or change.places:
                    change = self._begin(self._name(k), self._ago_s(window.signals.shape[1]), finding)
                self.open.remove(change)
                self.log.advance(change.incident, "explained", finding)
        return np.asarray(meters[~faulty])

    def _take(self, move: Move, onset_s: float, channels: Sequence[Channel]) -> None:
        division, name = self.learned.division, self._name(move.meters[0])
        change, buses = self._change_at(name), [channels[k].bus for k in move.meters]
        host = self._name(move.host) if move.host >= 0 and division.transformer[move.host] >= 0 else None
        clear = self._intact(move.meters[0]) or (move.placed and move.broken is not None)  # Else its ohms are stale.
        if host and clear and _believed(move, change, name, host):
            after = changes.rehosted(division, channels, move.meters, move.host, move.chi_square)
        elif move.alone and change and self._intact(move.meters[0]):
            taken = {record.transformer or "" for record in self.options.meters}
            after = changes.detached(division, channels, move.meters, move.chi_square, taken)
        else:
            if not (change or move.placed or name in self.stale):
                self._begin(name, onset_s, findings.parted(name, buses))
            return
        self._tell_move(move.meters, after, move.chi_square, onset_s, channels)

    def _tell_move(
        self, meters: Index, after: Division, chi_square: float, onset_s: float, channels: Sequence[Channel]
    ) -> None:
        before, self.learned = self.learned.division, replace(self.learned, division=after)
        was, now = (changes.place_of(one, meters[0], three_phase=self.learned.three_phase) for one in (before, after))
        if was.transformer != now.transformer and not (before.phase_certain & after.phase_certain)[meters[0]]:
            was = was._replace(phase=now.phase)  # The two transformers' letters may differ.
        if was == now:  # They had been taken for two groups of one transformer.
            return
        buses, names = {channels[k].bus for k in meters}, {was.transformer, now.transformer}
        change = self._change_at(*names)
        if change and any(
            bus in change.places and change.places[bus][0].transformer != was.transformer for bus in buses
        ):
            self._close(change)
            change = None
        places = {bus: (change.places.get(bus, (was,))[0] if change else was, now) for bus in buses}
        change = change or self._begin(was.transformer, onset_s, findings.moved(places, chi_square))
        change.transformers |= names
        change.places |= places
        change.chi_square, change.news_s = min(change.chi_square, chi_square), self.learned.end_s
        self.log.advance(change.incident, "explained", findings.moved(change.places, change.chi_square))
        usable_s = change.onset_s + 2 * RUN_STEPS * self.learned.time_base.period_s
        self.since_s |= dict.fromkeys(buses, usable_s)
        if before.group[meters[0]] != after.group[meters[0]]:
            self.changed_s |= dict.fromkeys(names, usable_s)
            self.stale |= names

    def _close(self, change: Change) -> None:
        self.open.remove(change)
        if change.places:
            self.log.settle(change.incident, "The model has these meters in their new places.")
        else:
            self.log.advance(change.incident, "passed", Finding(kind="topology_change", summary=self._ending(change)))

    def _ending(self, change: Change) -> str:
        lasting = self.learned.end_s - change.onset_s >= UNLOCATED_S
        return "No meter is found to have moved; the transformer is learned again." if lasting else general.PASSED

    def _review(self, channels: Sequence[Channel]) -> None:
        """Resolve the incidents that have had their time, and take back the meters that follow the supply again."""
        screen, division, now_s = self.learned.screen, self.learned.division, self.learned.end_s
        for change in list(self.open):
            concerned = np.isin(
                division.transformer, [k for k, x in enumerate(division.names) if x in change.transformers]
            )
            if not change.places and now_s - change.onset_s >= UNLOCATED_S:
                self.changed_s |= dict.fromkeys(change.transformers, change.onset_s)
                self.stale |= change.transformers
                self._close(change)
            elif not change.places and screen.suspects()[concerned].any():
                change.news_s = now_s
            elif now_s - max(change.news_s, change.onset_s) >= OPEN_S:
                self._close(change)
        if len(faulty := np.flatnonzero(self._faulty(channels))) and self._row % RUN_STEPS == 0:
            lacking, std = Window.of(screen, division.group, RECENT_WINDOWS[-1]).lacking_supply(faulty)
            still = {channels[k].bus for k in faulty[~(lacking + OVERWHELMING_SIGMA * std < 1 / 2)]}
            sound = {channels[k].bus for k in faulty.tolist()} - still
            self.since_s |= dict.fromkeys(sound, now_s)
            self.log.settle_all(lambda x: x.kind == "sensor_fault" and x.buses[0] in sound, "It reads true again.")


def _believed(move: Move, change: Change | None, name: str, host: str) -> bool:
    """A new link needs a broken one beside it, unless others have gone the same way.

    That holds all the more within a street, where one phase's load lifts the other two together.
    """
    if move.broken is None:
        return host != name or len(move.meters) < MIN_STREET_METERS
    if host != name and change and _joined(change, host):
        return True
    return move.placed and move.broken > (SUGGESTIVE_CHI2 if host == name or not change else 0)


def _joined(change: Change, transformer: str) -> bool:
    """Whether meters have come to it from another."""
    return any(was.transformer != transformer == now.transformer for was, now in change.places.values())
