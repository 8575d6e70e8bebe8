import numpy as np
import pytest

from benchmarks.metering.model_score import model_score
from monitor.engine.batch import identify
from monitor.engine.meters.job import MeterJob
from monitor.engine.tracker import GridTracker
from monitor.measurement.timing.history import History
from tests.support.streets import day_of, edited, scenario, snapshots

SETTINGS = {"kind": "energy", "days": 18, "day": 8.3}


def test_a_file_that_spans_a_change_is_learned_from_then_on():
    street = scenario("new-feed", **SETTINGS)

    model = identify(snapshots("new-feed", **SETTINGS), street.options)

    score = model_score(model, street.feeder_at(18), street.metered)
    assert (score.found, score.wrong) == (score.branches, ())
    assert model.warnings[-1].startswith("The grid or a meter changed at about 2026-03-10")
    assert model.snapshots == len(snapshots("new-feed", **SETTINGS))


def test_a_quiet_file_is_learned_whole():
    model = identify(snapshots(**SETTINGS), scenario(**SETTINGS).options)

    assert model.lines
    assert not any("changed" in warning for warning in model.warnings)


@pytest.mark.parametrize(("start", "stop", "day", "faulty"), [(-1, 4, 4, False), (12, 99, 12, True)])
def test_a_meter_that_was_noisy_for_a_time_splits_the_file_there(start, stop, day, faulty):
    stream, options, rng = snapshots(**SETTINGS), scenario(**SETTINGS).options, np.random.default_rng(0)
    noisy = edited(stream, {"h11"}, start, stop, lambda k, rows: stream[k].values[rows] + rng.normal() * np.eye(6)[0])

    change = MeterJob(
        History.of(noisy), options, GridTracker.new("g", options).model, check_stationarity=True
    ).attempt()

    assert (day_of(change), change.faulty) == (pytest.approx(day, abs=0.25), faulty)
