from dataclasses import replace

import numpy as np
import pytest

from tests.support.watches import HOME, alert_limit, culprits, edited, history, names, ranking_after, watch_after


@pytest.fixture(scope="module")
def limit():
    return alert_limit(watch_after(history(), 0))


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("phase-move", "phase"), ("bad-joint", "impedance"), ("failing-neutral", "neutral"), ("new-feed", "feed")],
)
def test_each_fault_is_named_with_its_meters(fault, cause, limit):
    ranking = ranking_after(history(fault), 24)

    assert (ranking.best.cause, names(ranking.best)) == (cause, culprits(fault))
    assert ranking.lead > limit
    assert ranking.explains
    assert not ranking.rivals


@pytest.mark.parametrize("fault", ["bad-joint", "failing-neutral"])
def test_the_added_ohms_are_measured(fault):
    assert ranking_after(history(fault), 24).best.change[0] == pytest.approx(0.15, rel=0.1)


def test_a_quiet_street_is_explained_by_no_change():
    assert ranking_after(history(), 24).best.cause == "none"


@pytest.mark.parametrize("factor", [-1, 0.1, 2])
def test_a_current_that_is_off_by_a_factor_is_the_meters_fault(factor, limit):
    ranking = ranking_after(edited(HOME, lambda values: values * [1, factor, factor]), 24)

    assert (ranking.best.cause, names(ranking.best)) == ("gain", {HOME})
    assert 1 / (1 + ranking.best.change[0]) == pytest.approx(factor, rel=0.1)
    assert ranking.lead > limit


def test_a_clock_that_jumps_is_the_meters_fault(limit):
    ranking = ranking_after(edited(HOME, lambda values: np.roll(values, 4, axis=0)), 24)

    assert (ranking.best.cause, names(ranking.best)) == ("device", {HOME})
    assert ranking.lead > limit


@pytest.mark.parametrize("seed", range(3))
def test_an_unmetered_cooker_beside_a_meter_is_no_change(seed, limit):
    quiet, drawing = history(), history("bypass")
    on = np.random.default_rng(seed).random((len(quiet), 1, 1)) < 0.5

    ranking = ranking_after(replace(quiet, values=np.where(on, drawing.values, quiet.values)), 24)

    assert ranking.lead < limit


def test_lost_readings_do_not_hide_a_change_nor_move_it():
    def lossy(values):
        values[::3] = np.nan
        return values

    behind = sorted(culprits("failing-neutral"))

    ranking = ranking_after(edited(behind[0], lossy, history("failing-neutral")), 24)

    assert (ranking.best.cause, names(ranking.best)) == ("neutral", set(behind))


def test_ohms_that_the_model_had_wrong_within_their_error_are_corrected_and_not_told(limit):
    readings = history("bad-joint")
    watch = watch_after(readings, 24)
    sure = watch.hypotheses(readings.since, np.diff(watch.rows[-40:], axis=0))

    ranking = replace(sure, line_std=sure.line_std + 0.1).ranking()

    assert sure.ranking().lead > limit
    assert ranking.best.cause == "none"
    assert ranking.correction_lead > limit
    assert ranking.best.change[0] == pytest.approx(0.15, rel=0.1)


def test_with_spot_voltages_a_service_that_seems_to_lose_a_usual_resistance_has_not_changed(limit):
    estimate = watch_after(history(), 0).model.estimate
    services = estimate.ohms[0, : estimate.tree.leaves]
    home, ohms = estimate.metering.buses[estimate.tree.behind[:, services.argmax()].argmax()], 0.9 * services.max()
    readings = edited(home, lambda values: values + np.outer(ohms * values[:, 1] / values[:, 0], [1, 0, 0]))
    watch = watch_after(readings, 24)
    means = watch.hypotheses(readings.since, np.diff(watch.rows[-80:], axis=0))
    half_a_period_s = np.outer([watch.time_base.period_s / 2, 0], np.ones(watch.time_base.channels))

    spot = replace(means, time_base=watch.time_base.shifted(half_a_period_s))

    assert (means.ranking().best.cause, names(means.ranking().best)) == ("impedance", {home})
    assert spot.ranking().lead < limit < means.ranking().lead


def test_a_large_step_is_noisy_only_for_a_meter_that_is_interpolated():
    watch, readings = watch_after(history(), 24), history()
    steps, time_base = np.diff(watch.rows[-40:], axis=0), watch.time_base
    shifts_s = np.zeros((2, time_base.channels))
    shifts_s[:, [channel.bus for channel in readings.channels].index(HOME)] = time_base.period_s / 4
    columns = watch.model.metering.columns_of(HOME)

    shifted = replace(watch, time_base=replace(time_base, shifts_s=shifts_s, drifts=np.zeros(time_base.channels)))
    variance = shifted.hypotheses(readings.since, steps).timing_variance

    assert not np.delete(variance, columns, axis=1).any()
    largest = abs(steps[:, columns[1]]).argmax()
    assert variance[largest, columns[1]] > 5 * np.median(variance[:, columns[1]]) >= 0
