import numpy as np
import pytest

from monitor.core.reading import Snapshot
from monitor.core.thresholds import RUN_SNAPSHOTS
from monitor.detection.incidents import Finding, IncidentLog
from monitor.detection.sensors import ClockFaults, ExcludedSensors, diagnosis
from tests.support.estimators import usual

TURN, SCATTER = np.exp(0.03j), np.array([[1.01], [0.98], [1.03], [0.99]])
FACTORS = {
    "reversed_current": [1, -1],
    "unit_step": [1, 1000],
    "clock_offset": [TURN, TURN],
    "gain_step": [1.003, 1],
    "erratic": SCATTER ** [1, 0],
}


@pytest.mark.parametrize("cause", [*FACTORS, "frozen"])
def test_the_cause_follows_from_the_factor_between_what_was_read_and_what_was_true(cause):
    true = usual().rows[:4]
    read = true.copy()
    read[:, [3, 11]] = true[0, [3, 11]] if cause == "frozen" else true[:, [3, 11]] * FACTORS[cause]
    finding = diagnosis(usual().metering, "3", read, true)
    assert (finding.cause, finding.buses) == (cause, ("3",))


@pytest.mark.parametrize(
    ("cause", "moving", "back"), [("erratic", False, True), ("frozen", False, False), ("frozen", True, True)]
)
def test_a_device_is_taken_back_after_a_run_of_readings_that_fit(cause, moving, back):
    log, excluded, finding = (
        IncidentLog("north"),
        ExcludedSensors(),
        Finding(kind="sensor_fault", summary="", cause=cause),
    )
    excluded.exclude("3", incident := log.begin("alarm", 0, finding))
    log.advance(incident, "explained", finding)
    assert np.flatnonzero(np.isnan(excluded.mask(usual().metering, usual().rows[0]))).tolist() == [3, 11]
    for number, fits in enumerate([True, True, False, *[True] * RUN_SNAPSHOTS]):
        assert excluded.buses
        excluded.retried("3", np.array([1.0 + number * moving]), fits, log, period_s=900)
    assert (not excluded.buses, not log.open) == (back, back)


def test_a_clock_that_is_hours_off_is_one_incident_until_it_is_right():
    log, faults = IncidentLog("north"), ClockFaults()
    for hours_off in ((), (("a", 1),), (("a", 1),), (("a", 2),), ()):
        assert faults.update(Snapshot(0, (), np.zeros((0, 6)), hours_off), log) == ["a"] * len(hours_off)
    events = log.take()
    assert [event.state for event in events] == ["detected", "located", "located", "resolved"]
    assert len({event.id for event in events}) == 1
