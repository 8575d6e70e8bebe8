"""The demo's verdict. That it passes when the alert is right is shown, installed, in test_install.py too."""

import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from monitor.cli import main
from monitor.engine.tracker import GridTracker


@pytest.fixture(autouse=True)
def hurry(monkeypatch):
    monkeypatch.setattr("monitor.cli.demo.demonstration.BRISK_HZ", 500.0)
    monkeypatch.setattr("monitor.cli.demo.demonstration.log_to_stderr", lambda _: None)


def test_the_demo_shows_the_feeder_and_names_the_switching():
    result = CliRunner().invoke(main, ["demo", "--once"])
    assert result.exit_code == 0, result.output
    assert "ieee33: identified, 33 buses, 32 lines" in result.stdout
    assert result.stdout.endswith("The alert named the switching that was made.\n")


@pytest.mark.parametrize(
    "garble",
    [lambda events: [replace(event, opened=(("5", "6"),)) for event in events], lambda events: []],
    ids=["wrong line", "no alert"],
)
def test_the_demo_fails_unless_the_alert_is_right(monkeypatch, garble):
    feed = GridTracker.feed
    monkeypatch.setattr(GridTracker, "feed", lambda tracker, snapshot: garble(feed(tracker, snapshot)))
    result = CliRunner().invoke(main, ["demo", "--once"])
    assert (result.exit_code, result.stderr) == (1, "Error: The alert did not name the switching that was made.\n")


def test_the_smart_meter_demo_names_the_meters_that_moved():
    result = CliRunner().invoke(main, ["demo", "--smart-meters", "--once"])
    assert result.exit_code == 0, result.output
    assert "village: identified" in result.stdout
    assert "the street of h8, h9 and h10 is fed through another cable" in result.stdout
    assert result.stdout.endswith("The alert named the meters that moved.\n")


def test_the_smart_meter_demo_fails_if_the_alert_leaves_a_meter_out(monkeypatch):
    feed = GridTracker.feed
    monkeypatch.setattr(GridTracker, "feed", lambda *args: [replace(x, buses=x.buses[1:]) for x in feed(*args)])
    result = CliRunner().invoke(main, ["demo", "--smart-meters", "--once"])
    assert (result.exit_code, result.stderr) == (1, "Error: The alert did not name the meters that moved.\n")


def test_the_area_demo_names_the_meters_of_a_transformer_that_changed_phase():
    result = CliRunner().invoke(main, ["demo", "--area", "--once"])
    assert result.exit_code == 0, result.output
    assert ", goes to phase " in result.stdout
    assert result.stdout.endswith("The alert named the meters that moved.\n")
