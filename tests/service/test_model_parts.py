import json
import zlib

from msgspec.structs import replace

from monitor.core.model import Bus
from monitor.service.model_parts import PAGE_BUSES, encoded, is_area
from monitor.service.outputs import to_json
from tests.service.areas import model_of, town
from tests.service.fakes import FakeTracker
from tests.support.documents import validator


def test_the_parts_add_up_to_the_model_and_fit_their_schemas():
    model = model_of(town())
    model = replace(model, buses=(*model.buses, *(Bus(f"unplaced {number}") for number in range(PAGE_BUSES))))
    index, trunk, transformers = encoded(model)
    parts, whole, index = (
        [json.loads(part) for part in (*trunk, *transformers.values())],
        json.loads(to_json(model)),
        json.loads(index),
    )
    validator("model-index").validate(index)
    for part in parts:
        validator("model-part").validate(part)
        assert {bus["transformer"] for bus in part["buses"]} == {part["transformer"]}
        assert {line["to"] for line in part["lines"]} <= {bus["id"] for bus in part["buses"]}
    for field, key in (("buses", "id"), ("lines", "to")):
        joined = [one for part in parts for one in part[field]]
        assert sorted(joined, key=lambda one: one[key]) == sorted(whole.pop(field), key=lambda one: one[key])
    assert index.pop("trunk") == [zlib.crc32(trunk[0]), zlib.crc32(trunk[1])]
    assert index.pop("transformers") == {name: zlib.crc32(part) for name, part in transformers.items()}
    assert index == whole


def test_only_a_model_with_several_transformers_is_an_area():
    lone = replace(FakeTracker().model, buses=(Bus("supply", hidden=True), Bus("a", transformer="T")))
    assert [is_area(model) for model in (FakeTracker().model, lone, model_of(town()))] == [False, False, True]
