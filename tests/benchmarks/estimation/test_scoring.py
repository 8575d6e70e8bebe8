"""The calibration benchmark's judge, on models whose faults are known."""

import pytest

from benchmarks.estimation.scoring import score
from monitor.core.model import Bus, Line, Model
from simulators import Feeder, Scenario, SmartMeters, ends

OHMS = {ends("sub", "j"): 1 + 1j, ends("j", "a"): 2 + 1j, ends("j", "b"): 3 + 1j, ends("b", "c"): 4 + 1j}
FEEDER = Feeder(buses=("sub", "j", "a", "b", "c"), nominal_v=230, lines=OHMS, peak_va=dict.fromkeys("abc", 1))


def scored(*lines):
    buses = tuple(Bus(name, hidden=name == "x") for name in sorted({bus for line in lines for bus in line[:2]}))
    stated = tuple(Line(near, far, r_ohm, 1, 0.1, 0.1, certain=True) for near, far, r_ohm in lines)
    model = Model(
        grid="", time=None, status="identified", method="", snapshots=0, root="sub", buses=buses, lines=stated
    )
    return score(model, Scenario(FEEDER, devices=SmartMeters()))


def test_a_junction_s_name_does_not_matter_and_an_error_counts_in_deviations():
    result = scored(("sub", "x", 1), ("x", "a", 2.3), ("x", "b", 3), ("b", "c", 4))
    assert (result.true, result.found, result.certain_right, result.identified_wrong) == (4, 4, 4, 0)
    assert (result.covered, len(result.deviations), max(result.deviations)) == (7, 8, pytest.approx(3))


def test_a_line_between_meters_is_wrong_if_its_ends_are_whatever_lies_behind_it():
    result = scored(("sub", "a", 1), ("a", "b", 3), ("b", "c", 4))
    assert (result.found, result.certain_right, result.certain, result.identified_wrong) == (1, 1, 3, 1)


def test_a_line_at_a_junction_is_wrong_if_other_meters_lie_behind_it():
    result = scored(("sub", "x", 1), ("x", "a", 2), ("a", "c", 4), ("x", "b", 3))
    total = result + result
    assert (total.feeders, total.found, total.certain_right, total.certain) == (2, 2, 2, 8)
