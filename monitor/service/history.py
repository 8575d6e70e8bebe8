"""What the daemon remembers of one grid's events."""

from collections import deque
from datetime import datetime

from monitor.grid.event import Event

RECENT_EVENTS = 300
"""A hundred incidents: more than anyone reads on one page."""


class History:
    """The latest events, and the count of topology changes: each incident once, however often it is corrected."""

    def __init__(self) -> None:
        self.recent: deque[Event] = deque(maxlen=RECENT_EVENTS)
        self.changes = 0
        self.last_change_s: float | None = None
        self._counted: set[str] = set()

    def record(self, event: Event) -> None:
        self.recent.append(event)
        # A change that only a new reconstruction explains may get its lines as it is resolved.
        located = event.state == "located" or (event.state == "resolved" and bool(event.opened or event.closed))
        if event.kind == "topology_change" and located:
            self.changes += event.id not in self._counted
            self._counted.add(event.id)
            self.last_change_s = datetime.fromisoformat(event.onset).timestamp()
        if event.state == "resolved":
            self._counted.discard(event.id)
