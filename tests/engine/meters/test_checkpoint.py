"""A tracker of smart meters' readings that is stored and restored goes on as one that is not."""

import pickle

import msgspec
import pytest

from monitor.engine.tracker import GridTracker
from tests.engine.test_checkpoint import copy_of
from tests.support.streets import between, repaired, scaled, scenario, snapshots, stamped_ahead

SHORT = {"days": 8, "day": 2.3}
STREAMS = {
    "neutral": lambda: repaired("failing-neutral", 5.2, **SHORT),
    "bypass": lambda: repaired("bypass", 4.3, **SHORT),
    "reversed": lambda: between(scaled(snapshots(), {"h11"}, 2.3, 3, power=-1), -1, 4.5),
    "outage": lambda: between(scaled(snapshots(), {"h1", "h11"}, 1.5, 2, volts=0, power=0), -1, 2.5),
    "clocks": lambda: stamped_ahead(between(snapshots(), -1, 3), 1.5, 2, days=30),
}


def stage(tracker):
    """What the restored tracker must carry on with."""
    if not (monitor := tracker.monitor):
        return bool(tracker.request), None
    detector = monitor.detector
    return bool(tracker.request), detector.onset_s, detector.changed_s, len(monitor.supply.runs), *tracker.log.open


@pytest.mark.parametrize("name", STREAMS)
def test_at_any_stage(name):
    kept, copy = (GridTracker.new("north", scenario().options) for _ in range(2))
    before, states = None, []
    for number, snapshot in enumerate(STREAMS[name]()):
        if copy.job and number % 2:
            copy.deliver(copy.job, pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(copy.job)).run())))
        if number % 23 == 0 or stage(copy) != before:
            copy, before = copy_of(copy), stage(copy)
        events = kept.feed(snapshot)
        assert copy.feed(snapshot) == events
        found, expected = (msgspec.to_builtins(one.progress()) for one in (copy, kept))
        # The scores are computed anew, in another order of sums.
        assert found == expected | {"fit_ratio": pytest.approx(expected["fit_ratio"])}
        assert (copy.state, copy.model) == (kept.state, kept.model)
        if events:
            msgspec.json.encode((events, kept.model))
            states += [event.state for event in events if event.kind != "model_ready"]
    assert kept.monitor
    assert states[:3] == ["detected", "located", "resolved"]
