import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.core.reading import Channel
from monitor.core.topics import decode_level, encode_level, reading_topic
from monitor.ingest.fields import UNITS
from monitor.ingest.messages.native import MAX_DEPTH, MAX_MESSAGE_BYTES, MAX_READINGS, decode
from monitor.ingest.rejection import REASONS

NOON_NS = 1_772_452_800_000_000_000
quick = settings(derandomize=True, database=None, deadline=None, max_examples=150)


def only(payload, bus="7"):
    [reading], rejections = decode(payload if isinstance(payload, bytes) else json.dumps(payload).encode(), bus)
    assert rejections == []
    return reading


@pytest.mark.parametrize(
    "fields",
    [
        {"vm_v": 230, "va_deg": 90, "im_a": 5, "ia_deg": -180, "p_w": -1000, "q_var": 2000},
        {"vm_kv": 0.23, "va_rad": math.pi / 2, "im_ka": 0.005, "ia_rad": -math.pi, "p_kw": -1, "q_kvar": 2},
        {"vm_v": "230", "va_deg": " 90.0", "im_a": "5e0", "ia_deg": "-180", "p_mw": "-0.001", "q_mvar": 0.002},
    ],
)
def test_every_unit_gives_the_same_values(fields):
    assert only({"time": 1, **fields}).values == pytest.approx((230, math.pi / 2, 5, -math.pi, -1000, 2000))


@pytest.mark.parametrize(
    ("time", "after_noon_ns"),
    [
        ("2026-03-02T12:00:00Z", 0),
        ("2026-03-02 12:00:00", 0),
        ("2026-03-02T13:30:00.25+01:30", 250_000_000),
        ("2026-03-02t12:00:00.008333329z", 8_333_329),
        (1_772_452_800, 0),
        (1_772_452_800.02, 20_000_000),
        (1_772_452_800_020, 20_000_000),
        (1_772_452_800_000_020, 20_000),
        (1_772_452_800_008_333_329, 8_333_329),
        ("1772452800008333329", 8_333_329),
    ],
)
def test_time_forms_are_exact(time, after_noon_ns):
    assert only({"time": time, "vm_v": 230}).time_ns == NOON_NS + after_noon_ns


@pytest.mark.parametrize("word", [b"nan", b"NaN", b"-nan", b"null", b'""', b'"nan"', b'"unavailable"'])
def test_a_missing_value_leaves_the_rest(word):
    reading = only(b'{"time": 1, "bus": "nan \\" inf", "vm_v": 230, "q_var": %s}' % word, None)
    np.testing.assert_equal(reading.values, [230, *[math.nan] * 5])
    assert reading.channel.bus == 'nan " inf'


def test_channels():
    assert only({"time": 1, "p_w": 1, "phase": "B", "to": 8}).channel == Channel("7", "b", "8")
    assert only({"time": 1, "p_w": 1, "phase": "", "to": None, "bus": "007"}, None).channel == Channel("007")


@pytest.mark.parametrize(
    ("entry", "reason"),
    [
        ("7", "wrong_shape"),
        ("[]", "wrong_shape"),
        ('{"time": 1, "voltage": 230}', "no_values"),
        ('{"time": 1, "vm_v": nan}', "no_values"),
        *((f'{{"time": {time}, "vm_v": 1}}', "bad_time") for time in ("null", "true", "-1", "1e300", '"noon"', "[1]")),
        *(
            (f'{{"time": 1, "p_w": 1, "vm_v": {value}}}', "bad_value")
            for value in ("-1", "1e300", "1e999", "inf", "-Infinity", "true", "[1]", '"2,5"', '"1_0"', "9" * 400)
        ),
        *(
            (f'{{"time": 1, "vm_v": 1, {label}}}', "bad_channel")
            for label in ('"phase": "d"', '"phase": []', '"to": "7"', '"bus": "8"', f'"to": "{"x" * 201}"')
        ),
        (f'{{"time": 1, "vm_v": 1, "x": {"[" * MAX_DEPTH}{"]" * MAX_DEPTH}}}', "too_deep"),
    ],
    ids=lambda value: value[:50],
)
def test_a_bad_reading_leaves_the_others(entry, reason):
    readings, rejections = decode(f'[{{"time": 1, "vm_v": 1}}, {entry}, {{"time": 2, "vm_v": 2}}]'.encode(), "7")
    assert [reading.values[0] for reading in readings] == [1, 2]
    assert [rejection.reason for rejection in rejections] == [reason]


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"", "not_json"),
        (b"online\n", "not_json"),
        (b'{"bus": "\xff"}', "not_json"),
        (b'"' + b'\\"' * 200_000, "not_json"),
        (b"[" * 500_000, "too_deep"),
        (b" " * (MAX_MESSAGE_BYTES + 1), "too_large"),
        (json.dumps([0] * (MAX_READINGS + 1)).encode(), "too_large"),
        (b'{"time": 1, "vm_v": 1}', "bad_channel"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_message_is_one_short_rejection(payload, reason):
    readings, [rejection] = decode(payload, None)
    assert (readings, rejection.reason) == ([], reason)
    assert len(rejection.detail) < 200
    assert rejection.detail.isprintable()


anything = st.recursive(st.none() | st.booleans() | st.integers() | st.floats() | st.text(), st.lists, max_leaves=3)
entries = st.dictionaries(st.sampled_from(["time", "bus", "phase", "to", *UNITS]), anything, max_size=3)


@quick
@given(st.binary() | entries.map(lambda entry: json.dumps({"time": 1, "vm_v": 1} | entry).encode()))
def test_nothing_raises_and_nothing_absurd_passes(payload):
    readings, rejections = decode(payload, "7")
    assert all(rejection.reason in REASONS for rejection in rejections)
    assert not any(abs(value) > 1e12 for reading in readings for value in reading.values[:6])
    assert not any(abs(value) > 1e15 for reading in readings for value in reading.values)


@quick
@given(st.text())
def test_any_name_survives_a_topic(name):
    assert decode_level(reading_topic("a/b", name).split("/")[3]) == name
    assert not set(encode_level(name)) & set("/+#\0")
