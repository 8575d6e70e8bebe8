"""A model as a single-line diagram in black and white.

The root is at the top. The largest branch at each fork runs straight down, with the laterals beside it, and its next
fork waits until they have ended. So a large feeder is tall and narrow, and reads like a list.
"""

from collections import defaultdict
from itertools import accumulate
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from rich.cells import cell_len, set_cell_size

from monitor.core.model import Bus, Line, Model
from monitor.core.wording import counted, line_name
from monitor.formats.outline import Row, outline
from monitor.formats.powerflow_case import Export
from monitor.formats.text import ohms, printable

# Lengths are in pixels.
ROW, MARGIN, HEADING, CHARACTER = 52, 28, 104, 7.3
LABEL_CELLS = 28
"""A longer name is cut short; its tooltip has all of it."""
_STYLE = (
    "text{font:12px monospace;paint-order:stroke;stroke:#fff;stroke-width:3px;white-space:pre}"
    ".ohms{font-size:10px;fill:#444}.heading{font-size:16px;font-weight:bold}"
    "path,circle,.root{stroke:#000;stroke-width:1.5}path{fill:none}.hidden,.winding{fill:#fff}"
    ".uncertain{stroke-dasharray:5 4}.loop{stroke-width:3.5;stroke:#777}"
    ".phase{fill:#fff;stroke:none;font-weight:bold;text-anchor:middle}"
)
_LEGEND_WIDTH = 760

Point = tuple[float, float]


def diagram(model: Model) -> Export:
    """Every bus and line, with names and ohms. Tooltips give the error bars."""
    rows, buses = list(outline(model)), {bus.id: bus for bus in model.buses}
    cells = places([row for row in rows if not row.closes_loop])
    widths: defaultdict[int, float] = defaultdict(float)
    labels = {row.bus: _label(buses[row.bus], buses.get(row.parent)) for row in rows if not row.closes_loop}
    for bus, (column, _) in cells.items():
        widths[column] = max(widths[column], 92, 36 + CHARACTER * cell_len(labels[bus]))
    lefts = list(accumulate((widths[column] for column in range(len(widths))), initial=2.0 * MARGIN))
    points = {bus: (lefts[column], HEADING + ROW * depth) for bus, (column, depth) in cells.items()}
    counts = f"{counted(len(buses), 'bus', 'buses')}, {counted(len(model.lines), 'line', 'lines')}"
    heading = f"{_short(model.grid)}: {model.status}, {counts}"
    width, height = round(max(lefts[-1], _LEGEND_WIDTH)), max(y for _, y in points.values()) + 2 * MARGIN
    svg = Element("svg", xmlns="http://www.w3.org/2000/svg", viewBox=f"0 0 {width} {height}", role="img")
    svg.attrib |= {"width": str(width), "height": str(height)}
    SubElement(svg, "title").text = heading
    SubElement(svg, "style").text = _STYLE
    _add(svg, "rect", "", width=width, height=height, fill="#fff")
    _add(svg, "text", "heading", x=MARGIN, y=30).text = heading
    _legend(svg)
    for row in sorted(rows, key=lambda row: not row.closes_loop):
        if row.line:
            _line(svg, row.line, buses, (points[row.parent], points[row.bus]), loop=row.closes_loop)
    for name, point in points.items():
        group = SubElement(svg, "g")
        SubElement(group, "title").text = printable(name)
        _symbol(group, buses[name], point, root=name == model.root)
        _add(group, "text", "", x=point[0] + 12, y=point[1] + 4).text = labels[name]
    indent(svg)
    return Export(tostring(svg, encoding="unicode") + "\n")


def places(rows: list[Row]) -> dict[str, tuple[int, int]]:
    """Each bus's column and depth, from the rows of an outline that close no loop."""
    children: defaultdict[str, list[str]] = defaultdict(list)
    for row in rows:
        children[row.parent].append(row.bus)
    # Leaves first: the size of what hangs from each bus, and each child's offset from its parent.
    width: dict[str, int] = {}
    height: dict[str, int] = {}
    to_fork: dict[str, int] = {}
    offsets: dict[str, tuple[int, int]] = {}
    for bus in (row.bus for row in reversed(rows)):
        width[bus], height[bus], to_fork[bus] = 1, 1, len(rows)
        if not children[bus]:
            continue
        *laterals, trunk = children[bus]
        for lateral in laterals:
            offsets[lateral] = width[bus], 1
            width[bus] += width[lateral]
        beside = max((height[lateral] for lateral in laterals), default=0)
        drop = max(1, beside - to_fork[trunk])
        offsets[trunk] = 0, drop
        width[bus], height[bus] = max(width[bus], width[trunk]), max(1 + beside, drop + height[trunk])
        to_fork[bus] = 0 if laterals else drop + to_fork[trunk]
    cells: dict[str, tuple[int, int]] = {}
    island = 0
    for row in rows:
        if row.line is None:
            cells[row.bus] = island, 0
            island += width[row.bus]
        else:
            (column, depth), (across, down) = cells[row.parent], offsets[row.bus]
            cells[row.bus] = column + across, depth + down
    return cells


def _add(parent: Element, tag: str, style: str, **values: float | str) -> Element:
    attributes = {key: value if isinstance(value, str) else f"{value:.1f}" for key, value in values.items()}
    return SubElement(parent, tag, attributes | ({"class": style} if style else {}))


def _short(name: str) -> str:
    name = printable(name)
    return name if cell_len(name) <= LABEL_CELLS else set_cell_size(name, LABEL_CELLS - 1) + "…"


def _label(bus: Bus, parent: Bus | None) -> str:
    """The name, and the voltage where a level begins."""
    begins = bus.level_v and (parent is None or parent.level_v != bus.level_v)
    return _short(bus.id) + (f" ({bus.level_v:,g} V)" if begins else "")


def _symbol(parent: Element, bus: Bus, point: Point, *, root: bool = False) -> None:
    (x, y), style = point, "hidden" if bus.hidden else ""
    if root:
        _add(parent, "rect", f"root {style}", x=x - 7, y=y - 7, width=14, height=14)
    else:
        _add(parent, "circle", style, cx=x, cy=y, r=7.5 if bus.phase else 4.5)
    if bus.phase:
        _add(parent, "text", "phase", x=x, y=y + 4).text = bus.phase


def _windings(parent: Element, x: float, y: float) -> None:
    _add(parent, "circle", "winding", cx=x, cy=y - 3.5, r=6)
    _add(parent, "circle", "", cx=x, cy=y + 3.5, r=6, fill="none")


def _line(svg: Element, line: Line, buses: dict[str, Bus], ends: tuple[Point, Point], *, loop: bool) -> None:
    (x0, y0), (x1, y1) = ends
    group = SubElement(svg, "g")
    values = (
        " ".join(filter(None, ohms(*pair))) for pair in ((line.r_ohm, line.r_std_ohm), (line.x_ohm, line.x_std_ohm))
    )
    SubElement(group, "title").text = printable(
        "{}: r {} Ω, x {} Ω".format(line_name(line.from_bus, line.to_bus), *values)
    )
    if loop:
        # It bows to the left or below, clear of the lines along its column or row.
        tall = abs(y1 - y0) > abs(x1 - x0)
        bow = (min(x0, x1) - 1.5 * ROW, (y0 + y1) / 2) if tall else ((x0 + x1) / 2, max(y0, y1) + ROW)
        path = f"M{x0:.1f} {y0}Q{bow[0]:.1f} {bow[1]:.1f} {x1:.1f} {y1}"
        x, y = (x0 + x1) / 4 + bow[0] / 2, (y0 + y1) / 4 + bow[1] / 2
    else:
        # Laterals of one bus share the first stretch, so each draws its style only on the last, which is its own.
        if x0 != x1:
            _add(group, "path", "", d=f"M{x0:.1f} {y0}v12H{x1:.1f}")
        path, x, y = f"M{x1:.1f} {y0 + 12 * (x0 != x1)}V{y1}", x1, y1 - 24
    _add(group, "path", " ".join(["loop"] * loop + ["uncertain"] * (not line.certain)), d=path)
    start, end = buses[line.from_bus], buses[line.to_bus]
    if (start.level_v, start.shift_deg) != (end.level_v, end.shift_deg):
        _windings(group, x, y)
    if not loop:
        for offset, name, value in ((-2, "r", line.r_ohm), (9, "x", line.x_ohm)):
            text = "?" if value is None else f"{value:z.3g}"
            _add(group, "text", "ohms", x=x + 12, y=y + offset).text = f"{name} {text}"


def _legend(svg: Element) -> None:
    x, y = MARGIN + 8.0, 58.0
    for word in ("root", "meter", "hidden", "phase", "uncertain", "loop", "transformer"):
        if word in ("uncertain", "loop"):
            _add(svg, "path", word, d=f"M{x - 14:.1f} {y}h23")
        elif word == "transformer":
            _windings(svg, x, y)
        else:
            _symbol(svg, Bus(word, word == "hidden", "a" if word == "phase" else None), (x, y), root=word == "root")
        _add(svg, "text", "", x=x + 13, y=y + 4).text = word
        x += 42 + CHARACTER * len(word)
    _add(svg, "text", "", x=x - 8, y=y + 4).text = "r, x in Ω"
