"""The alert rules, their routes, and the series that lets them name an incident."""

import re

import pytest
import yaml
from msgspec.structs import replace

from monitor.service.http.metrics import LABELLED_INCIDENTS, incident_metric
from tests.deploy.stack import DEPLOY, run
from tests.service.fakes import event
from tests.service.http.test_metrics import report

GROUPS = yaml.safe_load((DEPLOY / "prometheus/rules.yml").read_text())["groups"]
RULES = {rule["alert"]: rule for group in GROUPS for rule in group["rules"]}
ROUTES = DEPLOY / "alertmanager/alertmanager.yml"


def test_every_rule_has_cases_and_passes_them():
    cases = DEPLOY / "prometheus/rules.test.yml"
    checks = [check for case in yaml.safe_load(cases.read_text())["tests"] for check in case["alert_rule_test"]]
    assert {check["alertname"] for check in checks if check["exp_alerts"]} == RULES.keys()
    assert {check["alertname"] for check in checks if not check["exp_alerts"]} == RULES.keys()
    run("promtool", "check", "config", DEPLOY / "prometheus/prometheus.yml")
    run("promtool", "test", "rules", cases)


def test_every_rule_leads_to_its_entry_in_the_runbook():
    entries = re.findall(r"^### (\w+)$", (DEPLOY.parent / "docs/runbook.md").read_text(), re.MULTILINE)
    links = {name: rule["annotations"]["runbook"] for name, rule in RULES.items()}
    assert links == {name: f"docs/runbook.md#{name.lower()}" for name in entries}


def test_the_routes_name_rules_that_exist():
    run("amtool", "check-config", ROUTES)
    assert set(re.findall(r"\bGrid\w+", ROUTES.read_text())) <= RULES.keys()


@pytest.mark.parametrize(("alert", "ends"), [("GridTopologyChanged", False), ("GridOutage", True)])
def test_only_a_state_is_said_to_have_ended(alert, ends):
    chosen = run("amtool", "config", "routes", "test", f"--config.file={ROUTES}", f"alertname={alert}").split()[0]
    (receiver,) = [one for one in yaml.safe_load(ROUTES.read_text())["receivers"] if one["name"] == chosen]
    (webhook,) = receiver["webhook_configs"]
    assert webhook.get("send_resolved", True) == ends


def series(*events, unresolved=()):
    family = incident_metric([report(open_incidents=unresolved)._replace(events=events)])
    return {sample.labels["summary"]: sample.value for sample in family.samples}


def summarized(summary, state="located", **fields):
    return replace(event(state, **fields), summary=summary)


DETECTED, LOCATED = summarized("guess", "detected"), summarized("named", opened=(("6", "7"),))
RESOLVED = summarized("over", "resolved", opened=LOCATED.opened)


def test_an_incident_keeps_one_series_from_when_it_is_named():
    assert series(DETECTED, unresolved=(DETECTED,)) == {}
    assert series(DETECTED, LOCATED, unresolved=(LOCATED,)) == {"named": 1}
    assert series(DETECTED, LOCATED, RESOLVED) == {"named": 0}
    assert series(DETECTED, summarized("nothing", "resolved")) == {}


def test_lines_that_come_late_or_corrected_are_news():
    assert series(DETECTED, RESOLVED) == {"over": 0}
    assert series(DETECTED, summarized("wrong", opened=(("5", "6"),)), RESOLVED) == {"over": 0}


def test_an_incident_that_is_being_forgotten_is_not_news_again():
    assert series(LOCATED, RESOLVED) == {"named": 0}
    assert series(RESOLVED) == {}


def test_a_storm_of_one_kind_is_bounded_and_hides_no_other():
    storm = [summarized(str(number), "detected", incident=f"s{number}", kind="data_stale") for number in range(250)]
    newest = replace(storm.pop(), time="2026-03-02T00:00:00.500Z")
    shown = series(LOCATED, *storm, newest)
    assert len(shown) == LABELLED_INCIDENTS + 1
    assert {"named", newest.summary} <= shown.keys()
