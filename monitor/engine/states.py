"""The engine's states, and every transition between them."""

from enum import Enum, auto


class State(Enum):
    LEARNING = auto()
    """There is no model yet. Snapshots collect for the first reconstruction."""
    REFUSED = auto()
    """The same, but the grid has more meters than the limit."""
    MONITORING = auto()
    """Each snapshot is tested against the network, which follows the data and is refitted on a schedule."""
    NO_TOPOLOGY = auto()
    """The same against the plain regression, since no topology fits. A change is detected, but not located."""
    LOCALIZING = auto()
    """An incident is open, and hypotheses are tested. Snapshots also collect, in case none of those fits."""
    SETTLING = auto()
    """As in monitoring, until enough snapshots have fitted to resolve the incidents that were located."""
    RELEARNING = auto()
    """A meter has joined or left. The old model goes on monitoring, while snapshots collect for a new one."""
    MONITORING_READINGS = auto()
    """Smart meters that are not synchronous, or do not cover all load. Their readings are kept, and tested in runs."""
    MONITORING_AREA = auto()
    """Smart meters on many transformers. Their readings are kept, and from the first model on each row is tested."""


class Trigger(Enum):
    LEARNED = auto()
    """A reconstruction from the collected snapshots gave a model."""
    LEARNED_FROM_READINGS = auto()
    """The same, but the snapshots cannot be tested one by one."""
    AREA_FOUND = auto()
    AREA_LEFT = auto()
    """The collected snapshots are those of an area; or of a few meters after all, whose power has only now come."""
    TOO_LITTLE = auto()
    TOO_LARGE = auto()
    """The collected snapshots are too few or lack fields; or they have too many meters."""
    ALARMED = auto()
    LOCATED = auto()
    """The incident is a change of the grid or of its supply."""
    EXCLUDED = auto()
    """The incident is a faulty device, whose readings are no longer used."""
    PASSED = auto()
    """The old model fits again."""
    NETWORK_CHANGED = auto()
    """A line was switched or has drifted, so the moments start afresh."""
    SETTLED = auto()
    METERS_CHANGED = auto()
    UNRESOLVED = auto()
    TOPOLOGY_FITS = auto()
    NO_TOPOLOGY_FITS = auto()
    """The last three are the detector's standing conditions. One applies whenever a state of `ROUTINE` is reached."""


TRANSITIONS: dict[State, dict[Trigger, State]] = {
    **{
        first: {
            Trigger.LEARNED: State.MONITORING,
            Trigger.LEARNED_FROM_READINGS: State.MONITORING_READINGS,
            Trigger.AREA_FOUND: State.MONITORING_AREA,
            Trigger.TOO_LITTLE: State.LEARNING,
            Trigger.TOO_LARGE: State.REFUSED,
        }
        for first in (State.LEARNING, State.REFUSED)
    },
    **{
        routine: {
            Trigger.ALARMED: State.LOCALIZING,
            Trigger.METERS_CHANGED: State.RELEARNING,
            Trigger.LEARNED_FROM_READINGS: State.MONITORING_READINGS,
            Trigger.NETWORK_CHANGED: routine,
            Trigger.SETTLED: State.MONITORING,
            Trigger.UNRESOLVED: State.SETTLING,
            Trigger.TOPOLOGY_FITS: State.MONITORING,
            Trigger.NO_TOPOLOGY_FITS: State.NO_TOPOLOGY,
        }
        for routine in (State.MONITORING, State.NO_TOPOLOGY, State.SETTLING)
    },
    State.LOCALIZING: {
        Trigger.NETWORK_CHANGED: State.LOCALIZING,
        Trigger.LOCATED: State.SETTLING,
        Trigger.EXCLUDED: State.MONITORING,
        Trigger.PASSED: State.MONITORING,
        Trigger.LEARNED: State.MONITORING,
        Trigger.LEARNED_FROM_READINGS: State.MONITORING_READINGS,
    },
    State.MONITORING_READINGS: {Trigger.NETWORK_CHANGED: State.MONITORING_READINGS},
    State.MONITORING_AREA: {Trigger.NETWORK_CHANGED: State.MONITORING_AREA, Trigger.AREA_LEFT: State.LEARNING},
    State.RELEARNING: {
        Trigger.ALARMED: State.LOCALIZING,
        Trigger.NETWORK_CHANGED: State.MONITORING,  # the meters are then found to differ again
        Trigger.SETTLED: State.RELEARNING,
        Trigger.LEARNED: State.MONITORING,
    },
}
"""For each state, where each trigger leads. Any other trigger in that state is a fault of the program."""

ROUTINE = frozenset({State.MONITORING, State.NO_TOPOLOGY, State.SETTLING})
"""The states in which the model is refitted from moments. In all others, readings collect for a new one."""
KEEPS_WORK = frozenset({Trigger.SETTLED, Trigger.TOO_LITTLE, Trigger.TOO_LARGE})
"""Any other event drops the pending reconstruction and the collected snapshots: they are of a grid that is no more."""
REPORTS = frozenset({Trigger.LOCATED, Trigger.NETWORK_CHANGED, Trigger.SETTLED})
"""The triggers after which the model is published again."""
