"""Devices' own JSON, through a mapping."""

import json
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.ingest.mapping import checked_mapping
from monitor.ingest.messages.mapped import decode_mapped
from monitor.ingest.messages.profiles import PROFILES, amended
from monitor.ingest.timestamps.parsing import parse_time
from monitor.ingest.validation import Checker
from tests.support.devices import DEVICES, measured


def decoded(profile, keys, payload):
    checker = Checker()
    mapping = checked_mapping(checker, (), amended(profile, tomllib.loads(keys)))
    checker.raise_problems()
    payload = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    return decode_mapped(payload, mapping, None if mapping.bus else "7", lambda stamp, _: parse_time(stamp or 1))


def sum_squares(**fields):
    return {"ENERGY": fields}


ONE_PHASE = {"phase_voltage_l1": "230.1", "phase_voltage_l2": None, "phase_currently_delivered_l1": "0.5"}
ONE_PHASE |= {"phase_currently_returned_l1": "0.0"}
LOAD = sum_squares(Voltage=200, Current=5, Factor=0.8, Power=790)
AMS_PHASES = 'p_w = { path = "data.P{phase}", minus = "data.PO{phase}" }\nq_var = false'


@pytest.mark.parametrize(
    ("profile", "keys", "payload", "wanted"),
    [
        (None, 'p_kw = { path = "a.0.p", scale = -2 }', {"a": [{"p": "1.5"}]}, {None: {"p_w": -3000}}),
        (None, 'vm_v = "u"\nq_var = "q"', b'{"u": "231.4", "q": nan}', {None: {"vm_v": 231.4}}),
        (None, 'vm_v = "u"\np_w = { path = "i", minus = "o" }', {"u": 230, "i": 5}, {None: {"vm_v": 230}}),
        ("dsmr-reader", "", ONE_PHASE, {None: {"vm_v": 230.1, "p_w": 500}}),
        ("dsmr-reader", 'phase.value = "C"', ONE_PHASE, {"c": {"vm_v": 230.1, "p_w": 500}}),
        ("tasmota", "", LOAD, {None: {"vm_v": 200, "im_a": 5, "p_w": 790}}),
        ("tasmota", "p_w = false", LOAD, {None: {"vm_v": 200, "im_a": 5, "p_w": 800}}),
        ("tasmota", "lagging = true", LOAD, {None: {"vm_v": 200, "im_a": 5, "p_w": 790, "q_var": 600}}),
        ("tasmota", 'p_w = "ENERGY.Power.1"', sum_squares(Voltage=230, Power=[1, 2]), {None: {"vm_v": 230, "p_w": 2}}),
        ("amsreader", "", {"data": {"U1": 230, "U2": 0, "U3": 0, "P": 0, "PO": 90}}, {None: {"vm_v": 230, "p_w": -90}}),
        (
            "amsreader",
            AMS_PHASES,
            {"data": {"U1": 230, "U2": 231, "P1": 5, "PO1": 0, "P2": 0, "PO2": 7}},
            {"a": {"vm_v": 230, "p_w": 5}, "b": {"vm_v": 231, "p_w": -7}},
        ),
    ],
)
def test_a_mapping_gives_the_right_values(profile, keys, payload, wanted):
    readings, rejections = decoded(profile, keys, payload)
    assert ({reading.channel.phase: measured(reading.values) for reading in readings}, rejections) == (wanted, [])


@pytest.mark.parametrize(
    ("profile", "payload", "reason"),
    [
        ("tasmota", sum_squares(Voltage=230, Power=[1, 2]), "wrong_shape"),
        ("tasmota", sum_squares(Voltage=230, Power=[1, 2, 3]), "wrong_shape"),
        ("tasmota", sum_squares(Voltage=-1), "bad_value"),
        ("tasmota", sum_squares(Voltage="high"), "bad_value"),
        ("tasmota", LOAD | {"Time": "noon"}, "bad_time"),
        ("tasmota", {"DS18B20": {"Temperature": 20}}, "no_values"),
        ("tasmota", b'{"a":' * 30 + b"1" + b"}" * 30, "too_deep"),
        ("amsreader", {"data": {"P": 900}}, "no_values"),
        ("villas-sogno", {"readings": 5}, "wrong_shape"),
        ("villas-sogno", {"readings": [{}] * 20_001}, "too_large"),
        ("villas-sogno", {"readings": [{"measurand": "voltmagnitude", "data": 230}]}, "bad_channel"),
        ("villas-pmu", {"readings": [{"channel": "U1", "magnitude": 230}]}, "no_values"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_one_rejection(profile, payload, reason):
    readings, (rejection,) = decoded(profile, "", payload)
    assert (readings, rejection.reason) == ([], reason)


def test_entries_with_stamps_of_their_own_stay_apart():
    keys = 'entries = "log"\ntime = "t"\nbus = "id"\nvm_v = "u"'
    readings, _ = decoded(None, keys, {"id": 7, "log": [{"t": 60, "u": 230}, {"t": 120, "u": 231}]})
    assert [(one.time_ns // 10**9, one.channel.bus, one.values[0]) for one in readings] == [
        (60, "7", 230),
        (120, "7", 231),
    ]


def spoiled(data, value):
    """The value with one part, at any depth, replaced by junk."""
    if not isinstance(value, dict | list) or not data.draw(st.integers(0, 5)):
        return data.draw(st.sampled_from([None, True, "", "x", 10**400, 1e308, -1e308, [], {}, [[1]] * 3, [1, 2, 3]]))
    copy, place = (
        value.copy(),
        data.draw(st.sampled_from(list(value if isinstance(value, dict) else range(len(value))))),
    )
    copy[place] = spoiled(data, value[place])
    return copy


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.sampled_from(PROFILES), st.data())
def test_a_spoiled_message_raises_nothing_and_is_accounted_for(profile, data):
    readings, rejections = decoded(profile, "", spoiled(data, DEVICES[profile].payload))
    assert readings or rejections
    assert all(abs(value) <= 1e12 for reading in readings for value in measured(reading.values).values())
