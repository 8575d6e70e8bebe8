import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.service.mqtt.message import take_packets

PINGRESP = b"\xd0\x00"


def publish(topic, size, identifier, retain):
    body = len(topic.encode()).to_bytes(2) + topic.encode() + (identifier.to_bytes(2) if identifier else b"")
    body += b"x" * size
    length, digits = len(body), []
    while length > 127:
        length, digit = divmod(length, 128)
        digits.append(digit + 128)
    return bytes([0x30 + 2 * bool(identifier) + retain, *digits, length]) + body


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.lists(
        st.tuples(st.text(max_size=9), st.sampled_from([0, 5, 125, 20_000]), st.integers(0, 65_535), st.booleans()),
        max_size=5,
    ),
    st.sampled_from([1, 7, 1 << 20]),
)
def test_however_the_stream_is_cut_each_message_comes_once(sent, piece):
    whole, stream, parts = b"".join(publish(*one) + PINGRESP for one in sent), bytearray(), []
    for start in range(0, len(whole), piece):
        stream += whole[start : start + piece]
        parts.append(take_packets(stream))
    got = [(one.topic, one.payload, one.retain) for part in parts for one in part.messages]
    assert got == [(topic, b"x" * size, retain) for topic, size, _, retain in sent]
    acknowledged = b"".join(b"\x40\x02" + one[2].to_bytes(2) for one in sent if one[2])
    assert b"".join(part.acknowledgements for part in parts) == acknowledged
    assert b"".join(part.others for part in parts) == PINGRESP * len(sent)


@pytest.mark.parametrize("stream", [b"\x30\xff\xff\xff\xff\x01", b"\x32\x03\x00\x09t"])
def test_what_is_not_mqtt_is_refused(stream):
    with pytest.raises(ValueError, match="packet"):
        take_packets(bytearray(stream))
