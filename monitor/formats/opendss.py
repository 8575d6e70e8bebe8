"""A model as an OpenDSS script, with its phases and their coupling."""

import re
from collections import Counter
from collections.abc import Iterator

from monitor.core.model import Model
from monitor.core.reading import PHASES
from monitor.core.wording import listed
from monitor.formats.outline import outline
from monitor.formats.powerflow_case import (
    BASE_MVA,
    Branch,
    Export,
    assumptions,
    branches_of,
    by_phase,
    kilovolts,
    named,
)
from monitor.formats.text import printable

SUPPLY_OHM = 1e-7
"""OpenDSS has no ideal source. This drops 0.1 mV at 1 kA."""
_DELTA_WYE = {30.0: "lag", -30.0: "lead"}
"""The shifts that one OpenDSS transformer can have, by the lag of its lower level."""
_UNSAFE = re.compile(r"[^A-Za-z0-9_-]")


def opendss_script(model: Model) -> Export:
    """The circuit without loads. Phases a, b and c are the nodes 1, 2 and 3."""
    names, nodes, coupled = bus_names(model), _nodes(model), by_phase(model)
    branches = branches_of(model)
    renamed = {bus: name for bus, name in names.items() if name != bus}
    notes = [*assumptions(model, holds_phases=True), *_notes(branches, nodes, coupled)]
    if renamed:
        notes.append(f"OpenDSS cannot hold the names {listed(list(renamed))}: comments in the file give the new ones.")
    supply = next(bus for bus in model.buses if bus.id == model.root)
    lines = [
        *(f"! {printable(text)}" for text in (f"Grid {model.grid}: {model.status}", *notes)),
        *(f"! Bus {name} is {printable(bus)}" for bus, name in renamed.items()),
        "Clear",
        f"New Circuit.{_UNSAFE.sub('_', model.grid) or 'grid'} bus1={names[supply.id]} basekv={kilovolts(supply):.10g} "
        f"pu=1 r1=0 x1={SUPPLY_OHM} r0=0 x0={SUPPLY_OHM}",
    ]
    for number, branch in enumerate(branches, 1):
        if branch.transforms:
            element = f"Transformer.t{number} {_transformer(branch.downward(), names, coupled)}"
        else:
            element = f"Line.l{number} {_line(branch, names, _shared(branch, nodes))}"
        lines.append(f"New {element}" + ("" if branch.line.certain else " ! uncertain"))
    levels = " ".join(f"{level:.10g}" for level in sorted({kilovolts(bus) for bus in model.buses}))
    return Export("\n".join([*lines, f"Set VoltageBases=[{levels}]", "CalcVoltageBases", ""]), tuple(notes))


def bus_names(model: Model) -> dict[str, str]:
    """Each bus's name in OpenDSS, which ignores case and reads dots, spaces and brackets as syntax."""
    names: dict[str, str] = {}
    taken: set[str] = set()
    repeats: Counter[str] = Counter()
    # Names that need no change go first, so that no made-up name displaces one.
    for bus in sorted((bus.id for bus in model.buses), key=lambda bus: bool(_UNSAFE.search(bus))):
        name = stem = _UNSAFE.sub("_", bus)
        while name.lower() in taken:
            repeats[stem.lower()] += 1
            name = f"{stem}_{repeats[stem.lower()] + 1}"
        names[bus] = name
        taken.add(name.lower())
    return names


def _nodes(model: Model) -> dict[str, set[int]]:
    """The phases that reach each bus: its own and those of the meters behind it. In a mesh, all."""
    rows, every = list(outline(model)), {1, 2, 3}
    if any(row.closes_loop for row in rows):
        return {bus.id: every for bus in model.buses}
    nodes = {
        bus.id: {PHASES.index(bus.phase) + 1} if bus.phase else set() if bus.hidden else set(every)
        for bus in model.buses
    }
    for row in reversed(rows):
        nodes[row.bus] = nodes[row.bus] or set(every)
        if row.line:
            nodes[row.parent] |= nodes[row.bus]
    return nodes


def _shared(branch: Branch, nodes: dict[str, set[int]]) -> list[int]:
    return sorted(nodes[branch.start.id] & nodes[branch.end.id])


def _line(branch: Branch, names: dict[str, str], nodes: list[int]) -> str:
    def matrix(own: float, mutual: float | None) -> str:
        rows = (" ".join([f"{mutual or 0:.10g}"] * row + [f"{own:.10g}"]) for row in range(len(nodes)))
        return f"[{' | '.join(rows)}]"

    suffix = "".join(f".{node}" for node in nodes)
    return (
        f"phases={len(nodes)} bus1={names[branch.start.id]}{suffix} bus2={names[branch.end.id]}{suffix} "
        f"length=1 units=none rmatrix={matrix(branch.ohms.real, branch.line.r_mutual_ohm)} "
        f"xmatrix={matrix(branch.ohms.imag, branch.line.x_mutual_ohm)} cmatrix={matrix(0, 0)}"
    )


def _winding(branch: Branch, coupled: bool) -> str | None:
    """`lag` or `lead` for a delta winding, which a grid learned phase by phase cannot have: it mixes the phases."""
    return None if coupled else _DELTA_WYE.get(branch.downward().lag_deg)


def _transformer(branch: Branch, names: dict[str, str], coupled: bool) -> str:
    shift, kva, half = _winding(branch, coupled), 1000 * BASE_MVA, 50 * branch.per_unit.real
    return (
        f"phases=3 windings=2 buses=[{names[branch.start.id]} {names[branch.end.id]}] "
        + (f"conns=[delta wye] leadlag={shift} " if shift else "conns=[wye wye] ")
        + f"kvs=[{kilovolts(branch.start):.10g} {kilovolts(branch.end):.10g}] kvas=[{kva:g} {kva:g}] "
        f"%rs=[{half:.10g} {half:.10g}] xhl={100 * branch.per_unit.imag:.10g}"
    )


def _notes(branches: list[Branch], nodes: dict[str, set[int]], coupled: bool) -> Iterator[str]:
    transformers = [branch for branch in branches if branch.transforms]
    if transformers:
        yield "Windings are not known: they are written as delta-wye where that gives a 30° shift, else as wye-wye."
    if lines := [branch.line for branch in transformers if branch.lag_deg and not _winding(branch, coupled)]:
        yield f"The phase shift is left out for {named(lines)}. That changes no magnitude in a radial grid."
    if not coupled:
        yield "The model is balanced: the zero sequence is not known, and is written as equal to the positive."
        return
    yield "Phases a, b and c are the nodes 1, 2 and 3, taken to run in that order."
    shared = [branch.line for branch in branches if len(_shared(branch, nodes)) > 1]
    if lines := [line for line in shared if None in (line.r_mutual_ohm, line.x_mutual_ohm)]:
        yield f"A mutual value is not known, and is written as 0, for {named(lines)}."
    if lines := [branch.line for branch in transformers if branch.line.r_mutual_ohm or branch.line.x_mutual_ohm]:
        yield f"A transformer's mutual ohms are left out for {named(lines)}."
