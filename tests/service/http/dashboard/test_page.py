"""The page in Chromium, served by a real daemon that hears a real broker."""

import errno
import json
import re
from urllib.parse import urlencode

import pytest
from msgspec.structs import replace
from selenium.webdriver import Keys

from monitor.core.model import Bus, Line
from monitor.core.topics import snapshots_topic
from monitor.service.grid.pipeline import GridPipeline
from simulators import Frozen, Scenario, Switching, ieee33, radial
from simulators.output.recording import readings
from tests.service.areas import model_of, town
from tests.service.daemons import Site
from tests.service.fakes import FakeTracker, event
from tests.service.http.test_health import killed_site, replay_held
from tests.support.servers import eventually, get

GRID, BUS = '<img src=x onerror="document.title=1">&/#?', "<b>7</b>"
TOKEN = "sixteen-characters"
PLACE = "[node.dataset.bus, node.getAttribute('transform')]"


def ends(browser, selector):
    return [set(json.loads(key)) for key in browser.each(f"#diagram {selector}", "node.dataset.line")]


def in_sight(browser, selector):
    (box,), (frame,) = (browser.each(one, "node.getBoundingClientRect().toJSON()") for one in (selector, "#viewport"))
    return frame["left"] < box["x"] < frame["right"] and frame["top"] < box["y"] < frame["bottom"]


def fits_the_screen(browser):
    return browser.each("html", "node.scrollWidth <= node.clientWidth") == [True]


def test_a_feeder_is_followed_from_learning_to_a_switching_with_no_reload(browser, mosquitto, connect, daemon_thread):
    transfer = Switching(opened=[("6", "7")], closed=[("7", "20")])
    scenario = Scenario(ieee33(), snapshots=600, script={480: transfer}, episodes=[Frozen("12", start=540)])
    messages = [
        (snapshots_topic(GRID), [one | {"bus": BUS} if one["bus"] == "7" else one for one in readings(snapshot)])
        for snapshot in scenario
    ]
    with daemon_thread(mosquitto.address, ["idle", GRID]) as daemon:
        peer = connect(mosquitto.address)
        eventually(lambda: get(daemon.http, "/-/ready")[0] == 200)
        browser.driver.get(f"http://{daemon.http}/#{urlencode({'grid': GRID})}")
        browser.driver.execute_script("document.body.dataset.loaded = 'once'")
        eventually(lambda: "Waiting for readings" in browser.text("#learning"))

        peer.send(messages[:20])
        eventually(lambda: re.search(r"20 snapshots read\. .* after \d+ more snapshots", browser.text("#learning")))
        assert "Too little data" in browser.text("#learning")

        peer.send(messages[20:480])
        eventually(lambda: "Model identified · 33 buses · 32 lines · 480 snapshots" in browser.text("#headline"))
        places = dict(browser.each("#diagram .bus", PLACE))
        assert len(set(places.values())) == 33
        assert not ends(browser, ".opened")

        peer.send(messages[480:520])
        eventually(lambda: "520 snapshots" in browser.text("#headline"))
        assert ends(browser, ".opened.absent") == [{"6", BUS}]
        assert ends(browser, ".closed:not(.absent)") == [{BUS, "20"}]
        assert len(set(browser.each("#diagram .mark path", "node.getAttribute('d')"))) == 2
        assert dict(browser.each("#diagram .bus", PLACE)) == places
        assert re.search("Topology change.*detected.*located.*resolved", browser.texts("#timeline li")[0])
        (worst,) = browser.each("#fit .chart", "node.ariaLabel")
        assert float(re.fullmatch(r"At worst ([\d,.]+)", worst)[1].replace(",", "")) > 10

        browser.find("#show-before").click()
        eventually(lambda: ends(browser, ".closed.absent") == [{BUS, "20"}])
        assert ends(browser, ".opened:not(.absent)") == [{"6", BUS}]
        assert dict(browser.each("#diagram .bus", PLACE)) == places
        browser.find("#show-after").click()
        eventually(lambda: ends(browser, ".opened.absent") == [{"6", BUS}])
        browser.find("#show-now").click()

        browser.find("#viewport").send_keys(Keys.ARROW_RIGHT, Keys.ARROW_RIGHT)
        shown = re.search(r"Line 1 – (\d+).*Certain.*R (\S+) ± (\S+) Ω.*X (\S+) ±", browser.text("#inspector"))
        truth = ieee33().lines["1", shown[1]]
        assert [float(shown[2]), float(shown[4])] == pytest.approx([truth.real, truth.imag], abs=0.01)
        assert 0 < float(shown[3]) < 0.01
        assert len(browser.texts("#inspector .error-bar")) == 2

        peer.send(messages[520:])
        eventually(lambda: re.search("32 of 33 in order12.*faulty: frozen", browser.text("#devices")))
        assert browser.texts("h1") == [GRID]
        assert BUS in browser.texts("#diagram .name")
        assert BUS in browser.text("#timeline")
        assert browser.driver.title == f"{GRID} · gridmon"
        assert browser.each("body", "[node.dataset.loaded, node.querySelector('main img, main b')]") == [["once", None]]

        browser.driver.refresh()
        eventually(lambda: dict(browser.each("#diagram .bus", PLACE)) == places)
        browser.resize(360, 740)
        assert fits_the_screen(browser)
        browser.find("header a").click()
        assert eventually(lambda: browser.texts("#grids th")) == [GRID, "idle"]
        assert browser.texts("#grids .badge") == ["◆Device fault", "○No readings"]
        assert fits_the_screen(browser)
        browser.find("#grids a").click()
        eventually(lambda: browser.texts("h1") == [GRID])
        assert browser.errors() == []


def test_a_lost_broker_and_a_lost_daemon_are_said_and_a_token_logs_in(browser, mosquitto, tmp_path):
    (tmp_path / "token").write_text(TOKEN)
    (tmp_path / "token").chmod(0o600)
    keys = f'http.token_file = "token"\nmqtt.url = "mqtt://{mosquitto.address}"\n[grids.north]\n'
    site = Site(tmp_path / "gridmon.toml", keys)
    with site.thread():
        site.await_readiness()
        assert {get(site.http, path)[0] for path in ("/", "/dashboard/main.js", "/dashboard/fleet")} == {401}
        browser.driver.get(f"http://anyone:{TOKEN}@{site.http}/")
        eventually(lambda: browser.text("#pulse") == "✓Live")
        assert not browser.text("#trouble")
    eventually(lambda: re.match("Lost the daemon .* What you see is from", browser.text("#trouble")))
    assert browser.texts("#grids th") == ["north"]
    assert browser.driver.title.startswith("Not live")
    mosquitto.stop()
    with site.thread():
        eventually(lambda: "not connected to its broker" in browser.text("#trouble"))
        browser.driver.execute_script("location.hash = 'grid=south'")
        eventually(lambda: browser.text("#trouble") == "This daemon watches no grid of that name.")


def test_catching_up_and_a_full_disk_are_said_over_the_last_known_state(
    browser, mosquitto, connect, tmp_path, monkeypatch
):
    site, _ = killed_site(tmp_path, mosquitto)
    with replay_held() as release, site.thread():
        browser.driver.get(f"http://{site.http}/")
        eventually(lambda: browser.text("#pulse") == "◆Catching up")
        assert browser.texts("#grids .badge") == ["○Catching up"]
        assert "opened" in browser.text("#grids .news")
        browser.find("#grids a").click()
        eventually(lambda: "Catching upModel identified · 6 buses" in browser.text("#headline"))
        assert browser.text("#pulse") == "◆Catching up"
        assert "Topology change" in browser.text("#timeline")
        release()
        eventually(lambda: browser.text("#pulse") == "✓Live")

        report = GridPipeline.report
        monkeypatch.setattr(GridPipeline, "report", lambda one: report(one)._replace(refitting=True, lateness_s=14400))
        eventually(lambda: "readings may be 4 h late · refit under way" in browser.text("#headline"))

        def refuse(*_):
            raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr("os.pwrite", refuse)
        connect(mosquitto.address).send([("gridmon/north/snapshots", [])])
        eventually(lambda: browser.text("#pulse") == "◆Cannot store")
        assert "cannot write the journal (No space left on device)" in browser.text("#trouble")
        assert "Normal" not in browser.text("#headline")
        assert browser.errors() == []


def test_one_of_500_buses_is_found_and_each_sort_is_drawn_apart(browser, mosquitto, daemon_thread, monkeypatch):
    feeder, tracker = radial(500), FakeTracker()
    junction, house, far = feeder.buses[10], feeder.buses[20], feeder.buses[-1]
    buses = tuple(Bus(bus, hidden=bus == junction, phase="b" if bus == house else None) for bus in feeder.buses)
    lines = tuple(Line(*line, r_ohm=ohms.real, certain=far not in line) for line, ohms in feeder.lines.items())
    tracker.model = replace(tracker.model, status="partial", root=feeder.root, buses=buses, lines=lines)
    progress = replace(tracker.progress(), status="partial")
    tracker.progress = lambda: progress
    monkeypatch.setattr("monitor.service.grid.processor.GridTracker.new", lambda *_: tracker)
    with daemon_thread(mosquitto.address) as daemon:
        browser.driver.get(f"http://{daemon.http}/#grid=north")
        places = eventually(lambda: dict(browser.each("#diagram .bus", PLACE)))
        assert len(set(places.values())) == 500
        assert browser.each("#diagram .junction", "node.dataset.bus") == [junction]
        assert browser.texts(f'[data-bus="{house}"] .letter') == ["b"]
        dashes = browser.each("#diagram .wire", "getComputedStyle(node).strokeDasharray")
        assert len(dashes) - dashes.count("none") == len(ends(browser, ".uncertain")) == 1
        assert "498 of 499 lines are certain" in browser.text("#learning")

        assert not in_sight(browser, f'[data-bus="{far}"]')
        browser.find("#zoom-whole").click()
        assert browser.each("#viewport", "node.scrollWidth <= node.clientWidth") == [True]
        browser.find("#find-bus input").send_keys(far, Keys.ENTER)
        assert in_sight(browser, f'[data-bus="{far}"].selected')
        assert browser.each(".selected .name", "node.getBoundingClientRect().height")[0] >= 12
        browser.find("#inspector button").click()
        assert re.search("Uncertain.*X not known", browser.text("#inspector"))
        browser.find("#find-bus input").send_keys("x", Keys.ENTER)
        assert browser.text("#inspector") == f"This model has no bus called {far}x."
        assert browser.errors() == []


def test_an_open_neutral_fault_is_shown_before_all_else(browser, mosquitto, daemon_thread, monkeypatch):
    tracker, pairs = FakeTracker(), ["01", "12", "23", "24", "25", "16", "67"]
    buses = tuple(Bus(bus, phase=dict(zip("3457", "abca", strict=True)).get(bus)) for bus in "01234567")
    lines = tuple(Line(*pair, r_ohm=0.1, certain=True) for pair in pairs)
    tracker.model = replace(tracker.model, status="identified", buses=buses, lines=lines)
    neutral = event(kind="neutral_fault", changed=(("1", "2"),), buses=("3", "4", "5"))
    incidents = (
        replace(neutral, summary="The neutral of line 1-2 is failing."),
        replace(event(incident="2", kind="unmetered_load", buses=("7",)), summary="7 does not report all its load."),
        replace(event(incident="3", kind="impedance_change", changed=(("1", "6"),)), summary="Line 1-6 changed."),
    )
    progress = replace(tracker.progress(), status="identified", open_incidents=incidents)
    tracker.progress = lambda: progress
    monkeypatch.setattr("monitor.service.grid.processor.GridTracker.new", lambda *_: tracker)
    with daemon_thread(mosquitto.address) as daemon:
        browser.driver.get(f"http://{daemon.http}/#grid=north")
        eventually(lambda: browser.text("#headline .badge") == "▲Neutral fault")
        assert browser.texts("#timeline strong") == ["Impedance change", "Unmetered load", "Neutral fault"]
        assert browser.texts("#timeline .badge") == ["◆located", "◆located", "▲located"]
        assert re.match("Neutral fault since .*line 1-2", browser.text("#caption"))
        assert ends(browser, ".changed") == [{"1", "2"}]
        assert sorted(browser.each("#diagram .bus:has(.concerned)", "node.dataset.bus")) == ["3", "4", "5"]
        assert browser.texts('#diagram [data-bus="7"] .word') == ["unmetered load"]
        assert browser.errors() == []


def test_an_area_is_drawn_a_transformer_at_a_time(browser, mosquitto, daemon_thread, monkeypatch):
    tracker, scenario = FakeTracker(), town(600)
    model, (change,), (meters, transformers, _) = model_of(scenario, 1), scenario.changes, scenario.truth
    tracker.model = replace(model, buses=(*model.buses, Bus("stray")))
    progress = replace(tracker.progress(), status="identified", open_incidents=(event(buses=tuple(change.meters)),))
    tracker.progress = lambda: progress
    monkeypatch.setattr("monitor.service.grid.processor.GridTracker.new", lambda *_: tracker)

    def drawn():
        return set(browser.each("#diagram .bus:not(.junction)", "node.dataset.bus"))

    with daemon_thread(mosquitto.address) as daemon:
        browser.driver.get(f"http://{daemon.http}/#grid=north")
        eventually(lambda: drawn() == transformers[change.transformers[1]].meters)
        assert f"{len(transformers)} transformers" in browser.text("#headline")
        assert browser.text("#unlisted-transformers").startswith(f"100 of {len(transformers) + 1}")
        assert browser.texts("#transformers :first-child[aria-pressed=true] strong") == [change.transformers[1]]
        assert len(ends(browser, ".line:has(.windings)")) == 1

        browser.find("#transformers button:nth-child(5)").click()
        eventually(lambda: drawn() == transformers[browser.text("#transformers button:nth-child(5) strong")].meters)
        browser.find("#find-bus input").send_keys("house 599", Keys.ENTER)
        eventually(lambda: f"House 599 · phase {meters['m599'].phase}" in browser.text("#inspector"))
        assert drawn() == transformers[meters["m599"].transformer].meters

        browser.find("#find-transformer").send_keys("stray")
        eventually(lambda: browser.texts("#transformers strong") == ["Not placed"])
        browser.find("#transformers button").click()
        eventually(lambda: drawn() == {"stray"})
        assert browser.errors() == []
