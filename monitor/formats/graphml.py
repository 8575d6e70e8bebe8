"""A model as GraphML, with every field of its buses and lines. What is not known is left out."""

import re
from collections.abc import Mapping
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from msgspec import Struct
from msgspec.structs import asdict

from monitor.core.model import Model
from monitor.core.wording import listed, unused
from monitor.formats.powerflow_case import Export
from monitor.formats.text import printable

_TYPES = {bool: "boolean", str: "string", int: "double", float: "double"}
_NOT_XML = re.compile("[\x00-\x1f\ufffe\uffff]")


def graphml(model: Model) -> Export:
    """An undirected graph. A node's id is its bus's name, and so is its `label` unless the records give one."""
    top = Element("graphml", xmlns="http://graphml.graphdrawing.org/xmlns")
    graph = Element("graph", edgedefault="undirected")
    declared: set[str] = set()

    def describe(element: Element, fields: Mapping[str, object]) -> None:
        for name, value in fields.items():
            if isinstance(value, Struct):
                describe(element, {f"{name}_{part}": inner for part, inner in asdict(value).items()})
                continue
            if value is None or name in ("id", "from_bus", "to_bus"):
                continue
            if name not in declared:
                declared.add(name)
                SubElement(
                    top, "key", {"for": element.tag, "attr.name": name, "attr.type": _TYPES[type(value)]}, id=name
                )
            SubElement(element, "data", key=name).text = _text(value)

    ids = {bus.id: bus.id for bus in model.buses}
    renamed = list(filter(_NOT_XML.search, ids))
    for name in renamed:
        ids[name] = unused(printable(name), set(ids.values()))
    describe(graph, {"grid": model.grid, "time": model.time, "status": model.status, "root": ids[model.root]})
    for bus in model.buses:
        describe(SubElement(graph, "node", id=ids[bus.id]), asdict(bus) | {"label": bus.label or ids[bus.id]})
    for line in model.lines:
        describe(SubElement(graph, "edge", source=ids[line.from_bus], target=ids[line.to_bus]), asdict(line))
    top.append(graph)
    indent(top)
    notes = (f"XML cannot hold control characters: they are spelled out in {listed(renamed)}.",) if renamed else ()
    return Export(tostring(top, encoding="utf-8", xml_declaration=True).decode() + "\n", notes)


def _text(value: object) -> str:
    if isinstance(value, str):
        return printable(value) if _NOT_XML.search(value) else value
    return str(value).lower()
