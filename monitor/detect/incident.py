"""The life of an incident, and the events that tell it."""

from collections import deque
from dataclasses import dataclass, field, replace
from typing import Literal

from monitor.grid.clock import iso
from monitor.grid.event import Ends, Event, Evidence, Fault, Impedance, Kind, State

Cause = Literal["alarm", "explained", "settled", "relearned", "passed", "learned"]

TRANSITIONS: dict[tuple[State | None, Cause], State] = {
    (None, "learned"): "resolved",  # a model is ready, which is all that there is to tell
    (None, "alarm"): "detected",
    ("detected", "explained"): "located",
    ("detected", "passed"): "resolved",  # the old model fits again, or the readings come again
    ("detected", "relearned"): "resolved",  # a new model fits, and no line that is certain differs
    ("located", "explained"): "located",  # a line has crept further
    ("located", "settled"): "resolved",  # the edited model fits, the device reads true, or the line is at rest
}
RECENT_IDS = 100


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
class Incident:
    id: str
    onset_ns: int
    finding: Finding
    state: State | None = None


@dataclass
class Logbook:
    """One grid's incidents. `now_ns` is the data time that their events carry."""

    grid: str
    now_ns: int = 0
    open: dict[str, Event] = field(default_factory=dict)
    operated: set[frozenset[str]] = field(default_factory=set)
    """Every line that has been seen to open or close."""
    stamps: deque[str] = field(default_factory=lambda: deque(maxlen=RECENT_IDS))
    outbox: list[Event] = field(default_factory=list)

    def begin(self, cause: Cause, onset_ns: int, finding: Finding) -> Incident:
        """The id follows from the onset, so the same data give the same one whatever else happened."""
        stamp = iso(onset_ns).replace("-", "").replace(":", "")
        self.stamps.append(stamp)
        incident = Incident(f"{self.grid}-{stamp}-{self.stamps.count(stamp)}", onset_ns, finding)
        self.advance(incident, cause, finding)
        return incident

    def advance(self, incident: Incident, cause: Cause, finding: Finding) -> None:
        incident.state = state = TRANSITIONS[incident.state, cause]
        incident.finding = finding
        time, onset = iso(self.now_ns), iso(incident.onset_ns)
        event = Event(id=incident.id, grid=self.grid, state=state, time=time, onset=onset, **vars(finding))
        self.outbox.append(event)
        self.operated.update(map(frozenset, finding.opened + finding.closed))
        self.open[incident.id] = event
        if state == "resolved":
            del self.open[incident.id]

    def take(self) -> list[Event]:
        events, self.outbox = self.outbox, []
        return events
