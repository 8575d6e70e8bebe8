"""What the daemon remembers of one grid's events."""

from collections import deque
from datetime import datetime
from typing import get_args

from monitor.grid.event import Event, Kind

RECENT_EVENTS = 300
"""A hundred incidents: more than anyone reads on one page."""
INCIDENT_KINDS: tuple[Kind, ...] = tuple(kind for kind in get_args(Kind) if kind != "model_ready")


class History:
    """The latest events, and the counts of incidents and topology changes: each once, however often corrected."""

    def __init__(self) -> None:
        self.recent: deque[Event] = deque(maxlen=RECENT_EVENTS)
        self.incidents = dict.fromkeys(INCIDENT_KINDS, 0)
        """By the kind that they were found to be, which need not be the one first suspected."""
        self.changes = 0
        self.last_change_s: float | None = None
        self._counted: set[str] = set()
        self._classed: set[str] = set()

    def record(self, event: Event) -> None:
        self.recent.append(event)
        # Of silence there is nothing more to find out.
        if event.kind in self.incidents and (event.state != "detected" or event.kind == "data_stale"):
            self.incidents[event.kind] += event.id not in self._classed
            self._classed.add(event.id)
        # A change that only a new reconstruction explains may get its lines as it is resolved.
        located = event.state == "located" or (event.state == "resolved" and bool(event.opened or event.closed))
        if event.kind == "topology_change" and located:
            self.changes += event.id not in self._counted
            self._counted.add(event.id)
            self.last_change_s = datetime.fromisoformat(event.onset).timestamp()
        if event.state == "resolved":
            self._counted.discard(event.id)
            self._classed.discard(event.id)
