import numpy as np
import pytest

from monitor.core.clock import SECOND_NS
from monitor.core.reading import Channel, Snapshot
from monitor.detection.incidents import IncidentLog
from monitor.detection.staleness import Staleness

CHANNELS = (Channel("a"), Channel("b"))


def events(reports, period_s=900, excused=()):
    """The snapshot and the state of each event, given whether `b` reports in each snapshot."""
    staleness, log, found = Staleness(), IncidentLog("north"), []
    for number, reported in enumerate(reports):
        values = np.ones((2, 6)) * [[1], [1 if reported else np.nan]]
        staleness.update(Snapshot(round(number * period_s * SECOND_NS), CHANNELS, values), log, excused)
        found += [(number, event.state) for event in log.take()]
    return found


@pytest.mark.parametrize(
    ("reports", "expected"),
    [
        ([1, 1] + [0] * 11 + [1], []),
        ([1, 1] + [0] * 20 + [1], [(13, "detected"), (22, "resolved")]),
        ([1] + [0] * 10 + [1] + [0] * 40, [(44, "detected")]),
        ([1, 1] + [0] * 700, [(13, "detected"), (674, "resolved")]),
        (([1] + [0] * 95) * 4, []),
        (([1] + [0] * 15) * 2 + [0] * 32 + [1], []),
        ([1] + [0] * 14 + ([1, 1] + [0] * 14) * 4, []),
        ([1] + [0] * 100, [(97, "detected")]),
    ],
    ids=[
        "a short gap",
        "a long one",
        "a device that reports less often",
        "one that has left",
        "one that reports daily",
        "two rare readings lost",
        "rare fields in successive snapshots",
        "one that was heard only once",
    ],
)
def test_a_device_is_stale_after_a_gap_that_is_long_for_it(reports, expected):
    assert events(reports) == expected


def test_frames_must_be_missing_for_some_seconds_and_an_outage_excuses_silence():
    assert events([1, 1] + [0] * 600, period_s=0.02) == [(501, "detected")]
    assert events([1, 1] + [0] * 20, excused=["b"]) == []
