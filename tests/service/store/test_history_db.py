import json

import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from monitor.cli import main
from monitor.core.clock import SECOND_NS, iso
from monitor.service.store.history_db import HistoryDb
from tests.service.areas import model_of, town
from tests.service.fakes import FakeTracker, event
from tests.service.store.bench import BACK, LENGTH, THERE, bench, scenario


def test_of_models_that_only_refine_each_day_keeps_its_first_and_the_last_is_kept_too():
    history, hours = HistoryDb(None), [iso(hour * 3600 * SECOND_NS) for hour in range(60)]
    for time in hours + hours:
        history.add([replace(FakeTracker().model, time=time, diagnostics={"ratio": float("inf")})])
    held = {history.model("north", hour * 3600 * SECOND_NS).time for hour in range(60)}
    assert held == {hours[0], hours[24], hours[48], hours[59]}


def test_a_full_history_drops_its_oldest_and_says_so(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("monitor.service.store.history_db.MAX_BYTES_IN_MEMORY", 100_000)
    history = HistoryDb(None)
    history.add([replace(FakeTracker().model, time=iso(0))])
    for number in range(1000):
        history.add([event(incident=str(number))])
    kept = [int(one.id) for one in history.events()]
    assert 0 < len(kept) < 500
    assert kept == list(range(1000 - len(kept), 1000))
    assert history.model("north")
    assert sum(record.args[2] for record in caplog.records) == 1000 - len(kept)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    (folder / "a.toml").write_text('state_dir = "state"\n[grids.north]')
    (folder / "none.toml").write_text("[grids.north]")
    with bench(folder / "state") as run:
        run.journal(0, LENGTH)
        run.step()
        while run.pipeline.busy:
            run.step()
        yield folder, run


def gridmon(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


def test_events_are_read_while_the_daemon_has_the_directory(running):
    folder, run = running
    lines = gridmon("events", folder / "a.toml", "--format", "json").stdout.splitlines()
    assert [json.loads(line)["summary"] for line in lines] == [one.summary for one in run.fresh]
    text = gridmon("events", folder / "state", "--grid", "north", "--since", iso(scenario().time_ns(BACK))).stdout
    assert run.fresh[-1].summary in text
    assert run.fresh[0].summary not in text


@pytest.mark.parametrize("number", [THERE - 1, THERE + 50, None])
def test_the_model_is_the_one_that_held_at_the_time(running, number):
    at = ["--at", iso(scenario().time_ns(number))] if number else []
    model = json.loads(gridmon("model", running[0] / "a.toml", "--format", "json", *at).stdout)
    lines = {frozenset((line["from"], line["to"])) for line in model["lines"]}
    assert lines == set(map(frozenset, scenario().feeder_at(number or LENGTH - 1).lines))
    assert "identified" in gridmon("model", running[0] / "a.toml", *at).stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("model a.toml --at noon", "--at: "),
        ("model a.toml --at 2001-01-01", "no model is stored from 2001-01-01 or before"),
        ("events a.toml --grid south", "there is of north"),
        ("events none.toml", "has no state_dir"),
        ("events .", "holds no history"),
    ],
)
def test_a_wrong_call_is_explained(running, monkeypatch, words, message):
    monkeypatch.chdir(running[0])
    result = gridmon(*words.split())
    assert (result.exit_code, message in result.stderr) == (2, True)


def test_an_areas_models_are_compressed_and_leave_room_for_other_grids(monkeypatch):
    monkeypatch.setattr("monitor.service.store.history_db.LARGE_MODEL_BYTES", 10_000)
    monkeypatch.setattr("monitor.service.store.history_db.MAX_BYTES_IN_MEMORY", 200_000)
    history, model, day_ns = HistoryDb(None), model_of(town()), 86_400 * SECOND_NS
    small = replace(FakeTracker("south").model, time=iso(0))
    history.add([small])
    models = [replace(model, time=iso(day * day_ns)) for day in range(60)]
    for one in models:
        history.add([one])
    kept = list(filter(None, (history.model("north", day * day_ns) for day in range(60))))
    assert 5 < len(kept) < 30
    assert kept == models[-len(kept) :]
    assert history.model("south") == small
