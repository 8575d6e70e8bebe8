"""Frames are built field by field, so that neither the parser nor the simulator vouches for itself."""

import math
import re
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.core.errors import InputError
from monitor.core.reading import Channel
from monitor.ingest.c37118.frames import Command
from monitor.ingest.c37118.naming import checked_names
from monitor.ingest.c37118.session import Session
from tests.support.synchrophasors import DESCRIPTION_3, SECOND, data, description, dissected, frame

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)


def started(body=None, names=None, kind=3):
    said = []
    session = Session(7, names or {}, said.append, lambda _, text: said.append(text))
    session.feed(frame(kind, body or description()))
    assert session.commands == [Command.SEND_CONFIGURATION_2, Command.START]
    session.commands.clear()
    return session, said


@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize(
    ("form", "block", "voltage"),
    [
        (0b0000, struct.pack(">hhh6x", -300, 400, -25), (250, math.atan2(4, -3))),
        (0b0001, struct.pack(">Hhh6x", 40_000, -5000, -25), (20_000, -0.5)),
        (0b1010, struct.pack(">fff8x", -300, 400, 59.975), (500, math.atan2(4, -3))),
        (0b0111, struct.pack(">ffh8x", 230, 0.5, -25), (230, 0.5)),
    ],
)
def test_each_format(kind, form, block, voltage):
    session, said = started(description(["VA"], form, scale=50_000), kind=kind)
    (reading,) = session.feed(frame(0, bytes(2) + block, fraction=0x10 << 24 | 20))
    assert reading[:2] == (SECOND * 10**9 + 20_000_000, Channel("Sub 1", "a"))
    assert reading.values[:2] == pytest.approx(voltage)
    assert said == ["using 1 of 1 phasors, a frame every 0.02 s, the first at 59.975 Hz"]


@pytest.mark.parametrize(
    ("spoiled", "cause"),
    [
        (data(0x4000), "error"),
        (data(0xC000), "error"),
        (data(0x8000), "test mode"),
        (data(0x2000), "synchronisation"),
        (data(0x1000), "arrival"),
        (data(fraction=0xF << 24), "clock"),
        (data(fraction=1000), "TIME_BASE"),
        (data()[:-1] + b"?", "checksum"),
    ],
)
def test_spoiled_data_are_dropped_with_their_cause(spoiled, cause):
    session, said = started()
    assert len(session.feed(spoiled + data(0x0801))) == 1  # A trigger spoils nothing.
    assert any(cause in line for line in said)


def test_an_absent_phasor_leaves_the_other():
    (reading,) = started()[0].feed(data(pairs=((0x8000, 0), (0x8000, -0x8000))))
    assert reading.values[:4] == pytest.approx((0x8000, 0, math.nan, math.nan), nan_ok=True)


@pytest.mark.parametrize(("before", "after"), [(0, 0x0400), (0x0400, 0)])
def test_either_edge_of_the_change_bit_holds_the_data_for_the_new_configuration(before, after):
    session, _ = started()
    assert len(session.feed(data(before) + data(after) + data(after))) == 1
    assert session.commands == [Command.SEND_CONFIGURATION_2]
    assert [reading.values[0] for reading in session.feed(frame(3, description(scale=200_000)))] == [80_000] * 2


def test_frames_of_another_size_have_the_configuration_read_again_once():
    session, said = started()
    short = data(pairs=[(1, 1)])
    assert len(session.feed(data() + short + frame(3, description()) + short + short)) == 1
    assert session.commands == [Command.SEND_CONFIGURATION_2]
    assert "calls for 18; dropped" in said[-1]


def test_capabilities_do_not_replace_the_configuration():
    (reading,) = started()[0].feed(frame(2, description(scale=1)) + data())
    assert reading.values[0] == pytest.approx(40_000)


@pytest.mark.parametrize(
    ("phasors", "names", "channels", "remark"),
    [
        (["V1PM", "I+ to 7"], {}, [("Sub 1", None, None), ("Sub 1", None, "7")], "using 2 of 2"),
        (["UL2", "I_b"], {"Sub 1": "007"}, [("007", "b", None)], "using 2 of 2"),
        (["V1", "VCN"], {}, [("Sub 1", "c", None)], "the phases are used"),
        (["VA", "VAN"], {}, [], "the same place"),
        (["V1", "V3"], {}, [], "may be a phase"),
        (["VAB", "V2"], {}, [], "not like"),
        (["VA", "IA"], {"Sub 1/VA": "IA", "Sub 1/IA": ""}, [], "it is a voltage"),
        (["VA", "IA"], {"Sub 1": "", "Sub 1/IA": "IC at x y to z"}, [("x y", "c", "z")], "using 1 of 2"),
        (["VA", "IA"], {"Sub 2": "x"}, [("Sub 1", "a", None)], "not in the stream"),
    ],
)
def test_names_give_places(phasors, names, channels, remark):
    session, said = started(description(phasors), names)
    assert [reading.channel for reading in session.feed(data())] == channels
    assert remark in said[0]


@pytest.mark.parametrize(("indices", "count"), [([0], 1), ([1, 0xFFFF], 1), ([1, 2, 0xFFFF], 1), ([1, 3, 0xFFFF], 0)])
def test_frame_3_in_parts(indices, count):
    size = len(DESCRIPTION_3) // len(indices) + 1
    parts = [index.to_bytes(2) + DESCRIPTION_3[size * number :][:size] for number, index in enumerate(indices)]
    session = Session(7, {}, print, print, cfg3=True)
    readings = session.feed(b"".join(frame(5, part) for part in parts) + frame(3, description()) + data())
    assert session.commands == [Command.SEND_CONFIGURATION_3] + [Command.START] * count
    assert [(reading.channel.bus, *reading.values[:4]) for reading in readings] == [
        ("Umspannwerk Süd-Ost", 20_000, 0.25, 20, -0.5)
    ] * count


@seeded
@given(st.lists(st.tuples(st.integers(0, len(DESCRIPTION_3) - 1), st.integers(0, 255)), max_size=3))
def test_a_damaged_frame_3_raises_nothing_and_gives_no_infinity(edits):
    body, said = bytearray(DESCRIPTION_3), []
    for place, byte in edits:
        body[place] = byte
    session = Session(7, {}, said.append, lambda _, text: said.append(text), cfg3=True)
    readings = session.feed(frame(5, bytes(2) + body) + data())
    assert said
    assert not any(math.isinf(value) for reading in readings for value in reading.values)


def test_a_minus_reverses_a_current():
    (reading,) = started(names={"Sub 1/IA": "-IA"})[0].feed(data())
    assert reading.values[2:4] == pytest.approx((10, math.pi - 0.5))


def test_every_wrong_name_is_listed():
    with pytest.raises(InputError, match=r"f: 'a': must be a text.*\nf: 'b': .*longer"):
        checked_names({"a": 7, "b": "x" * 201, "c": ""}, "f")


@seeded
@given(st.lists(st.binary(max_size=40) | st.integers(0, 33).map(lambda n: data()[:n]), max_size=6), st.integers(1, 99))
def test_garbage_and_cut_frames_cost_no_sound_frame(gaps, piece):
    session, _ = started()
    stream = b"".join(gap + data(fraction=number + 1) for number, gap in enumerate(gaps))
    stream += bytes(1 << 16)  # A cut header may take its size from the next frame.
    pieces = [stream[start : start + piece] for start in range(0, 500, piece)]
    pieces.append(stream[sum(map(len, pieces)) :])
    found = [reading.time_ns // 10**6 % 1000 for part in pieces for reading in session.feed(part)]
    assert [number for number in found if number] == list(range(1, len(gaps) + 1))


@seeded
@given(
    st.lists(st.tuples(st.integers(0, 75), st.integers(0, 255)), max_size=3), st.sampled_from([0, 1, 14, 15]), st.data()
)
def test_damage_under_a_sound_checksum_raises_nothing_and_gives_no_infinity(edits, form, draws):
    body = bytearray(description(form=form))
    for place, byte in edits:
        body[place] = byte
    size = 30 if form > 1 else 16
    block = bytes(2) + draws.draw(st.binary(min_size=size, max_size=size))
    said = []
    session = Session(7, {}, said.append, lambda _, text: said.append(text))
    readings = session.feed(frame(3, bytes(body)) + frame(0, block))
    assert said
    assert not any(math.isinf(value) for reading in readings for value in reading.values)


def test_wireshark_reads_frame_3_as_we_do(tmp_path):
    text = dissected(tmp_path, [frame(5, bytes(2) + DESCRIPTION_3), data()])
    assert "Malformed" not in text
    found = re.findall(r'Phasor #\d: "[VI]A", +([\d.]+)([VA]) ∠ *(-?[\d.]+)°', text)
    assert found == [("20000.000", "V", f"{math.degrees(0.25):.3f}"), ("20.000", "A", f"{math.degrees(-0.5):.3f}")]
    assert "59.975" in text
