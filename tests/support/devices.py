"""For each profile, a message in that device's format and the readings that it stands for."""

import math
from typing import NamedTuple

from monitor.core.reading import FIELDS

NOON_S = 1_772_452_800
"""2026-03-02T12:00:00Z"""


class Device(NamedTuple):
    source: str
    topic: str
    payload: dict
    readings: dict


def measured(values):
    return {name: round(value, 6) for name, value in zip(FIELDS, values, strict=True) if not math.isnan(value)}


def by_phase(form, values, marks):
    return {form.format(mark): value for mark, value in zip(marks, values, strict=True)}


SOGNO = {"voltmagnitude": 231.0, "voltangle": -2.1, "currmagnitude": 4.0, "currangle": -2.3, "activepower": 905.0}
SOGNO |= {"reactivepower": 184.0, "apparentpower": 924.0, "frequency": 50.01}
PHASORS = {"VA": (5770.0, 0.1), "IA": (12.0, -0.2), "VC": (5760.0, 2.2), "IC": (11.0, 1.9), "VN": (3.0, 1.0)}

DEVICES = {
    "dsmr-reader": Device(
        "dsmr/{bus}/json",
        "dsmr/007/json",
        {"id": 81, "timestamp": "2026-03-02T12:00:00Z", "electricity_currently_delivered": "0.312"}
        | by_phase("phase_voltage_l{}", ["231.4", "229.0", "233.1"], "123")
        | by_phase("phase_currently_delivered_l{}", ["0.312", "1.250", "0.000"], "123")
        | by_phase("phase_currently_returned_l{}", ["0.000", "0.000", "1.250"], "123"),
        {
            ("007", "a"): {"vm_v": 231.4, "p_w": 312},
            ("007", "b"): {"vm_v": 229, "p_w": 1250},
            ("007", "c"): {"vm_v": 233.1, "p_w": -1250},
        },
    ),
    "tasmota": Device(
        "tele/{bus}/SENSOR",
        "tele/shed/SENSOR",
        {
            "Time": "2026-03-02T13:00:00",
            "ENERGY": {"Power": [410, 0, 95], "ReactivePower": [205, 0, 64], "Factor": [0.89, 0, 0.83]}
            | {"Total": 81.2, "Voltage": [230, 232, 229], "Current": [2.0, 0, 0.5]},
        },
        {
            ("shed", "a"): {"vm_v": 230, "im_a": 2, "p_w": 410},
            ("shed", "b"): {"vm_v": 232, "im_a": 0, "p_w": 0},
            ("shed", "c"): {"vm_v": 229, "im_a": 0.5, "p_w": 95},
        },
    ),
    "shelly-pro-3em": Device(
        "{bus}/status/em:0",
        "barn/status/em:0",
        {"id": 0, "n_current": None, "total_act_power": 470.2}
        | by_phase("{}_voltage", [236.0, 235.5, 234.9], "abc")
        | by_phase("{}_current", [4.1, 2.2, 0.1], "abc")
        | by_phase("{}_act_power", [960.1, -500.4, 10.5], "abc")
        | by_phase("{}_aprt_power", [967.6, 518.1, 23.5], "abc")
        | by_phase("{}_pf", [0.99, -0.97, 0.45], "abc"),
        {
            ("barn", "a"): {"vm_v": 236, "im_a": 4.1, "p_w": 960.1},
            ("barn", "b"): {"vm_v": 235.5, "im_a": 2.2, "p_w": -500.4},
            ("barn", "c"): {"vm_v": 234.9, "im_a": 0.1, "p_w": 10.5},
        },
    ),
    "amsreader": Device(
        "ams/{bus}",
        "ams/cabin",
        {
            "t": NOON_S,
            "data": {"P": 4500, "Q": 0, "PO": 0, "QO": 600, "I1": 9.1, "U1": 231.0, "U2": 232.0, "U3": 236.0},
            "realtime": {"t": 10},
        },
        {("cabin", None): {"vm_v": 233, "p_w": 1500, "q_var": -200}},
    ),
    "villas-sogno": Device(
        "sogno/#",
        "sogno/site/1",
        {
            "device": "unit-1",
            "timestamp": "2026-03-02T12:00:00.000000+00:00",
            "readings": [{"component": "K1", "measurand": what, "phase": "B", "data": SOGNO[what]} for what in SOGNO]
            + [{"component": "K2", "measurand": "voltmagnitude", "phase": "A", "data": 228}],
        },
        {
            ("K1", "b"): {"vm_v": 231, "va_rad": -2.1, "im_a": 4, "ia_rad": -2.3, "p_w": 905, "q_var": 184},
            ("K2", "a"): {"vm_v": 228},
        },
    ),
    "villas-pmu": Device(
        "pmu/+",
        "pmu/1",
        {
            "device": "unit-2",
            "timestamp": "2026-03-02T12:00:00.000000+00:00",
            "readings": [
                {"channel": f"MV-3-{name}", "magnitude": magnitude, "phase": angle, "frequency": 50.0, "rocof": 0.0}
                for name, (magnitude, angle) in PHASORS.items()
            ],
        },
        {
            ("MV-3", "a"): {"vm_v": 5770, "va_rad": 0.1, "im_a": 12, "ia_rad": -0.2},
            ("MV-3", "c"): {"vm_v": 5760, "va_rad": 2.2, "im_a": 11, "ia_rad": 1.9},
        },
    ),
}
