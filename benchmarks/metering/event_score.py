"""A replay's events held against what happened in the street."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from itertools import takewhile
from typing import NamedTuple

from monitor.core.clock import SECOND_NS
from monitor.core.event import Event
from simulators.metered.scenario import Expected

NO_ALERTS = ("model_ready", "data_stale")


class FaultScore(NamedTuple):
    told_s: float | None
    """From the fault to the first alert of any kind."""
    named_s: float | None
    """From the fault until an incident has the right kind and exactly the right meters, and keeps them."""
    early: int
    """Incidents that began before the fault. They tell nothing of it."""
    further: int
    """Incidents after the fault beyond the one that it deserves."""


class Move(NamedTuple):
    """What is expected of a change in an area."""

    onset_ns: int
    buses: frozenset[str]
    kind: str = "topology_change"


def alerts(events: Iterable[Event]) -> list[list[Event]]:
    """The events of each incident that is an alert, in the order in which they began."""
    incidents = defaultdict(list)
    for event in events:
        if event.kind not in NO_ALERTS:
            incidents[event.id].append(event)
    return list(incidents.values())


def stale_incidents(events: Iterable[Event]) -> int:
    return len({event.id for event in events if event.kind == "data_stale"})


def fault_score(events: Iterable[Event], expected: Expected | Move) -> FaultScore:
    def delay_s(event: Event) -> float:
        return datetime.fromisoformat(event.time).timestamp() - expected.onset_ns / SECOND_NS

    def is_right(event: Event) -> bool:
        return event.kind == expected.kind and set(event.buses) == expected.buses

    incidents = alerts(events)
    later = [incident for incident in incidents if delay_s(incident[0]) >= 0]
    # An incident may be resolved once the model has taken the change in, which retracts nothing.
    claims = [[event for event in incident if event.state != "resolved"] for incident in later]
    named_s = [delay_s(event) for claim in claims for event in takewhile(is_right, reversed(claim))]
    return FaultScore(
        told_s=delay_s(later[0][0]) if later else None,
        named_s=min(named_s, default=None),
        early=len(incidents) - len(later),
        further=max(0, len(later) - 1),
    )
