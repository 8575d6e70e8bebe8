"""An area's tracker that is stored and restored, or replaced by a refitted one, goes on as one that is not."""

import pickle

import msgspec
import pytest

from monitor.engine.handover import hand_over
from monitor.engine.tracker import GridTracker
from tests.engine.test_checkpoint import copy_of
from tests.support.areas import recorded, scenario, stream
from tests.support.streets import between, frozen, stamped_ahead

SMALL = {"meters": 60, "days": 6.5, "changes": (("transformer-phase", 3.4), ("meter-transformer", 3.4))}
STREAMS = {
    "moves": lambda: frozen(stream(**SMALL), {"m07"}, 3.5, 4.5),
    "clocks": lambda: stamped_ahead(between(stream(**SMALL), -1, 5), 3.1, 3.15, days=30),
}


@pytest.mark.parametrize("name", STREAMS)
def test_at_any_stage(name):
    kept, copy = (GridTracker.new("town", recorded(scenario(**SMALL))) for _ in range(2))
    states = set()
    for number, snapshot in enumerate(STREAMS[name]()):
        if copy.job or (copy.log.open and number % 29 == 0) or number % 97 == 0:
            copy = copy_of(copy)
        if job := copy.job:
            copy.deliver(job, pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(job)).run())))
        events = kept.feed(snapshot)
        assert copy.feed(snapshot) == events
        assert (copy.state, copy.model, copy.progress()) == (kept.state, kept.model, kept.progress())
        msgspec.json.encode((events, kept.model))
        states |= {event.state for event in events if event.kind != "model_ready"}
    assert states >= {"detected", "located"}


@pytest.mark.parametrize("reported_too", [True, False])
def test_a_refitted_tracker_carries_on_with_the_open_incidents(reported_too):
    snapshots, options = stream(**SMALL), recorded(scenario(**SMALL))
    old, new = GridTracker.new("town", options), GridTracker.new("town", options)
    reported = [x for one in between(snapshots, -1, 4)[:: 1 if reported_too else 999] for x in old.feed(one)]
    found = [x for one in between(snapshots, -1, 4) for x in new.feed(one)]
    tracker, alerts, past = hand_over(old, new, found, reported, 2**62)
    later = [x for one in between(snapshots, 4) for x in tracker.feed(one)]
    assert new.log.open
    assert not tracker.log.open
    if reported_too:
        assert {x.id for x in later if x.state == "resolved"} >= old.log.open.keys()
    else:
        assert {x.id for x in past} >= new.log.open.keys()
        assert not {x.id for x in alerts + later} & new.log.open.keys()
