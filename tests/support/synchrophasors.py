"""C37.118.2 frames built field by field, and Wireshark's reading of any."""

import struct
import subprocess
from binascii import crc_hqx

from tests.support.servers import installed

SECOND = 1_772_409_600


def frame(kind, body, fraction=0):
    content = struct.pack(">BBHHII", 0xAA, kind << 4 | 1, len(body) + 16, 7, SECOND, fraction) + body
    return content + crc_hqx(content, 0xFFFF).to_bytes(2)


def description(names=("VA", "IA"), form=1, scale=100_000):
    """One 60 Hz station with an analog value and a digital word, and a time base of 1,000 under a flag."""
    body = struct.pack(">IH16s5H", 1 << 24 | 1000, 1, b"Sub 1\0junk", 7, form, len(names), 1, 1)
    body += b"".join(name.encode().ljust(16) for name in (*names, *["other"] * 17))
    body += b"".join(((name[0] == "I") << 24 | scale).to_bytes(4) for name in names)
    return body + struct.pack(">8xHHh", 0, 0, 50)


def data(status=0, fraction=0, pairs=((40_000, 5000), (10, -5000))):
    phasors = b"".join(struct.pack(">Hh", *pair) for pair in pairs)
    return frame(0, status.to_bytes(2) + phasors + struct.pack(">h6x", -25), fraction)


def counted(*names):
    return b"".join(bytes([len(name.encode())]) + name.encode() for name in names)


DESCRIPTION_3 = b"".join(
    [
        struct.pack(">IH", 1000, 1),
        counted("Umspannwerk Süd-Ost"),
        struct.pack(">H16x4H", 7, 1, 2, 1, 1),
        counted("VA", "IA", *["x"] * 17),
        struct.pack(">2xBxff2xBxff", 4, 0.5, 0.25, 12, 2, 0),
        struct.pack(">ff4x3fcIIHHh", 1, 0, 50, 7, 60, b"P", 40_000, 20_000, 0, 0, 50),
    ]
)


def pcap(payloads):
    """A capture file of raw IPv4, with the payloads as one TCP stream from port 4712."""
    content, sequence = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 0xFFFF, 101), 1
    for payload in payloads:
        packet = struct.pack(">BxH4xBB2x", 0x45, 40 + len(payload), 64, 6) + bytes([127, 0, 0, 1]) * 2
        packet += struct.pack(">HHIIBBH4x", 4712, 50_000, sequence, 1, 0x50, 0x18, 0xFFFF) + payload
        content += struct.pack("<4I", 0, 0, len(packet), len(packet)) + packet
        sequence += len(payload)
    return content


def dissected(tmp_path, payloads):
    (tmp_path / "frames.pcap").write_bytes(pcap(payloads))
    arguments = [installed("tshark"), "-n", "-r", tmp_path / "frames.pcap", "-O", "synphasor"]
    return subprocess.run(arguments, capture_output=True, check=True, encoding="utf-8").stdout
