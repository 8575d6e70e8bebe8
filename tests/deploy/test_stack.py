"""From a simulated feeder through Mosquitto, the daemon, Prometheus and Alertmanager to a webhook."""

import json
import re
from contextlib import ExitStack, closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from simulators.output.recording import readings
from tests.deploy import stack
from tests.scenarios.alerts.stories import ONSET, TRANSFER, story
from tests.support.servers import Peer, eventually, get

AWKWARD = '20 <b>"Süd"\\{{.}}'
"""The name of bus 20, which is special to HTML, to labels and to templates."""


def messages():
    for snapshot in story(script={ONSET: TRANSFER}):
        rows = [row | {"bus": AWKWARD} if row["bus"] == "20" else row for row in readings(snapshot)]
        yield "gridmon/north/snapshots", rows


@pytest.fixture(scope="module")
def switched(tmp_path_factory):
    """The stack, once it has notified of a load transfer."""
    folder = tmp_path_factory.mktemp("stack")
    with ExitStack() as running:
        start = running.enter_context
        broker = start(stack.broker(folder))
        daemon = start(stack.daemon(folder, broker.tcp))
        receiver, alerts = start(stack.webhook())
        prometheus = start(stack.prometheus(folder, daemon, start(stack.alertmanager(folder, receiver))))
        viewer = start(closing(Peer(broker.tcp, stack.login("viewer"))))
        devices = start(closing(Peer(broker.tcp, stack.login("north-devices"))))
        devices.send(messages())
        eventually(lambda: alerts)
        eventually(lambda: any(event["state"] == "located" for event in viewer.heard["gridmon/north/events"]))
        yield SimpleNamespace(daemon=daemon, prometheus=prometheus, alerts=alerts, viewer=viewer, devices=devices)


def test_the_notification_names_the_lines(switched):
    (alert,) = switched.alerts
    (event,) = [event for event in switched.viewer.heard["gridmon/north/events"] if event["state"] == "located"]
    assert (alert["status"], alert["labels"]["alertname"]) == ("firing", "GridTopologyChanged")
    assert (alert["labels"]["grid"], alert["labels"]["id"]) == ("north", event["id"])
    assert alert["annotations"]["summary"] == f"north: {event['summary']}"
    assert event["summary"].startswith(f"Line 6-7 opened and line {AWKWARD}-7 closed")


def test_every_rule_runs_and_no_other_fires(switched):
    def rules():
        return [rule for group in stack.ask(switched.prometheus, "rules")["groups"] for rule in group["rules"]]

    eventually(lambda: all(rule["health"] == "ok" for rule in rules()))
    assert [rule["name"] for rule in rules() if rule["state"] == "firing"] == ["GridTopologyChanged"]


def test_the_viewer_hears_every_output_and_the_devices_none(switched):
    outputs = {"gridmon/north/topology", "gridmon/north/events", "gridmon/north/status", "gridmon/_instances/compose"}
    assert switched.viewer.heard.keys() == outputs
    assert not switched.devices.heard


def test_the_metrics_are_clean_and_are_those_promised(switched):
    text = get(switched.daemon, "/metrics")[1]
    assert stack.run("promtool", "check", "metrics", text=text) == ""
    promised = Path(__file__).with_name("metrics.txt").read_text().splitlines()
    assert sorted(re.findall(r"^# TYPE (gridmon_.*)", text, re.MULTILINE)) == promised


def test_the_rules_use_metrics_that_exist(switched):
    used = set(re.findall(r"\bgridmon_\w+", (stack.DEPLOY / "prometheus/rules.yml").read_text()))
    assert used - set(stack.ask(switched.prometheus, "label/__name__/values")) == set()


def test_every_query_of_the_grafana_dashboard_has_an_answer(switched):
    dashboard = json.loads((stack.DEPLOY / "grafana/dashboard.json").read_text())
    (grids,) = [variable for variable in dashboard["templating"]["list"] if variable["name"] == "grid"]
    series, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", grids["query"]).groups()
    assert stack.ask(switched.prometheus, f"label/{label}/values", **{"match[]": series}) == ["north"]

    def answer(expression, grid):
        query = expression.replace("$grid", grid).replace("$__rate_interval", "1m")
        return stack.ask(switched.prometheus, "query", query=query)["result"]

    eventually(lambda: answer("rate(gridmon_readings_total[1m])", ""))  # A rate takes two scrapes.
    for target in (target for panel in dashboard["panels"] for target in panel["targets"]):
        for grid in ("north", grids["allValue"]):
            result = answer(target["expr"], grid)
            assert result, target["expr"]
            assert set(re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))) <= result[0]["metric"].keys()
