from benchmarks.metering.model_score import model_score
from monitor.engine.batch import identify
from tests.support.streets import scenario, snapshots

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
