"""An area's trees are fitted wherever there are workers, with one result."""

import json

import pytest
from click.testing import CliRunner

from monitor.cli import main
from monitor.engine.area.job import AreaJob
from monitor.engine.tracker import GridTracker
from monitor.measurement.timing.history import History
from monitor.service.workers.dispatch import Workers
from tests.support.areas import recorded, scenario, stream
from tests.support.clusters import DaskCluster


def gridmon(*words):
    return CliRunner().invoke(main, list(map(str, words)))


def test_from_a_recording_and_its_records_to_the_corrections(tmp_path, caplog):
    readings, table, model = tmp_path / "town.csv", tmp_path / "meters.csv", tmp_path / "model.json"
    readings.write_text(
        gridmon("simulate", "--area", 70, "--days", 3, "--wrong-records", 0.1, "--records", table).stdout
    )
    words = "identify", readings, "--meters", table, "--format", "json"
    model.write_text(gridmon(*words).stdout)
    assert gridmon("diff", model, table).exit_code == 1
    (tmp_path / "corrected.csv").write_text(gridmon("export", model, "--format", "meters").stdout)
    assert gridmon("diff", model, tmp_path / "corrected.csv").exit_code == 0
    with DaskCluster(tmp_path) as cluster:
        cluster.start(workers=1)
        assert json.loads(gridmon(*words, "--scheduler", cluster.url).stdout) == json.loads(model.read_text())
    assert "on this machine" not in caplog.text


def test_the_daemons_workers_share_the_parts_and_pass_on_a_failure():
    options = recorded(scenario())
    job = AreaJob(History.of(stream()[:288]), options, GridTracker.new("town", options).model)
    with Workers(1, spare_cores=0) as workers:
        assert workers.submit(job).result(120).outcome.model == job.run().model
        with pytest.raises(AttributeError, match="NoneType"):
            workers.submit(AreaJob(None, options, job.model)).result(120)
