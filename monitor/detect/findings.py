"""What changed, in names and in a sentence."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from monitor.detect.incident import Finding
from monitor.grid.event import Ends
from monitor.grid.graph import Graph
from monitor.grid.model import Model
from monitor.grid.reading import PHASES
from monitor.grid.wording import counted, listed
from monitor.reconstruct.circuit import Circuit

SOMETHING = Finding(kind="topology_change", summary="The readings no longer fit the model; looking for the cause.")
PASSED = Finding(kind="topology_change", summary="The readings fit the model again; the disturbance has passed.")
RELEARNED = Finding(
    kind="topology_change", summary="A new model fits the readings, and no line that is certain differs."
)


def ready(model: Model) -> Finding:
    sure = sum(line.certain for line in model.lines)
    size = f"{counted(len(model.buses), 'bus', 'buses')} and {counted(len(model.lines), 'line', 'lines')}"
    trust = "all certain" if sure == len(model.lines) else f"{sure:,} of them certain"
    return Finding(kind="model_ready", summary=f"Learned {size}, {trust}, from {model.snapshots:,} snapshots.")


def settled(finding: Finding) -> Finding:
    return replace(finding, summary=f"The model fits again. {finding.summary}")


def switching(before: Circuit, after: Circuit, names: Sequence[str]) -> Finding:
    for meter in np.flatnonzero(before.layout.phase != after.layout.phase):
        name, (old, new) = names[after.layout.seat[meter]], (PHASES[x.layout.phase[meter]] for x in (before, after))
        return Finding(kind="topology_change", summary=f"{name} moved from phase {old} to {new}.", buses=(name,))
    was_closed = np.pad(before.closed, (0, len(after.closed) - len(before.closed)))
    opened, closed = after.ends[was_closed & ~after.closed], after.ends[after.closed & ~was_closed]
    staying = Graph(after.graph.metered, after.root, after.ends[was_closed & after.closed])
    fed = {after.root, *(node for node, _, _ in staying.descent)}
    moved = tuple(names[bus] for bus in range(after.graph.metered) if bus not in fed)
    feeders = [names[node] for ends in closed.tolist() for node in ends if node in fed and not fed.issuperset(ends)]
    loops = len(after.graph.loops)
    if moved:
        outcome = f"{counted(len(moved), 'bus is', 'buses are')} now fed through {listed(feeders)}"
    else:
        outcome = f"the grid now has {counted(loops, 'loop', 'loops')}" if loops else "the grid is radial again"
    now_open, now_closed = ([(names[a], names[b]) for a, b in ends.tolist()] for ends in (opened, closed))
    return _lines(now_open, now_closed, moved, outcome)


def difference(before: Model, after: Model) -> Finding | None:
    """The certain lines of either model that the other lacks, or None if there are none."""
    old, new = ({frozenset((x.from_bus, x.to_bus)): x for x in model.lines} for model in (before, after))
    opened, closed = (
        [(x.from_bus, x.to_bus) for ends, x in one.items() if x.certain and ends not in other]
        for one, other in ((old, new), (new, old))
    )
    return _lines(opened, closed, (), "so says a new reconstruction") if opened or closed else None


def _lines(opened: list[Ends], closed: list[Ends], buses: tuple[str, ...], outcome: str) -> Finding:
    told = " and ".join(
        f"{'line' if len(lines) == 1 else 'lines'} {listed([f'{a}-{b}' for a, b in lines])} {verb}"
        for lines, verb in ((opened, "opened"), (closed, "closed"))
        if lines
    )
    summary = f"L{told[1:]}: {outcome}."
    return Finding(kind="topology_change", summary=summary, opened=tuple(opened), closed=tuple(closed), buses=buses)
