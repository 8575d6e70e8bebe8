"""The life of an incident, and the events that tell it."""

from dataclasses import dataclass, field
from typing import Literal

from monitor.grid.clock import iso
from monitor.grid.event import Ends, Event, Kind, State

Cause = Literal["alarm", "explained", "settled", "relearned", "passed", "learned"]

TRANSITIONS: dict[tuple[State | None, Cause], State] = {
    (None, "learned"): "resolved",  # a model is ready, which is all that there is to tell
    (None, "alarm"): "detected",
    ("detected", "explained"): "located",
    ("detected", "passed"): "resolved",  # the old model fits again
    ("detected", "relearned"): "resolved",  # a new model fits, and no line that is certain differs
    ("located", "settled"): "resolved",
}


@dataclass(frozen=True, kw_only=True)
class Finding:
    """What an event says."""

    kind: Kind
    summary: str
    opened: tuple[Ends, ...] = ()
    closed: tuple[Ends, ...] = ()
    changed: tuple[Ends, ...] = ()
    buses: tuple[str, ...] = ()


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
    serial: int = 0
    open: dict[str, Event] = field(default_factory=dict)
    operated: set[frozenset[str]] = field(default_factory=set)
    """Every line that has been seen to open or close."""
    outbox: list[Event] = field(default_factory=list)

    def begin(self, cause: Cause, onset_ns: int, finding: Finding) -> Incident:
        self.serial += 1
        stamp = iso(onset_ns).replace("-", "").replace(":", "")
        incident = Incident(f"{self.grid}-{stamp}-{self.serial}", onset_ns, finding)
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
