import numpy as np
import pytest

from tests.support.watches import HOME, alert_limit, edited, history, watch_after


@pytest.mark.parametrize("hours", [0, 12, 36])
def test_a_quiet_street_fits_and_is_not_suspected(hours):
    watch = watch_after(history(), hours)

    assert watch.suspicion(alert_limit(watch)) is None
    assert 0.3 < watch.fit_ratio < 2


@pytest.mark.parametrize("fault", ["phase-move", "bad-joint", "failing-neutral", "new-feed"])
def test_a_change_is_suspected_from_its_onset(fault):
    watch = watch_after(history(fault), 18)

    found = watch.suspicion(alert_limit(watch))

    assert found.rows * watch.row_s / 3600 == pytest.approx(18, abs=6)


def test_no_single_reading_raises_a_suspicion():
    def spike(values):
        values[30] *= [1.04, 50, 50]
        return values

    watch = watch_after(edited(HOME, spike), 12)

    assert watch.scores.chi_square.max() > 1000
    assert watch.suspicion(alert_limit(watch)) is None


def test_a_score_is_the_slope_of_the_chi_square():
    watch = watch_after(history(), 12)
    screen, steps, meters = watch.screen, np.diff(watch.rows, axis=0), watch.model.metering.meters
    place = int(np.flatnonzero(watch.model.metering.load_columns[meters : 2 * meters])[-1])
    more = steps.copy()
    more[:, meters + place] *= 1.3

    scores, column = screen.scores(steps), place - meters

    explained = 2 * 0.3 * scores.score[:, column] - 0.3**2 * scores.information[:, column]
    np.testing.assert_allclose(scores.chi_square - screen.scores(more).chi_square, explained, atol=1e-6)
