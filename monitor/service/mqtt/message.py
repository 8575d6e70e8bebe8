"""A message from the broker, and how it is cut from the stream of MQTT 3.1.1 packets."""

import time
from typing import NamedTuple

from msgspec import Struct

PUBLISH = 0x30
PUBACK = b"\x40\x02"
"""An acknowledgement, but for the packet identifier that follows."""
MOST_LENGTH_BITS = 28


class Message(Struct, array_like=True, gc=False):
    """The journal stores these fields in this order."""

    topic: str
    payload: bytes
    retain: bool = False
    timestamp: float = 0.0
    """Of its arrival, on the monotonic clock."""
    position: int = 0
    """Given by the journal. It rises from one message to the next, across restarts too."""
    arrival_ns: int = 0
    """On the wall clock. It stands in for a stamp that the device does not send, in a replay too."""


class Packets(NamedTuple):
    """A stretch of the stream: its messages, their acknowledgements, and all other packets as they came."""

    messages: list[Message]
    acknowledgements: bytes
    others: bytes


def take_packets(stream: bytearray) -> Packets:
    r"""Remove the whole packets from the front of `stream`. Raises ValueError if it is not MQTT.

    >>> stream = bytearray(b"\x32\x07\x00\x01t\x00\x09hi" b"\xd0\x00" b"\x32\x07\x00")
    >>> (message,), acknowledgements, others = take_packets(stream)
    >>> message.topic, message.payload, acknowledgements.hex(), others.hex(), len(stream)
    ('t', b'hi', '40020009', 'd000', 3)
    """
    acknowledgements: list[bytes] = []
    messages, others = [], []
    start, size, now_s, now_ns = 0, len(stream), time.monotonic(), time.time_ns()
    while start + 1 < size:
        header, byte = stream[start], stream[start + 1]
        body, length, bits = start + 2, byte & 0x7F, 7
        while byte & 0x80 and body < size:
            if bits == MOST_LENGTH_BITS:
                raise ValueError("a packet's length has more than four bytes")
            byte = stream[body]
            body, length, bits = body + 1, length | (byte & 0x7F) << bits, bits + 7
        end = body + length
        if byte & 0x80 or end > size:
            break
        if header & 0xF4 == PUBLISH:  # With QoS 0 or 1, which is all that our subscriptions allow.
            topic_end = body + 2 + int.from_bytes(stream[body : body + 2])
            payload = topic_end + (header & 2)
            if payload > end:
                raise ValueError("a topic is longer than its packet")
            if header & 2:
                acknowledgements += PUBACK, bytes(stream[topic_end:payload])
            topic = stream[body + 2 : topic_end].decode(errors="replace")
            messages.append(Message(topic, bytes(stream[payload:end]), bool(header & 1), now_s, 0, now_ns))
        else:
            others.append(stream[start:end])
        start = end
    del stream[:start]
    return Packets(messages, b"".join(acknowledgements), b"".join(others))
