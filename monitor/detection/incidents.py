"""The life of an incident, and the events that report it."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Literal

from monitor.core.clock import iso
from monitor.core.event import Ends, Event, Evidence, Fault, Impedance, Kind, State

Cause = Literal["alarm", "explained", "settled", "relearned", "passed", "learned"]

TRANSITIONS: dict[tuple[State | None, Cause], State] = {
    (None, "learned"): "resolved",  # a model is ready, which is all that there is to report
    (None, "alarm"): "detected",
    ("detected", "explained"): "located",
    ("detected", "passed"): "resolved",  # the old model fits again, or the readings come again
    ("detected", "relearned"): "resolved",  # a new model fits, and no line that is certain differs
    ("located", "explained"): "located",  # a line has drifted further, or the location is corrected
    ("located", "settled"): "resolved",  # the edited model fits, the device reads true, or the line is at rest
}
MAX_RECENT_ONSETS = 100
"""Whose incidents are counted one by one, for unique ids. The earlier ones share a count, which bounds the memory."""
UP_TO = "<="
"""Before a stamp, it makes the key of that shared count: no onset up to the stamp has had a higher number."""


@dataclass(frozen=True, kw_only=True)
class Finding:
    """What an event says."""

    kind: Kind
    summary: str
    opened: tuple[Ends, ...] = ()
    closed: tuple[Ends, ...] = ()
    changed: tuple[Ends, ...] = ()
    buses: tuple[str, ...] = ()
    cause: Fault | None = None
    impedances: tuple[Impedance, ...] = ()
    evidence: Evidence | None = None

    def saying(self, news: str) -> "Finding":
        return replace(self, summary=f"{news} {self.summary}")


@dataclass
class IncidentLog:
    """One grid's incidents, each known by its id."""

    grid: str
    now_ns: int = 0
    """The data time that their events carry."""
    open: dict[str, Event] = field(default_factory=dict)
    """The latest event of each that is not resolved."""
    operated: set[frozenset[str]] = field(default_factory=set)
    """Every line that has been seen to open or close."""
    onsets: dict[str, int] = field(default_factory=dict)
    """The last number given to each of the latest onsets, and under one key with UP_TO the highest of all others."""
    outbox: list[Event] = field(default_factory=list)

    def set_time(self, now_ns: int) -> None:
        self.now_ns = now_ns

    def begin(self, cause: Cause, onset_ns: int, finding: Finding) -> str:
        """The id follows from the onset, so the same data give the same one whatever else happened."""
        stamp = iso(onset_ns).replace("-", "").replace(":", "")
        incident = f"{self.grid}-{stamp}-{self._next_number(stamp)}"
        self._report(incident, TRANSITIONS[None, cause], iso(onset_ns), finding)
        return incident

    def advance(self, incident: str, cause: Cause, finding: Finding) -> None:
        latest = self.open[incident]
        self._report(incident, TRANSITIONS[latest.state, cause], latest.onset, finding)

    def settle(self, incident: str, news: str) -> None:
        """Resolve a located incident, with its last finding after the `news`."""
        self.advance(incident, "settled", self.finding(incident).saying(news))

    def settle_all(self, matches: Callable[[Event], bool], news: str) -> None:
        """Resolve the located incidents whose latest event matches."""
        for event in [event for event in self.open.values() if event.state == "located" and matches(event)]:
            self.settle(event.id, news)

    def finding(self, incident: str) -> Finding:
        return Finding(**{key.name: getattr(self.open[incident], key.name) for key in fields(Finding)})

    def take(self) -> list[Event]:
        events, self.outbox = self.outbox, []
        return events

    def _next_number(self, stamp: str) -> int:
        """One that this onset has not had. If its own count may have been merged, it goes on from the shared one."""
        shared = next((key for key in self.onsets if key.startswith(UP_TO)), UP_TO)
        merged_until, highest = shared.removeprefix(UP_TO), self.onsets.pop(shared, 0)
        self.onsets[stamp] = number = self.onsets.get(stamp, highest if stamp <= merged_until else 0) + 1
        for earliest in sorted(self.onsets)[:-MAX_RECENT_ONSETS]:
            merged_until, highest = max(merged_until, earliest), max(highest, self.onsets.pop(earliest))
        if highest:
            self.onsets[UP_TO + merged_until] = highest
        return number

    def _report(self, incident: str, state: State, onset: str, finding: Finding) -> None:
        event = Event(id=incident, grid=self.grid, state=state, time=iso(self.now_ns), onset=onset, **vars(finding))
        self.outbox.append(event)
        self.operated.update(map(frozenset, finding.opened + finding.closed))
        self.open[incident] = event
        if state == "resolved":
            del self.open[incident]
