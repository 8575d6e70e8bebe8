"""`inspect`, and the flags that say how a recording is written."""

import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from monitor.cli import main
from monitor.service.pipeline import listening
from simulators import street
from simulators.output.tables import write

START = 1_772_409_600


def gridmon(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def meters(change=lambda bus, volts, watts: (volts, watts), skipped=()):
    """A root and three homes, every 15 minutes."""
    loads = np.random.default_rng(0).uniform(200, 3000, (60, 3)).round()
    return [
        (START + 900 * k, bus, *change(bus, round(230 - max(watts, 0) / 1000, 1), watts))
        for k, homes in enumerate(loads)
        for bus, watts in zip(("sub", "007", "NA", "[red]\x1b"), (-homes.sum(), *homes), strict=True)
        if k not in skipped
    ]


def saved(path, rows, header="time,bus,vm_v,p_w"):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return path


def inspected(*arguments):
    return json.loads(gridmon("inspect", *arguments, "--format", "json").stdout)


def test_a_recording_is_described(tmp_path):
    rows = meters(skipped=range(20, 24))
    path = saved(tmp_path / "north.csv", rows[:-3] + rows[:1])
    found = inspected(path)
    assert (found["snapshots"], found["period_s"], found["voltage_step_v"], found["warnings"]) == (56, 900, 0.1, [])
    assert found["longest_gaps"] == [{"after": "2026-03-02T04:45:00Z", "missing_s": 3600}]
    assert (found["rejected"], found["metered_share"]) == ({"repeated": 1}, pytest.approx(1))
    assert [(one["bus"], one["readings"]) for one in found["devices"]][::3] == [("007", 55), ("sub", 56)]
    outlook = found["outlook"]
    assert (outlook["root"], outlook["gives"]) == ("sub", ["radial topology", "r"])
    assert outlook["time_needed_s"] == 900 * outlook["snapshots_needed"]
    text = gridmon("inspect", path).stdout
    assert text.startswith("north: 4 buses, 56 snapshots\n")
    assert r"[red]\x1b" in text


@pytest.mark.parametrize(
    ("doubt", "volts_by", "watts_by"),
    [("as if in kV", 1e-3, 1), ("as if in mV", 1e3, 1), ("line to line", 3**0.5, 1), ("as if in kW", 1, 1e-3)],
)
def test_a_wrong_unit_is_put_down_to_its_device(tmp_path, doubt, volts_by, watts_by):
    rows = meters(lambda bus, volts, watts: (volts * volts_by, watts * watts_by) if bus == "NA" else (volts, watts))
    warnings = inspected(saved(tmp_path / "f.csv", rows))["warnings"]
    assert [warning.rpartition(": ")[2] for warning in warnings if doubt in warning] == ["NA."]


@pytest.mark.parametrize(
    ("warning", "change"),
    [
        ("rounded to 1 V", lambda _, volts, watts: (round(volts), watts)),
        ("does not balance", lambda bus, volts, watts: (volts, -watts if bus == "NA" else watts)),
        ("Learning needs", lambda _, volts, __: (volts, "")),
    ],
)
def test_what_stands_in_the_way_is_reported(tmp_path, warning, change):
    assert warning in gridmon("inspect", saved(tmp_path / "f.csv", meters(change)), "--root", "sub").stdout


def test_a_folder_of_devices_with_other_names_and_local_time(tmp_path):
    rows, folder = [row for row in meters() if row[1].isalnum()], tmp_path / "out" / "north"
    folder.mkdir(parents=True)
    for bus in ("sub", "007", "NA"):
        local = [(np.datetime64(time + 3600, "s"), *values) for time, name, *values in rows if name == bus]
        saved(folder / f"{bus}.csv", local, "Zeit,U,P")
    (tmp_path / "m.toml").write_text('time = "Zeit"\nvm_v = "U"\np_w = "P"')
    flags = "--devices", "--mapping", tmp_path / "m.toml", "--time-zone", "Europe/Berlin"
    assert inspected(folder, *flags) == inspected(saved(tmp_path / "north.csv", rows))


def test_a_live_stream_is_described_as_its_recording_is(tmp_path, monkeypatch, mosquitto, connect):
    rows, peer, listen = meters()[:40], connect(mosquitto.address), listening.listen
    readings = [dict(zip(("time", "bus", "vm_v", "p_w"), row, strict=True)) for row in rows]
    messages = [("gridmon/north/snapshots", readings)]
    monkeypatch.setattr(
        listening, "listen", lambda config, seconds, _: listen(config, seconds, lambda: peer.send(messages))
    )
    (tmp_path / "c.toml").write_text(f'[mqtt]\nurl = "mqtt://{mosquitto.address}"\n[grids.north]\n[grids.south]')
    result = gridmon("inspect", tmp_path / "c.toml", "--seconds", 1, "--format", "json")
    north, south = map(json.loads, result.stdout.splitlines())
    assert north == inspected(saved(tmp_path / "north.csv", rows))
    assert south["warnings"][0].startswith("No message came in 1 s")


def test_dropped_rows_are_counted_in_the_model(tmp_path):
    path = saved(tmp_path / "f.csv", meters()[:12] + meters()[:2])
    model = json.loads(gridmon("identify", path, "--format", "json").stdout)
    assert model["warnings"][-1] == "2 readings were dropped: 2 as repeated."


@pytest.mark.parametrize(
    ("cause", "arguments"),
    [
        ("--time-zone: 'Mars' is not a time zone", ("f.csv", "--time-zone", "Mars")),
        ("--mapping: m.toml: entries: is for messages", ("f.csv", "--mapping", "m.toml")),
        ("--seconds: is for a configuration", ("f.csv", "--seconds", "1")),
        ("--root: is for a recording", ("m.toml", "--root", "sub")),
        ("give --devices", (".",)),
    ],
)
def test_a_wrong_call_is_reported_with_its_cause(tmp_path, monkeypatch, cause, arguments):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text('entries = "x"')
    result = gridmon("inspect", *arguments)
    assert (result.exit_code, cause in result.stderr) == (2, True)


def test_the_time_base_is_reported_for_each_device(tmp_path):
    adjustments = {
        "h1": {"clock_offset_s": -120},
        "h2": {"power_stamped_at_start": True},
        "h4": {"clock_offset_s": 3600},
    }
    path = write(replace(street(houses=8, days=7, seed=1), adjustments=adjustments), tmp_path / "north.csv")
    found = inspected(path)
    devices = {device["bus"]: device for device in found["devices"]}
    offsets_s = {bus: device["clock_offset_s"] for bus, device in devices.items() if device["clock_offset_s"]}
    assert offsets_s == pytest.approx({"h1": -120, "h4": 3600}, abs=30)
    assert [bus for bus, device in devices.items() if device["timing"]["power_stamp"] == "start"] == ["h2"]
    assert len(found["time_base"]) == 3
    assert "h4 (+1 h)" in " ".join(gridmon("inspect", path).stdout.split())


@pytest.mark.parametrize(
    ("kind", "days", "words"),
    [
        ("means", 3, []),
        ("spot-voltage", 7, ["the voltage is a spot value"]),
        ("own-instant", 2, ["at another instant than most"]),
        ("trailing-voltage", 1, ["the voltage trails the power"]),
    ],
)
def test_each_way_of_sampling_has_its_sentence(tmp_path, kind, days, words):
    sentences = inspected(write(street(kind, houses=8, days=days, seed=1), tmp_path / "north.csv"))["time_base"]
    assert all(part in sentence for part, sentence in zip(words, sentences, strict=True))
