from dataclasses import replace

import numpy as np
import pytest

from monitor.detection.sequential import SequentialTest
from simulators import ImpedanceChange
from tests.support.estimators import FEEDER, usual

ONSET = 40


def first_alarm(rows):
    """The snapshot at which it is first raised and of what kind, and the estimated onset."""
    test, (predictor, _, threshold) = SequentialTest(), usual().detectors()
    for number, checked in enumerate(usual().checked(rows)):
        test.add(checked, predictor, threshold)
        alarms = {
            "stuck": test.stuck(no_topology=False),
            "gross": test.held and test.gross(threshold, no_topology=False),
        }
        if kind := next((kind for kind in alarms if alarms[kind]), test.held and test.test_due(threshold) and "test"):
            return number, kind, number + 1 - len(test.since_onset(threshold))
    return None


def test_noise_seldom_asks_for_a_test_and_is_not_held_for_long():
    test, (predictor, _, threshold), cleared, tests = SequentialTest(), usual().detectors(), [], 0
    for checked in usual().checked(usual().later(1000)):
        cleared += test.add(checked, predictor, threshold)
        tests += bool(test.held and test.test_due(threshold))
    assert tests < 10
    assert [one.time_ns for one in cleared + test.held] == [k * 900 * 10**9 for k in range(1000)]
    assert len(test.held) < 24


@pytest.mark.parametrize("columns", [[3], [1, 3, 5, 7]], ids=["spike", "transient"])
def test_one_odd_snapshot_raises_nothing(columns):
    rows = usual().later(80)
    rows[ONSET, columns] *= 1.02 + 0.01 * np.arange(len(columns))
    assert first_alarm(rows) is None


def test_a_switching_is_gross_at_its_second_snapshot():
    assert first_alarm(usual().later(80, script={ONSET: FEEDER.transfers()[0]})) == (ONSET + 1, "gross", ONSET)


def test_a_step_that_no_single_snapshot_shows_adds_up():
    rows = usual().later(80)
    rows[ONSET:, 4] *= 1 + 3e-5
    number, kind, onset = first_alarm(rows)
    assert all(checked.clean for checked in usual().checked(rows))
    assert (kind, ONSET < number < ONSET + 16, abs(onset - ONSET) <= 3) == ("test", True, True)


def test_a_line_that_is_known_to_drift_asks_for_no_test():
    line = ("2", "3")
    checked = usual().checked(usual().later(60, episodes=[ImpedanceChange(line, r=1.004)]))

    def asks(drifting):
        test, (predictor, _, threshold) = SequentialTest(), usual().detectors()
        predictor.expect_drift(drifting)
        return any(test.test_due(threshold) for one in checked if not test.add(one, predictor, threshold))

    assert (asks([]), asks([usual().network.line_between(*map(int, line))])) == (True, False)


def test_with_no_topology_a_bad_reading_must_itself_outlast_a_sag():
    rows = usual().later(130)
    rows[:, 4] *= 1 + 3e-5  # keeps the snapshots held from the start
    rows[ONSET:, 3] *= 1.02
    test, (predictor, _, threshold), stuck = SequentialTest(), usual().detectors(), []
    for second, checked in enumerate(usual().checked(rows)):
        test.add(replace(checked, time_ns=second * 10**9), predictor, threshold)
        stuck.append(test.stuck(no_topology=True))
    assert stuck.index([3]) == ONSET + 60


def test_a_steady_bias_is_not_tested_again_and_again():
    rows = usual().later(400)
    rows[:, 4] *= 1 + 3e-5
    test, (predictor, _, threshold), tests = SequentialTest(), usual().detectors(), 0
    for checked in usual().checked(rows):
        test.add(checked, predictor, threshold)
        tests += bool(test.held and checked.fits and test.test_due(threshold))
    assert 0 < tests < 12
