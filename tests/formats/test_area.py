from msgspec.structs import replace

from monitor.core.model import Bus
from monitor.formats.text import model_text
from tests.support.exports import SURE, area_of, with_buses

METERS = {"T10": {"u": "a", "v": "b"}, "T2": {"w": "a"}}


def test_a_small_area_has_its_transformers_and_then_its_tree():
    model = with_buses(area_of(METERS, {"v": replace(SURE, phase_certain=False)}), v={"label": "Mill 7"})
    lines = model_text(replace(model, buses=(*model.buses, Bus("lost")))).splitlines()
    assert lines[2:9] == [
        "4 meters on 2 transformers; 2 on phase a and 1 on phase b",
        "Uncertain: the phase of 1 meter",
        "On no transformer: lost",
        "",
        "Transformer  Phases  r (Ω)           x (Ω)           Meters  Names (? is uncertain)",
        "T2           a       1.000  ± 0.010  0.500  ± 0.010  1       w",
        "T10          ab      1.000  ± 0.010  0.500  ± 0.010  2       v? and u",
    ]
    assert any(line.endswith("phase b, phase in doubt, Mill 7") for line in lines)


def test_without_lines_there_are_no_ohms():
    assert model_text(area_of(METERS, lines=False)).splitlines()[-3:] == [
        "Transformer  Phases  Meters  Names",
        "T2           a       1       w",
        "T10          ab      2       u and v",
    ]


def test_a_large_area_has_a_row_for_each_transformer_and_no_tree():
    model = area_of({f"T{number}": {f"m{number}-{home}": "a" for home in range(20)} for number in range(30)})
    text = model_text(model)
    assert (len(text.splitlines()), text.count("and 12 more"), "junction" in text) == (37, 30, False)
