"""What the daemon remembers of one grid's events."""

from collections import deque
from datetime import datetime
from typing import get_args

from monitor.core.event import Event, Kind
from monitor.stored import schema

RECENT_EVENTS = 300
"""A hundred incidents: more than anyone reads on one page."""
INCIDENT_KINDS: tuple[Kind, ...] = tuple(kind for kind in get_args(Kind) if kind != "model_ready")


class EventCounters:
    """The latest events, and the counts of incidents and topology changes: each once, however often it is located."""

    def __init__(self, stored: schema.Counters | None = None) -> None:
        stored = stored or schema.Counters()
        self.recent = deque(stored.recent, RECENT_EVENTS)
        self.incidents = dict.fromkeys(INCIDENT_KINDS, 0) | stored.incidents
        """By the kind that they were found to be, which need not be the one first suspected.

        A counter must not fall, so an incident that is located anew as another kind counts under both.
        """
        self.changes, self.last_change_s = stored.changes, stored.last_change_s
        self.counted_incidents, self.counted_changes = stored.counted_incidents, stored.counted_changes

    def record(self, event: Event) -> None:
        # Of silence there is nothing more to find out.
        if event.kind in self.incidents and (event.state != "detected" or event.kind == "data_stale"):
            self.incidents[event.kind] += event.id not in self.counted_incidents or self._corrects_kind(event)
            self.counted_incidents.add(event.id)
        self.recent.append(event)
        # A change that only a new reconstruction explains may get its lines as it is resolved.
        located = event.state == "located" or (event.state == "resolved" and bool(event.opened or event.closed))
        if event.kind == "topology_change" and located:
            self.changes += event.id not in self.counted_changes
            self.counted_changes.add(event.id)
            self.last_change_s = datetime.fromisoformat(event.onset).timestamp()
        if event.state == "resolved":
            self.counted_changes.discard(event.id)
            self.counted_incidents.discard(event.id)

    def _corrects_kind(self, event: Event) -> bool:
        """Whether the recent events have located its incident, but only as other kinds."""
        kinds = {earlier.kind for earlier in self.recent if earlier.id == event.id and earlier.state == "located"}
        return bool(kinds) and event.kind not in kinds
