import random
from itertools import product
from typing import get_args

import pytest

from monitor.core.clock import SECOND_NS
from monitor.detection.incidents import MAX_RECENT_ONSETS, TRANSITIONS, Cause, Finding, IncidentLog

FINDING = Finding(kind="topology_change", summary="")
ORDER = ["detected", "located", "resolved"]


@pytest.mark.parametrize(("state", "cause"), list(product(ORDER, get_args(Cause))))
def test_an_incident_moves_only_as_the_table_says_and_never_back(state, cause):
    log = IncidentLog("north")
    incident = log.begin("alarm", 0, FINDING)
    for step in ("explained", "settled")[: ORDER.index(state)]:
        log.advance(incident, step, FINDING)
    assert log.take()[-1].state == state
    if (state, cause) in TRANSITIONS:
        log.advance(incident, cause, FINDING)
        (event,) = log.take()
        assert ORDER.index(event.state) >= ORDER.index(state)
        assert (incident in log.open) == (event.state != "resolved")
    else:
        with pytest.raises(KeyError):
            log.advance(incident, cause, FINDING)
        assert log.take() == []


def test_any_number_of_incidents_with_one_onset_have_their_own_ids():
    log, count = IncidentLog("north"), 3 * MAX_RECENT_ONSETS
    assert len({log.begin("alarm", 0, FINDING) for _ in range(count)}) == count


def test_an_onset_that_recurs_after_many_others_has_a_new_id_and_later_onsets_count_from_one():
    log = IncidentLog("north")
    ids = [log.begin("alarm", second * SECOND_NS, FINDING) for second in range(3 * MAX_RECENT_ONSETS)]
    assert {one.rpartition("-")[2] for one in ids} == {"1"}
    assert log.begin("alarm", 0, FINDING) not in ids
    assert log.begin("alarm", 3600 * SECOND_NS, FINDING) == "north-19700101T010000Z-1"


def test_onsets_in_any_order_give_unique_ids_from_bounded_counts_across_restarts():
    rng, unbroken, restarted, ids = random.Random(0), IncidentLog("north"), IncidentLog("north"), []
    for _ in range(30 * MAX_RECENT_ONSETS):
        onset_ns = rng.randrange(4 * MAX_RECENT_ONSETS) * SECOND_NS // 4
        ids.append(unbroken.begin("learned", onset_ns, FINDING))
        restarted = IncidentLog("north", onsets=dict(sorted(restarted.onsets.items())))
        assert restarted.begin("learned", onset_ns, FINDING) == ids[-1]
    assert len(set(ids)) == len(ids)
    assert len(unbroken.onsets) == MAX_RECENT_ONSETS + 1
