import cmath
import math
import re

import pytest

from monitor.core.errors import InputError
from monitor.core.reading import IA, IM, VA, VM
from monitor.ingest.c37118.frames import Command, command_frame
from monitor.ingest.c37118.session import Session
from simulators import Scenario, radial
from simulators.output.concentrator import Concentrator
from tests.support.synchrophasors import dissected

*_, SNAPSHOT = Scenario(radial(3), snapshots=2, period_s=0.02)
PHASORS = [cmath.rect(*row[list(pair)]) for row in SNAPSHOT.values for pair in ((VM, VA), (IM, IA))]
FORMS = [(polar, steps) for polar in (True, False) for steps in (None, (0.5, 0.05))]


def frames(polar, steps):
    concentrator = Concentrator(period_s=0.02, polar=polar, steps=steps, frequency_hz=49.975, time_base=2**24 - 1)
    data = concentrator.data_frame(SNAPSHOT)
    return [concentrator.configuration_frame(), data]


def test_wireshark_reads_what_was_simulated(tmp_path):
    payloads = [frame for form in FORMS for frame in frames(*form)] + [command_frame(order, 1, 0) for order in Command]
    text = dissected(tmp_path, payloads)
    assert text.count("Checksum Status: Good") == len(payloads)
    assert "Malformed" not in text
    assert re.findall(r"Command: ([\w -]+) \(", text) == [
        "data transmission on",
        "send CFG-2 frame",
        "send CFG-3 frame",
    ]
    packets = re.split(r"^Frame \d+:", text, flags=re.MULTILINE)[1:]
    for (_, steps), packet in zip(FORMS, packets[1::2], strict=False):
        found = re.findall(r'Phasor #\d: "([VI])1 *", +([\d.]+)[VA] ∠ *(-?[\d.]+)°', packet)
        for (letter, magnitude, degrees), phasor in zip(found, PHASORS, strict=True):
            step = steps[letter == "I"] if steps else 1e-3  # It prints three decimals.
            value = cmath.rect(float(magnitude), math.radians(float(degrees)))
            assert abs(value - phasor) < step + abs(phasor) * (6e-5 if steps else 1e-5)
        assert packet.count("49.975") == 3
        assert "Mar  2, 2026 00:00:00" in packet
        assert float(re.search(r"Fraction of second: ([\d.]+)", packet)[1]) == pytest.approx(20, abs=1e-3)


@pytest.mark.parametrize(("polar", "steps"), FORMS)
def test_the_parser_reads_what_was_simulated(polar, steps):
    readings = Session(1, {}, print, pytest.fail).feed(b"".join(frames(polar, steps)))
    assert tuple(reading.channel for reading in readings) == SNAPSHOT.channels
    assert abs(readings[0].time_ns - SNAPSHOT.time_ns) <= 30  # Half a count of this time base.
    found = [cmath.rect(*reading.values[start : start + 2]) for reading in readings for start in (VM, IM)]
    for value, phasor, step in zip(found, PHASORS, (steps or (0, 0)) * 3, strict=True):
        assert abs(value - phasor) <= step + abs(phasor) * (5e-5 if steps else 3e-7)


@pytest.mark.parametrize(("buses", "period_s", "cause"), [(3, 0.3, "no period of 0.3 s"), (1000, 1, "allows 65,535")])
def test_what_the_protocol_cannot_carry_is_refused(buses, period_s, cause):
    with pytest.raises(InputError, match=cause):
        Concentrator(period_s=period_s).data_frame(*Scenario(radial(buses), snapshots=1))
