"""The alert rules, their routes, and the series that lets them name an incident."""

import json
import re
from urllib.request import Request, urlopen

import pytest
import yaml
from msgspec.structs import replace

from monitor.service.http.metrics import LABELLED_INCIDENTS, incident_metric
from tests.deploy.stack import DEPLOY, alertmanager, run, webhook
from tests.service.fakes import event
from tests.service.http.test_metrics import report
from tests.support.servers import eventually, get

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


def test_a_neutral_fault_pages_whatever_else_fires_and_unmetered_load_makes_a_ticket(tmp_path):
    alerts = [{"labels": {"alertname": name, "instance": "box"} | rule["labels"]} for name, rule in RULES.items()]
    with webhook() as (receiver, sent), alertmanager(tmp_path, receiver) as manager:
        headers = {"content-type": "application/json"}
        urlopen(Request(f"http://{manager}/api/v2/alerts", json.dumps(alerts).encode(), headers)).close()

        def held():
            return {one["labels"]["alertname"]: one for one in json.loads(get(manager, "/api/v2/alerts")[1])}

        eventually(lambda: held()["GridUnmeteredLoad"]["status"]["inhibitedBy"])
        eventually(lambda: "GridNeutralFault" in {alert["labels"]["alertname"] for alert in sent})
        neutral, unmetered = held()["GridNeutralFault"], held()["GridUnmeteredLoad"]
    assert (neutral["status"]["state"], neutral["receivers"]) == ("active", [{"name": "operators"}])
    assert unmetered["receivers"] == [{"name": "tickets"}]


def test_a_neutral_fault_waits_nowhere():
    routes = yaml.safe_load(ROUTES.read_text())["route"]["routes"]
    assert [route["group_wait"] for route in routes if "GridNeutralFault" in str(route["matchers"])] == ["0s"]


@pytest.mark.parametrize(("named", "others"), [(LABELLED_INCIDENTS - 1, 0), (LABELLED_INCIDENTS, 1)])
def test_unmetered_load_with_no_series_is_told_only_when_the_series_have_run_out(tmp_path, named, others):
    names = [f'gridmon_incident_unresolved{{grid="north", kind="unmetered_load", id="{one}"}}' for one in range(named)]
    names += [f'gridmon_open_incidents{{grid="{grid}", kind="unmetered_load"}}' for grid in ("north", "south")]
    check = {"expr": 'count(ALERTS{alertname="GridUnmeteredLoad"})', "exp_samples": [{"value": named + others}]}
    case = {"input_series": [{"series": name, "values": "1x2"} for name in names], "promql_expr_test": [check]}
    file = tmp_path / "cases.yml"
    file.write_text(yaml.safe_dump({"rule_files": [str(DEPLOY / "prometheus/rules.yml")], "tests": [case]}))
    run("promtool", "test", "rules", file)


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


@pytest.mark.parametrize("first", [DETECTED, LOCATED], ids=["suspected", "located"])
@pytest.mark.parametrize("kind", ["neutral_fault", "unmetered_load"])
def test_an_incident_whose_kind_changes_is_open_under_the_new_one_alone(first, kind):
    fault = event(kind=kind)
    family = incident_metric([report(open_incidents=(fault,))._replace(events=(first, fault))])
    assert [(sample.labels["kind"], sample.value) for sample in family.samples] == [(kind, 1)]


@pytest.mark.parametrize("kind", ["neutral_fault", "unmetered_load"])
def test_a_fault_that_lasts_keeps_its_series_among_newer_ones_that_are_over(kind):
    lasting = summarized("lasting", kind=kind)
    over = [summarized(str(number), incident=f"s{number}", kind=kind) for number in range(LABELLED_INCIDENTS)]
    shown = series(*(replace(one, time="2026-04-01T00:00:00Z") for one in over), unresolved=(lasting,))
    assert (len(shown), shown["lasting"]) == (LABELLED_INCIDENTS, 1)
