from itertools import product
from typing import get_args

import pytest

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
