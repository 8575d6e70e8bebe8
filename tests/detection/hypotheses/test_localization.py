from itertools import pairwise
from types import SimpleNamespace

import pytest

from monitor.detection.hypotheses.localization import Localization


def attempts(count, pause_ns=0):
    """The counts at which hypotheses are ranked, and those at which pairs of switchings are too."""
    localization, found = Localization("1", [], pause_ns=pause_ns), {}
    for number in range(1, count + 1):
        localization.add(SimpleNamespace(time_ns=number))
        localization.attempt(
            lambda _, pairs, number=number: found.update({number: pairs}) or SimpleNamespace(fits=True)
        )
    return list(found), [number for number in found if found[number]]


def ranking(rivals, familiar=False):
    best = SimpleNamespace(estimate=SimpleNamespace(topology="new"))
    null = SimpleNamespace(estimate=SimpleNamespace(earlier_topologies=["new"] * familiar))
    return SimpleNamespace(best=best, null=null, changed=True, rivals=[best] * rivals, lead=lambda _: 100)


def test_attempts_thin_out_and_end():
    counts, with_pairs = attempts(500)
    assert counts[:5] == [2, 3, 4, 5, 6]
    assert 24 in counts
    assert (len(counts) < 20, counts[-1] <= 96, with_pairs[:2], len(with_pairs) <= 6) == (True, True, [3, 6], True)


def test_on_a_fast_stream_they_leave_time_for_the_work():
    assert min(b - a for a, b in pairwise(attempts(90, pause_ns=10)[0])) >= 10


@pytest.mark.parametrize(
    ("count", "rivals", "familiar", "accepted"),
    [(2, 0, False, False), (2, 0, True, True), (3, 0, False, True), (23, 1, False, False), (24, 1, False, True)],
)
def test_it_stops_when_there_is_no_rival_or_no_more_time(count, rivals, familiar, accepted):
    assert Localization("1", [], count).accepts(ranking(rivals, familiar)) == accepted
