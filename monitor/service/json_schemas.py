"""JSON Schemas of what goes over MQTT, made from the definitions that read and write it.

`python -m monitor.service.json_schemas FOLDER` writes them. None forbids other fields, which a later release may add.
"""

import json
import sys
from pathlib import Path
from typing import Any

import msgspec

from monitor.core.event import Event
from monitor.core.model import Model
from monitor.core.reading import PHASES
from monitor.ingest.fields import MAX_NAME_CHARACTERS, UNITS
from monitor.service.model_parts import ModelIndex, ModelPart
from monitor.service.outputs import GridStatus, Presence

Schema = dict[str, Any]

DIALECT = "https://json-schema.org/draft/2020-12/schema"
OUTPUTS: dict[str, type[msgspec.Struct]] = {
    "model": Model,
    "model-index": ModelIndex,
    "model-part": ModelPart,
    "event": Event,
    "status": GridStatus,
    "instance": Presence,
}
OPTIONAL = {("Event", "stored")}
"""The fields that are left out of the JSON while they are unset."""
KINDS_GROW = (
    "The kinds of this release. The list grows under `schema` 1: a later release may add kinds, so a consumer should "
    "accept one that it does not know, and show its `summary`."
)


def schemas() -> dict[str, Schema]:
    """Each by the name of its file, without the extension."""
    bodies = {"reading": _reading()} | {name: _output(struct) for name, struct in OUTPUTS.items()}
    return {name: {"$schema": DIALECT} | body | {"title": f"gridmon {name}"} for name, body in bodies.items()}


def _output(struct: type[msgspec.Struct]) -> Schema:
    _, parts = msgspec.json.schema_components([struct])
    for part in parts.values():
        # msgspec describes what it would decode. What it encodes has every field, those with a default too.
        part["required"] = [name for name in part["properties"] if (part["title"], name) not in OPTIONAL]
        for name, field in part["properties"].items():
            default = field.pop("default", None)
            if name == "schema":
                field["const"] = default
            if name == "kind" and part["title"] in ("Event", "Alternative"):
                field["description"] = KINDS_GROW
    whole: Schema = parts.pop(struct.__name__)
    return whole | ({"$defs": parts} if parts else {})


def _reading() -> Schema:
    """The plain form, for those who write a device's messages. The reader also forgives numbers sent as text."""
    name = {"type": ["string", "integer"], "minLength": 1, "maxLength": MAX_NAME_CHARACTERS}
    values = {
        field: {"type": ["number", "null"], "minimum": unit.low / unit.scale, "maximum": unit.high / unit.scale}
        for field, unit in UNITS.items()
    }
    return {
        "description": "One device at one instant. `bus` is needed unless the topic names it.",
        "type": "object",
        "properties": {
            "time": {
                "description": "ISO 8601, or a Unix time in s, ms, µs or ns",
                "type": ["string", "number"],
                "minimum": 0,
            },
            "bus": name,
            "phase": {"enum": [*PHASES, None]},
            "to": {"anyOf": [name, {"type": "null"}]},
            **values,
        },
        "required": ["time"],
        "anyOf": [{"required": [field], "properties": {field: {"type": "number"}}} for field in values],
    }


def write(folder: Path) -> None:
    for name, schema in schemas().items():
        (folder / f"{name}.json").write_text(json.dumps(schema, indent=2, ensure_ascii=False) + "\n", "utf-8")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
