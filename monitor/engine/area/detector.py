"""An area's new rows tested: from a suspicion to the meters that have moved, or are faulty."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from math import log

import numpy as np

from monitor.core.arrays import Index, Mask
from monitor.core.clock import YEAR_S
from monitor.core.options import Options
from monitor.core.reading import Channel
from monitor.core.thresholds import DECISIVE_CHI2, OVERWHELMING_SIGMA, STRONG_CHI2, SUGGESTIVE_CHI2
from monitor.detection.area import findings
from monitor.detection.area.moves import Comparison, Move
from monitor.detection.area.pairs import Window
from monitor.detection.area.screening import GROSS_METERS, RUN_STEPS
from monitor.engine.area import edits
from monitor.engine.area.incidents import AreaIncidents, Change
from monitor.engine.area.plan import Learned
from monitor.engine.area.suspects import MARGIN_STEPS, RECENT_WINDOWS, Suspect, suspects
from monitor.estimation.area.steps import Steps
from monitor.topology.area.division import Division
from monitor.topology.area.transformers import MIN_STREET_METERS

MIN_TESTS = 1000
"""In which one false alert is the most that is allowed, however many a user would bear."""


@dataclass(eq=False)
class AreaDetector:
    learned: Learned
    incidents: AreaIncidents
    options: Options
    _channels: Sequence[Channel] = field(default=(), init=False)

    def test(self, steps: Steps, end_s: float, channels: Sequence[Channel], *, forced: bool = False) -> bool:
        """Take more steps, after one that it has had. True if the division has changed.

        With `forced`, every suspect is tested, whether that is due or not.
        """
        before, last_row, screen = self.learned.division, self._row, self.learned.screen
        screen.add(steps)
        self.learned, self._channels = replace(self.learned, end_s=end_s), channels[: len(screen.group)]
        self._test_streets()
        self._test_phases()
        self._test_groups(0 if forced else last_row)
        if self.incidents.open:
            misfitting = np.flatnonzero((screen.suspects() > 0) & (self.learned.division.transformer >= 0))
            self.incidents.review(end_s, set(map(self._name, misfitting.tolist())))
        if self._row // RUN_STEPS != last_row // RUN_STEPS:
            self._test_faulty()
        return self.learned.division is not before

    @property
    def _row(self) -> int:
        return int(self.learned.end_s // self.learned.time_base.period_s)

    @property
    def _least_chi_square(self) -> float:
        """For the best of all groups' tests, which take several rows to become independent."""
        rate = len(self.learned.screen.group_std) * YEAR_S / (RUN_STEPS * self.learned.time_base.period_s)
        return 2 * log(max(rate / self.options.false_alerts_per_year, MIN_TESTS))

    @property
    def _faulty(self) -> Mask:
        buses = self.incidents.faulty
        return np.array([x.bus in buses for x in self._channels]) if buses else np.zeros(len(self._channels), bool)

    def _name(self, channel: int) -> str:
        return self.learned.division.names[int(self.learned.division.transformer[channel])]

    def _buses(self, meters: Index) -> list[str]:
        return [*dict.fromkeys(self._channels[k].bus for k in meters.tolist())]

    def _ago_s(self, steps: int) -> float:
        return self.learned.end_s - steps * self.learned.time_base.period_s

    def _intact(self, channel: int) -> bool:
        """Whether its group has the meters that its ohms were learned with."""
        now, learned = self.learned.division.group, self.learned.screen.group
        return np.array_equal(now == now[channel], learned == learned[channel])

    def _test_streets(self) -> None:
        screen = self.learned.screen
        for meters in screen.gross():
            name, street = self._name(meters[0]), screen.transformer == screen.transformer[meters[0]]
            if len(buses := self._buses(meters)) >= GROSS_METERS and not self._faulty[street].any():
                self.incidents.suspect(name, self._ago_s(RUN_STEPS), findings.misfit(name, buses), may_join=True)

    def _test_phases(self) -> None:
        """These tests are made on every row, and for two phases."""
        screen = self.learned.screen
        for meters, phase, run, chi_square in screen.rephased(self._least_chi_square / 2 + log(2 * RUN_STEPS)):
            fixed = self._faulty[meters].any() or any(self._channels[k].phase for k in meters.tolist())
            if self._intact(meters[0]) and not fixed and self.learned.division.transformer[meters[0]] >= 0:
                screen.follow(meters, phase)
                after = edits.rephased(self.learned.division, meters, phase, chi_square)
                self._tell(meters, after, chi_square, self._ago_s(run))

    def _test_groups(self, last_row: int) -> None:
        """A faulty meter is in a group of its own. Of the moves that involve one group, the clearest is taken."""
        learned, faulty = self.learned, self._faulty
        group = np.where(faulty, learned.division.group.max() + np.cumsum(faulty), learned.division.group)
        window = cache(lambda first, last: Window.of(learned.screen, group, first, last))
        found, least = list[tuple[Move, int]](), max(self._least_chi_square - 2 * log(len(group)), DECISIVE_CHI2)
        for one in suspects(learned, self.incidents):
            if self._row // one.every != last_row // one.every:
                comparison = Comparison(window(one.window, 0), window(*one.reference), learned.screen.predictor)
                meters = self._sound(one.meters[~faulty[one.meters]], comparison.now)
                for own in (meters[group[meters] == k] for k in np.unique(group[meters])):
                    if move := comparison.move(own, least, self._least_for_a_part(own[0], one) or least):
                        found.append((move, one.window))
        busy, faulty = set[int](), self._faulty
        for move, steps in sorted(found, key=lambda x: (not x[0].placed, x[0].broken is None, -x[0].chi_square)):
            groups = {*group[[move.meters[0], *[move.host] * (move.broken is None)]].tolist()}
            if busy.isdisjoint(groups) and not faulty[move.meters].any():
                busy |= groups
                self._take(move, self._ago_s(steps + RUN_STEPS))

    def _least_for_a_part(self, channel: int, suspect: Suspect) -> float | None:
        """Of its group, in an open incident. A street's last phase is expected to go where the others just went."""
        if not (change := suspect.change) or change.has_joined(self._name(channel)):
            return None
        expected = len(change.transformers) > 1 and change.places and self._intact(channel)
        return STRONG_CHI2 if expected and change.onset_s > self._ago_s(2 * RECENT_WINDOWS[0]) else DECISIVE_CHI2

    def _sound(self, meters: Index, window: Window) -> Index:
        """Those that follow the supply. Any other has moved nowhere, and is reported and set aside."""
        lacking, std = window.lacking_supply(meters)
        faulty = lacking - OVERWHELMING_SIGMA * std > 1 / 2
        for k in meters[faulty].tolist():
            if (bus := self._channels[k].bus) not in self.incidents.faulty:
                finding = findings.faulty(bus, frozen=window.is_frozen(k))
                self.incidents.set_aside(finding, self._name(k), self._ago_s(window.signals.shape[1]))
        return np.asarray(meters[~faulty])

    def _test_faulty(self) -> None:
        """Take back those that follow the supply again."""
        if len(faulty := np.flatnonzero(self._faulty)):
            window = Window.of(self.learned.screen, self.learned.division.group, RECENT_WINDOWS[-1])
            lacking, std = window.lacking_supply(faulty)
            still = self._buses(faulty[~(lacking + OVERWHELMING_SIGMA * std < 1 / 2)])
            self.incidents.take_back({*self._buses(faulty)} - {*still}, self.learned.end_s)

    def _take(self, move: Move, onset_s: float) -> None:
        """A group that has changed before has stale ohms, so only its correlations count."""
        division, name, intact = self.learned.division, self._name(move.meters[0]), self._intact(move.meters[0])
        host = self._name(move.host) if move.host >= 0 and division.transformer[move.host] >= 0 else None
        change = self.incidents.at(name)
        if host and (intact or (move.placed and move.broken is not None)) and _believed(move, change, name, host):
            after = edits.rehosted(division, self._channels, move.meters, move.host, move.chi_square)
            self._tell(move.meters, after, move.chi_square, onset_s)
        elif move.alone and change and intact:
            taken = {record.transformer or "" for record in self.options.meters}
            after = edits.detached(division, self._channels, move.meters, move.chi_square, taken)
            self._tell(move.meters, after, move.chi_square, onset_s)
        elif not move.placed:
            self.incidents.suspect(name, onset_s, findings.parted(name, self._buses(move.meters)))

    def _tell(self, meters: Index, after: Division, chi_square: float, onset_s: float) -> None:
        before, self.learned, first = self.learned.division, replace(self.learned, division=after), meters[0]
        was, now = (edits.place_of(one, first, three_phase=self.learned.three_phase) for one in (before, after))
        if was.transformer != now.transformer and not (before.phase_certain & after.phase_certain)[first]:
            was = was._replace(phase=now.phase)  # The two transformers' letters may differ.
        if was != now:  # Else they had been taken for two groups of one transformer.
            change = self.incidents.move(buses := self._buses(meters), was, now, onset_s, chi_square)
            usable_s = change.onset_s + MARGIN_STEPS * self.learned.time_base.period_s
            self.incidents.count_from(buses, usable_s)
            if before.group[first] != after.group[first]:
                self.incidents.changed({was.transformer, now.transformer}, usable_s)


def _believed(move: Move, change: Change | None, name: str, host: str) -> bool:
    """A new link needs a broken one beside it, unless others have gone the same way.

    That holds all the more within a street, where one phase's load lifts the other two together.
    """
    if move.broken is None:
        return host != name or len(move.meters) < MIN_STREET_METERS
    if host != name and change and change.has_joined(host):
        return True
    return move.placed and move.broken > (SUGGESTIVE_CHI2 if host == name or not change else 0)
