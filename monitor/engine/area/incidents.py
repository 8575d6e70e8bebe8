"""An area's incidents, and which readings they have made useless for learning."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from math import inf

from monitor.core.clock import DAY_S, SECOND_NS, nanoseconds
from monitor.detection.area import findings
from monitor.detection.area.findings import Place
from monitor.detection.findings import PASSED
from monitor.detection.incidents import Finding, IncidentLog

OPEN_S = 2 * DAY_S
"""After the last meter was named, others may still be added for this long. With none, it is the time without misfit."""
UNLOCATED_S = 3 * DAY_S
"""A misfit that no move explains by then is given up, and its transformers are learned again."""
SETTLED = "The model has these meters in their new places."
GIVEN_UP = "No meter is found to have moved; the transformer is learned again."


@dataclass
class Change:
    """An open incident. Later moves at its transformers are taken to be part of it."""

    incident: str
    onset_s: float
    transformers: set[str]
    places: dict[str, tuple[Place, Place]] = field(default_factory=dict)
    """Where each meter that has been named was, and where it is."""
    chi_square: float = inf
    """The least that any of those had."""
    news_s: float = 0
    """When the last was named or, with none, when a meter last misfitted."""

    def add(self, places: dict[str, tuple[Place, Place]], chi_square: float, now_s: float) -> None:
        self.transformers |= {place.transformer for both in places.values() for place in both}
        self.places |= places
        self.chi_square, self.news_s = min(self.chi_square, chi_square), now_s

    def has_joined(self, transformer: str) -> bool:
        """Whether meters have come to it from another."""
        return any(was.transformer != transformer == now.transformer for was, now in self.places.values())


@dataclass
class AreaIncidents:
    log: IncidentLog
    open: list[Change] = field(default_factory=list)
    since_s: dict[str, float] = field(default_factory=dict)
    changed_s: dict[str, float] = field(default_factory=dict)
    """From when a meter's readings count, and a transformer's. A meter that is faulty now has infinity."""
    stale: set[str] = field(default_factory=set)
    """The transformers that have changed since their ohms were learned."""
    unsettled: set[str] = field(default_factory=set)
    """Those of them whose ohms were learned too soon after a change, and so are of neither state."""

    @property
    def faulty(self) -> set[str]:
        return {bus for bus, since_s in self.since_s.items() if since_s == inf}

    def at(self, *transformers: str) -> Change | None:
        return next((change for change in self.open if not change.transformers.isdisjoint(transformers)), None)

    def suspect(self, transformer: str, onset_s: float, finding: Finding, *, may_join: bool = False) -> None:
        """Unless it is known to misfit. It `may_join` a change that is not located, as the other side of a transfer."""
        if transformer in self.stale or self.at(transformer):
            return
        if may_join and (unlocated := next((change for change in self.open if not change.places), None)):
            unlocated.transformers.add(transformer)
        else:
            self._begin(transformer, onset_s, finding)

    def move(self, buses: Collection[str], was: Place, now: Place, onset_s: float, chi_square: float) -> Change:
        """Meters that move on from another transformer than they first had end that incident, and begin one."""
        change = self.at(was.transformer, now.transformer)
        if change and any(change.places.get(bus, (was,))[0].transformer != was.transformer for bus in buses):
            self._close(change)
            change = None
        places = {bus: (change.places.get(bus, (was,))[0] if change else was, now) for bus in buses}
        change = change or self._begin(was.transformer, onset_s, findings.moved(places, chi_square))
        change.add(places, chi_square, self.log.now_ns / SECOND_NS)
        self.log.advance(change.incident, "explained", findings.moved(change.places, change.chi_square))
        return change

    def count_from(self, buses: Collection[str], time_s: float) -> None:
        self.since_s |= dict.fromkeys(sorted(buses), time_s)

    def changed(self, transformers: set[str], time_s: float) -> None:
        self.changed_s |= dict.fromkeys(sorted(transformers), time_s)
        self.stale |= transformers

    def set_aside(self, finding: Finding, transformer: str, onset_s: float) -> None:
        """A faulty meter explains its transformer's misfit."""
        change, self.since_s[finding.buses[0]] = self.at(transformer), inf
        if not change or change.places:
            change = self._begin(transformer, onset_s, finding)
        self.open.remove(change)
        self.log.advance(change.incident, "explained", finding)

    def take_back(self, buses: set[str], now_s: float) -> None:
        self.count_from(buses, now_s)
        self.log.settle_all(lambda x: x.kind == "sensor_fault" and x.buses[0] in buses, "It reads true again.")

    def review(self, now_s: float, misfitting: set[str]) -> None:
        """Resolve those that have had their time. `misfitting` are the transformers with suspects now."""
        for change in list(self.open):
            if not change.places and now_s - change.onset_s >= UNLOCATED_S:
                self.changed(change.transformers, change.onset_s)
                self._close(change, GIVEN_UP)
            elif not change.places and change.transformers & misfitting:
                change.add({}, inf, now_s)
            elif now_s - max(change.news_s, change.onset_s) >= OPEN_S:
                self._close(change)

    def relearned(self, first_s: float, settled_s: float) -> None:
        """From the readings since `first_s`, which are enough for the changes up to `settled_s`."""
        self.since_s = {bus: time_s for bus, time_s in self.since_s.items() if time_s > first_s}
        self.changed_s = {name: time_s for name, time_s in self.changed_s.items() if time_s > first_s}
        self.stale = {name for name in self.stale if self.changed_s.get(name, 0) > settled_s}
        self.unsettled = set(self.stale)

    def turn_back(self, time_s: float) -> None:
        self.since_s = {bus: one if one == inf else min(one, time_s) for bus, one in self.since_s.items()}
        self.changed_s = {name: min(one, time_s) for name, one in self.changed_s.items()}
        self.open = [replace(x, onset_s=min(x.onset_s, time_s), news_s=min(x.news_s, time_s)) for x in self.open]

    def _begin(self, transformer: str, onset_s: float, finding: Finding) -> Change:
        self.open.append(Change(self.log.begin("alarm", nanoseconds(onset_s), finding), onset_s, {transformer}))
        return self.open[-1]

    def _close(self, change: Change, unlocated: str = PASSED) -> None:
        self.open.remove(change)
        if change.places:
            self.log.settle(change.incident, SETTLED)
        else:
            self.log.advance(change.incident, "passed", Finding(kind="topology_change", summary=unlocated))
