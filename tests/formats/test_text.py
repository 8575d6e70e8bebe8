from textwrap import dedent

import pytest
from msgspec.structs import replace

from monitor.core.event import Alternative, Event, Evidence
from monitor.core.model import Bus, Line, Model
from monitor.formats.text import event_text, model_text, ohms

EMPTY = Model(grid="north", time=None, status="learning", method="auto", snapshots=1, root="sub", buses=(Bus("sub"),))
EVENT = Event(
    id="1",
    grid="north",
    kind="topology_change",
    state="located",
    time="2026-03-04T02:04:00Z",
    onset="2026-03-04T02:00:00Z",
    summary="Line 6-7 opened.",
)


def test_a_model_shows_all_that_is_known_and_all_that_is_not():
    model = replace(
        EMPTY,
        time="2026-03-09T00:00:00Z",
        status="partial",
        snapshots=10080,
        buses=(Bus("sub"), Bus("j", hidden=True), Bus("a", phase="b"), Bus("b"), Bus("東"), Bus("lost")),
        lines=(
            Line("sub", "j", 0.09221, 0.04702, 0.0002, 0.00031, certain=True),
            Line("j", "a", 1.5, None, 0.25, None),
            Line("j", "b", 0.3, 0.2, certain=True),
            Line("b", "東", 0.4, 0.1, certain=True),
            Line("a", "b", 2.0, 2.0, certain=True),
        ),
        warnings=("Line j-a is a guess.",),
    )
    assert model_text(model) == dedent("""\
        north: partial, 6 buses, 5 lines
        From 10,080 snapshots up to 2026-03-09T00:00:00Z, method auto

        Bus     From  r (Ω)               x (Ω)
        ● sub                                                 root
        ○ j     sub   0.09221  ± 0.00020  0.04702  ± 0.00031  hidden
        ├─● a   j     1.50     ± 0.25     ?                   phase b, uncertain
        │ ↺ b   a     2.000               2.000               closes a loop
        ● b     j     0.3000              0.2000
        ● 東    b     0.4000              0.1000
        ● lost                                                not connected to the root

        Warning: Line j-a is a guess.""")


def test_levels_show_only_where_there_are_several():
    high, low = Bus("sub", level_v=11550.0, shift_deg=0), Bus("a", level_v=231.4, shift_deg=-30)
    model = replace(EMPTY, buses=(high, low), lines=(Line("sub", "a", 0.3, 0.2, certain=True),))
    assert model_text(model).splitlines()[3:] == [
        "Bus    From  Level          r (Ω)   x (Ω)",
        "● sub        11.55 kV                       root",
        "● a    sub   231.4 V ∠-30°  0.3000  0.2000",
    ]
    one_level, none = (replace(model, buses=buses) for buses in ((high, replace(high, id="a")), (Bus("sub"), Bus("a"))))
    assert model_text(one_level) == model_text(none)


def test_mutual_ohms_show_on_the_lines_that_have_them():
    lines = Line("sub", "a", 0.3, 0.2, 0.01, 0.01, True, 0.12345, 0.05), Line("a", "b", 0.5, 0.1, certain=True)
    assert model_text(replace(EMPTY, lines=lines)).splitlines()[3:] == [
        "Bus    From  r (Ω)            x (Ω)            Mutual r  Mutual x",
        "● sub                                                              root",
        "● a    sub   0.300   ± 0.010  0.200   ± 0.010  0.123     0.050",
        "● b    a     0.5000           0.1000",
    ]


def test_a_model_without_lines_gives_its_reason_and_no_table():
    assert model_text(replace(EMPTY, warnings=("Too few snapshots.",))).splitlines() == [
        "north: learning",
        "From 1 snapshot, method auto",
        "",
        "Warning: Too few snapshots.",
    ]


@pytest.mark.parametrize(
    ("value", "std", "expected"),
    [
        (1234.5678, 250.0, ("1235", "± 250")),
        (-1e-7, 0.01, ("0.000", "± 0.010")),
        (0.5, 0.0, ("0.500000000", "± 0.000000001")),
        (0.0, None, ("0.000", "")),
        (0.5, float("inf"), ("0.5000", "")),
        (float("nan"), 0.1, ("?", "")),
    ],
)
def test_odd_numbers_stay_readable(value, std, expected):
    assert ohms(value, std) == expected


def test_an_event_is_a_sentence_with_its_times():
    assert event_text(EVENT) == "2026-03-04T02:04:00Z  located   Line 6-7 opened. (since 2026-03-04T02:00:00Z)"
    assert event_text(replace(EVENT, onset=EVENT.time)).endswith("opened.")


@pytest.mark.parametrize(("power", "odds"), [(0, "1"), (0.4, "2.5"), (3.5, "3,200"), (300, "over 1,000,000")])
def test_a_located_event_gives_its_odds(power, odds):
    event = replace(EVENT, evidence=Evidence(power, ()))
    assert f"opened. Odds {odds} to 1. (since" in event_text(event)
    assert "Odds" not in event_text(replace(event, state="resolved"))


def test_the_first_alternatives_have_a_line_each():
    others = tuple(Alternative("topology_change", (), (), (), (), f"Line\n{k}.") for k in range(5))
    lines = event_text(replace(EVENT, evidence=Evidence(0.1, others))).splitlines()
    assert [line.strip() for line in lines[1:]] == [r"or: Line\n0.", r"or: Line\n1.", r"or: Line\n2.", "or 2 more"]


def test_names_stay_text():
    name, shown = "[red]\x1b[2J\n\x9b\u202e", r"[red]\x1b[2J\n\x9b\u202e"
    model = replace(EMPTY, grid=name, root=name, buses=(Bus(name),), lines=(Line(name, "a"),), warnings=(name,))
    text = model_text(model)
    assert text.count(shown) == 4
    assert text.replace("\n", "").isprintable()
    assert shown in event_text(replace(EVENT, summary=name))
