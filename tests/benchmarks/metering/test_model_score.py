"""The judge of models, on models whose faults are known."""

from dataclasses import replace

import pytest

from benchmarks.metering.model_score import model_score
from monitor.core.model import Bus, Line, Model
from simulators import Feeder, ends

# The home u has no meter, so the lines on both sides of its junction k are one branch.
OHMS = {("sub", "j"): 1, ("j", "a"): 2, ("j", "k"): 1, ("k", "u"): 9, ("k", "b"): 2, ("b", "c"): 4}
FEEDER = Feeder(
    buses=("sub", "j", "k", *"abcu"),
    nominal_v=230,
    lines={ends(*line): ohms + 1j for line, ohms in OHMS.items()},
    peak_va=dict.fromkeys("abcu", 1),
    three_phase=True,
    phases={"a": "a", "b": "b", "c": "b", "u": "c"},
)
RIGHT = [("sub", "x", 1), ("x", "a", 2), ("x", "b", 3), ("b", "c", 4)]


def scored(lines, *, head=True, phases="abb", doubtful=(), feeder=FEEDER):
    letters = dict(zip("abc", phases, strict=False))
    buses = tuple(Bus(name, phase=letters.get(name)) for name in {bus for line in lines for bus in line[:2]})
    stated = tuple(Line(near, far, r_ohm, r_std_ohm=0.1, certain=far not in doubtful) for near, far, r_ohm in lines)
    model = Model(grid="", time=None, status="partial", method="", snapshots=0, root="sub", buses=buses, lines=stated)
    return model_score(model, feeder, {*"abc", *["sub"] * head})


def test_lines_in_series_are_held_against_their_sum_and_what_is_not_stated_is_not_counted():
    score = scored(RIGHT, doubtful="c")
    assert (score.branches, score.found, score.found_certain, score.certain, score.wrong) == (4, 4, 3, 3, ())
    assert score.deviations == (0, 0, 0, 0)
    split = scored([("sub", "x", 1), ("x", "a", 2.3), ("x", "y", 2), ("y", "b", 1.2), ("b", "c", 4), ("y", "z", 5)])
    assert (split.found, split.certain, split.wrong, split.covered) == (4, 5, (), 3)
    assert sorted(split.deviations) == pytest.approx([0, 0, 2**0.5, 3])


def test_a_certain_line_is_wrong_if_other_homes_lie_behind_it_or_it_closes_a_loop():
    lines = [("sub", "x", 1), ("x", "a", 2), ("a", "c", 4), ("x", "b", 3)]
    total = scored(lines) + scored(lines, doubtful="a")
    assert (total.feeders, total.found, total.certain, total.wrong) == (2, 4, 7, ("x-a", "x-b", "x-b"))
    assert scored([*RIGHT, ("a", "b", 1)]).wrong == ("a-b",)


def test_with_no_head_meter_the_first_line_is_right_but_its_ohms_are_not_judged():
    score = scored([("sub", "x", 7), *RIGHT[1:]], head=False)
    assert (score.branches, score.found, score.certain, score.wrong, score.covered) == (3, 3, 4, (), 3)


def test_only_a_head_meter_fixes_the_phases_letters():
    assert [scored(RIGHT, phases="caa", head=head).wrong_phases for head in (True, False)] == [3, 0]
    assert scored(RIGHT, phases="cca", head=False).wrong_phases == 1
    assert scored(RIGHT, phases="a").unstated_phases == 2
    assert scored(RIGHT, feeder=replace(FEEDER, three_phase=False, phases={})).phases == 0


def test_no_model_finds_nothing():
    score = scored([])
    assert (score.branches, score.found, score.certain, score.unstated_phases) == (4, 0, 0, 3)
