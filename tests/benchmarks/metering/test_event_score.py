from benchmarks.metering.event_score import alerts, fault_score, stale_incidents
from monitor.core.clock import SECOND_NS, iso
from monitor.core.event import Event
from simulators import FailingNeutral
from simulators.metered.scenario import Expected

EXPECTED = Expected(FailingNeutral("j", day=0), "neutral_fault", 100 * SECOND_NS, frozenset("ab"))


def event(incident, second, kind="neutral_fault", buses="ab", state="located"):
    time = iso(second * SECOND_NS)
    return Event(id=incident, grid="", kind=kind, state=state, time=time, onset=time, buses=tuple(buses), summary="")


def test_an_incident_is_one_alert_and_stale_data_are_counted_apart():
    events = [event("1", 1, "model_ready"), event("2", 2, "data_stale"), event("2", 3, "data_stale")]
    events += [event("3", 4, "sensor_fault"), event("3", 5, "sensor_fault", state="resolved")]
    assert (len(alerts(events)), stale_incidents(events)) == (1, 1)


def test_a_fault_is_told_by_any_alert_and_named_by_its_kind_and_exactly_its_meters():
    events = [event("1", 110, "topology_change", ""), event("1", 120, buses="abc"), event("1", 130, buses="ba")]
    assert fault_score([*events, event("1", 140), event("1", 150, buses="", state="resolved")], EXPECTED) == (
        10,
        30,
        0,
        0,
    )
    assert fault_score([*events[:2], event("2", 125, "impedance_change")], EXPECTED) == (10, None, 0, 1)


def test_a_naming_that_is_withdrawn_does_not_count():
    assert fault_score([event("1", 110), event("1", 120, buses="a")], EXPECTED).named_s is None


def test_an_incident_from_before_the_fault_tells_nothing():
    assert fault_score([event("1", 90), event("1", 110), event("2", 120, "data_stale")], EXPECTED) == (None, None, 1, 0)
