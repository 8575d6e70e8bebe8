from collections import defaultdict

from msgspec.structs import replace

from monitor.service.grid.counters import INCIDENT_KINDS
from monitor.service.http.metrics import LABELLED_GRIDS, grid_metrics
from monitor.service.outputs import Report
from tests.service.fakes import FakeTracker, event


def report(last_change_s=None, **progress):
    tracker = FakeTracker()
    return Report(
        **dict.fromkeys(Report._fields, 0)
        | {
            "model": tracker.model,
            "progress": replace(tracker.progress(), **progress),
            "last_seen_ns": {},
            "readings": 2,
            "rejected": {"late": 1},
            "incidents": dict.fromkeys(INCIDENT_KINDS, 0),
            "last_change_s": last_change_s,
        }
    )


def by_grid(reports):
    values = defaultdict(lambda: defaultdict(float))
    for family in grid_metrics(reports):
        for sample in family.samples:
            values[sample.name.removeprefix("gridmon_")][sample.labels["grid"]] += sample.value
    return values


def test_a_grid_with_an_incident_is_named_however_large_the_fleet():
    reports = {f"lv-{number}": report() for number in range(2000)}
    reports["lv-1500"] = report(without_supply=("7", "8"))
    reports["lv-1600"] = report(open_incidents=(event(),))
    reports["lv-1700"] = report(last_change_s=5.0)
    values = by_grid(reports)
    firing = {
        name: {grid: value for grid, value in values[name].items() if value}
        for name in ("buses_without_supply", "open_incidents", "last_change_timestamp_seconds")
    }
    assert list(firing.values()) == [{"lv-1500": 2}, {"lv-1600": 1}, {"lv-1700": 5}]
    assert values["readings_total"]["*"] == 2 * (2000 - LABELLED_GRIDS)
    assert sum(values["model_status"].values()) == sum(values["readings_rejected_total"].values()) == 2000


def test_labels_stay_bounded_when_every_grid_is_with_an_incident():
    reports = {f"outage-{number}": report(without_supply=("7",)) for number in range(500)}
    reports |= {f"open-{number}": report(open_incidents=(event(),)) for number in range(500)}
    reports |= {f"changed-{number}": report(last_change_s=number) for number in range(500)}
    values = by_grid(reports)
    assert len({grid for series in values.values() for grid in series}) == 4 * LABELLED_GRIDS + 1
    assert sum(values["buses_without_supply"].values()) == sum(values["open_incidents"].values()) == 500
    changes = values["last_change_timestamp_seconds"]
    assert (changes["changed-499"], changes["*"]) == (499, 499 - LABELLED_GRIDS)


def test_the_archive_is_summed_over_a_fleet_and_the_lateness_is_its_longest():
    figures = {"catching_up": True, "refitting": True, "archived_readings": 10, "archive_bytes": 80}
    reports = {str(number): report()._replace(lateness_s=number, **figures) for number in range(LABELLED_GRIDS + 2)}
    values = by_grid(reports)
    names = "catching_up", "refitting", "archived_readings", "archive_bytes", "allowed_lateness_seconds"
    assert [values[name]["7"] for name in names] == [1, 1, 10, 80, 7]
    assert [values[name]["*"] for name in names] == [2, 2, 20, 160, LABELLED_GRIDS + 1]


def test_every_kind_has_its_series_from_the_start():
    kinds = "topology_change", "impedance_change", "sensor_fault", "data_stale", "neutral_fault", "unmetered_load"
    families = {family.name: family.samples for family in grid_metrics({"north": report()})}
    for name in ("gridmon_open_incidents", "gridmon_incidents"):
        assert {sample.labels["kind"]: sample.value for sample in families[name]} == dict.fromkeys(kinds, 0)


def test_a_grid_with_a_neutral_fault_is_named_among_many_newer_incidents():
    newer = replace(event(kind="data_stale"), onset="2026-04-01T00:00:00Z")
    reports = {str(number): report(open_incidents=(newer,)) for number in range(3 * LABELLED_GRIDS)}
    reports["old"] = report(open_incidents=(event(kind="neutral_fault"),))
    assert by_grid(reports)["open_incidents"]["old"] == 1
