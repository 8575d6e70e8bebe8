import csv
import io
import socket

import numpy as np
import pytest
from click.testing import CliRunner

from monitor.cli import main
from monitor.core.reading import IM, VM, P
from simulators import Homes, Pmus, Scenario, SmartMeters, Switching, ieee33, low_voltage, street_move


def simulate(*arguments):
    return CliRunner().invoke(main, ["simulate", *arguments], catch_exceptions=False)


def rows(arguments):
    result = simulate(*arguments.split())
    assert (result.exit_code, result.stderr) == (0, "")
    return list(csv.DictReader(io.StringIO(result.stdout)))


def test_the_recording_is_the_scenario_that_the_options_describe():
    found = rows("--snapshots 4 --period 0.02 --noise 1e-3 --seed 5 --open 7-6@2 --close 7-20@2 --close 8-14@3")
    script = {2: Switching([("6", "7")], [("7", "20")]), 3: Switching(closed=[("8", "14")])}
    scenario = Scenario(ieee33(), snapshots=4, period_s=0.02, devices=Pmus(noise=1e-3), seed=5, script=script)
    expected = np.concatenate([snapshot.values for snapshot in scenario])[:, [VM, IM]]
    np.testing.assert_allclose([[float(row["vm_v"]), float(row["im_a"])] for row in found], expected, rtol=1e-11)
    assert found[-1]["time"] == "2026-03-02T00:00:00.060Z"


def test_houses_have_smart_meters_and_a_street_that_moves():
    found = rows("--houses 12 --phases 3 --snapshots 40 --seed 2 --move-street 3")
    feeder = low_voltage(12, seed=2, three_phase=True)
    script = {3: street_move(feeder)}
    scenario = Scenario(feeder, snapshots=40, period_s=900, devices=SmartMeters(), loads=Homes(), seed=2, script=script)
    expected = np.concatenate([snapshot.values for snapshot in scenario])[:, [VM, P]]
    np.testing.assert_allclose([[float(row["vm_v"]), float(row["p_w"])] for row in found], expected, rtol=1e-11)
    assert list(found[0]) == ["time", "bus", "phase", "vm_v", "p_w", "q_var"]
    assert [row["bus"] + row["phase"] for row in found[:4]] == ["suba", "subb", "subc", "h1"]
    assert found[15]["time"] == "2026-03-02T00:15:00Z"


def test_pmus_on_three_phases():
    found = rows("--feeder 2 --phases 3 --snapshots 1")
    assert [row["bus"] + row["phase"] for row in found] == ["0a", "0b", "0c", "1a", "1b", "1c"]
    assert [round(float(row["va_deg"])) for row in found[:3]] == [0, -120, 120]


@pytest.mark.parametrize("start", ["2027-01-01T12:00:00", "2027-01-01T14:00+02:00"])
def test_size_and_start(start):
    found = rows(f"--feeder 3 --snapshots 1 --start {start}")
    assert [(row["time"], row["bus"]) for row in found] == [("2027-01-01T12:00:00Z", bus) for bus in "012"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--feeder 1", "neither ieee33 nor a number of buses"),
        ("--feeder 100001", "from 2 to 100,000"),
        ("--houses 2001", "--houses"),
        ("--houses 5 --feeder 5", "--feeder is for PMUs"),
        ("--houses 5 --noise 0", "--noise is for PMUs"),
        ("--phases 2", "--phases"),
        ("--move-street 5", "--move-street needs --houses"),
        ("--houses 1 --move-street 5", "too small"),
        ("--houses 20 --move-street 2000", "outside the recording"),
        ("--snapshots 0", "--snapshots"),
        ("--snapshots " + "9" * 400, "between 1970 and 2262"),
        ("--period nan", "not a number"),
        ("--noise -1", "--noise"),
        ("--start yesterday", "ISO 8601"),
        ("--start 0001-01-01", "between 1970 and 2262"),
        ("--open 6-7", "such as 6-7@1000"),
        ("--open 6-7@2000", "outside the recording"),
        ("--close 1-9@5", "the open ties are 7-20"),
        ("--per-device", "--per-device needs --broker"),
        ("--broker 127.0.0.1", "mqtt://HOST"),
        ("--grid=", "printable characters"),
        ("--metering energy", "--metering needs --houses"),
        ("--houses 5 --metering weekly", "'registers'"),
        ("--houses 5 --fault bypass@1", "--fault needs --metering"),
        ("--houses 5 --format parquet", "--format needs --metering"),
        ("--houses 5 --metering energy --open sub-j1@5", "--open is for snapshots"),
        ("--houses 5 --metering energy --metered 0", "--metered"),
        ("--houses 5 --metering energy --days inf", "between 1970 and 2262"),
        ("--houses 5 --metering drifting-clocks --days 80000", "under a day"),
        ("--houses 5 --metering energy --days 5 --loads idle-at-first", "draws nothing for 7 days"),
        ("--houses 5 --metering energy --fault bypass", "such as bad-joint@21.5"),
        ("--houses 5 --metering energy --fault fire@1", "none of phase-move"),
        ("--houses 5 --metering energy --fault bypass@30", "outside the recording"),
        ("--houses 5 --metering energy --fault failing-neutral@1", "needs three phases"),
        ("--houses 1 --metering energy --fault new-feed@1", "too few metered homes"),
        ("--houses 5 --metering energy --truth no/such/folder.json", "--truth: cannot write"),
    ],
)
def test_a_wrong_call_names_its_cause_and_writes_nothing(arguments, cause):
    result = simulate(*arguments.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr


def test_a_broker_that_is_down_is_named():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"mqtt://127.0.0.1:{deaf.getsockname()[1]}"
        result = simulate("--broker", url)
    assert result.exit_code == 2
    assert result.stderr.startswith(f"cannot publish to {url}: ")
