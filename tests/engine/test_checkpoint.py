"""A tracker that is stored and restored goes on exactly as one that is not."""

from itertools import islice

import msgspec
import pytest

from monitor.engine.checkpoint import restored, stored
from monitor.engine.states import State
from monitor.engine.tracker import GridTracker
from monitor.stored import schema
from monitor.stored.codec import decode, encode
from tests.reference.streams import OPTIONS, STREAMS

NAMES = ["silent outage", "sensor faults", "silence and a gap", "no topology", "angles", "known lines"]
NAMES += ["house rephased", "street moved", "meter joins", "controls", "impedance drift", "wiener"]


def copy_of(tracker, **changes):
    return restored(decode(encode(msgspec.structs.replace(stored(tracker), **changes)), schema.Grid))


@pytest.mark.parametrize("name", NAMES)
def test_at_any_stage(name):
    kept, copy = (GridTracker.new("north", OPTIONS[name]) for _ in range(2))
    for number, snapshot in enumerate(STREAMS[name]()):
        if copy.job and number % 2:
            copy.deliver(copy.job, copy.job.run())
        if number % 7 == 0 or copy.request or copy.state in (State.LOCALIZING, State.SETTLING):
            copy = copy_of(copy)
        assert copy.feed(snapshot) == kept.feed(snapshot)
        assert (copy.state, copy.progress(), copy.model) == (kept.state, kept.progress(), kept.model)


@pytest.mark.parametrize("stop", [190, 202, 204], ids=["quiet", "detected", "located"])
def test_what_was_learned_is_enough_without_the_work_in_progress(stop):
    snapshots, tracker = iter(STREAMS["transfer and back"]()), GridTracker.new("north", OPTIONS["transfer and back"])
    before = [event for snapshot in islice(snapshots, stop) for event in tracker.feed(snapshot)]
    tracker = copy_of(tracker, pending=schema.Pending())
    events = [*before, *(event for snapshot in snapshots for event in tracker.feed(snapshot))]
    changes = [event for event in events if event.kind != "model_ready"]
    assert [event.state for event in changes] == ["detected", "located", "resolved"] * 2
    assert (len({event.id for event in changes}), changes[1].opened) == (2, (("6", "7"),))
