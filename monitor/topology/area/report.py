"""An area's parts joined into the one model that users read."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from math import log

import numpy as np
from msgspec import structs

from monitor.core.arrays import Real
from monitor.core.model import Assignment, Bus, Line, Model
from monitor.core.reading import PHASES, Channel
from monitor.core.wording import counted, listed, unused
from monitor.topology.area.division import Division
from monitor.topology.area.parts import Part, Parts

MAX_LOG10_ODDS = 300


def meters_of(channels: Sequence[Channel], division: Division, level_v: Real, *, three_phase: bool) -> dict[str, Bus]:
    """Each meter as its channels have it. One of several phases has no `phase`."""
    places = defaultdict[str, list[int]](list)
    for k in np.flatnonzero(np.isfinite(level_v)).tolist():
        places[channels[k].bus].append(k)
    found, phase_certain, transformer_certain = {}, division.phase_certain, division.transformer_certain
    for name, own in places.items():
        k = max(own, key=lambda k: division.transformer_evidence[k])
        placed, neighbour = division.transformer[k] >= 0, division.neighbour[k]
        phased = placed and three_phase and len(own) == 1
        assignment = Assignment(
            phase_certain=bool(phased and phase_certain[k]),
            phase_log10_odds=log10_odds(division.phase_evidence[k]) if phased else None,
            transformer_certain=bool(transformer_certain[k]),
            transformer_log10_odds=log10_odds(division.transformer_evidence[k]) if placed else None,
            neighbour=channels[neighbour].bus if neighbour >= 0 else None,
            correlation=round(float(division.correlation[k]), 3) if neighbour >= 0 else None,
        )
        found[name] = Bus(
            name,
            phase=PHASES[division.phase[k]] if phased else None,
            level_v=float(f"{level_v[k]:.4g}"),
            transformer=division.names[division.transformer[k]] if placed else None,
            assignment=assignment,
        )
    return found


def log10_odds(chi_square: float) -> float:
    return round(min(float(chi_square) / (2 * log(10)), MAX_LOG10_ODDS), 1)


def joined(like: Model, meters: dict[str, Bus], parts: Parts) -> Model:
    """A meter that its transformer's tree lacks hangs on the transformer, and one that has left is cut off.

    The root is the trunk's. It may be a meter.
    """
    members, root = defaultdict[str, dict[str, Bus]](dict), parts.trunk.root
    for bus in meters.values():
        if bus.transformer and bus.id != root:
            members[bus.transformer][bus.id] = bus
    feeds = {name: parts.feeds.get(name) or Line(root, "") for name in members}
    trunk, taken = parts.trunk.feeding({feed.from_bus for feed in feeds.values()}), {root, *meters}
    roots = {name: _taken(name, taken) for name in members}
    names = {name: _taken(name, taken) for name in trunk.buses if name != root}
    trunk, level_v = (
        trunk.renamed(names),
        max((bus.level_v or 0 for bus in meters.values() if bus.id != root), default=0),
    )
    buses = [Bus(name, hidden=True, level_v=level_v) for name in trunk.buses if name not in meters]
    lines = list(trunk.lines)
    for name, own in members.items():
        tree, feed = _secondary(name, parts.secondaries.get(name), own, roots[name], taken), feeds[name]
        start = names.get(feed.from_bus, root)
        lines += [structs.replace(feed, from_bus=start, to_bus=tree.root, certain=_certain(own)), *tree.lines]
        buses += tree.buses.values()
    apart = [bus for bus in meters.values() if not bus.transformer and bus.id != root]
    buses += [*apart, *([Bus(root, level_v=meters[root].level_v)] if root in meters else [])]
    reservations = (*_reservations(members, apart), *_guesses(lines))
    return structs.replace(
        like,
        status="partial" if reservations else "identified",
        root=root,
        buses=tuple(sorted(buses, key=lambda bus: bus.hidden)),
        lines=tuple(lines),
        warnings=reservations,
        diagnostics={"transformers": len(members), "meters": len(meters)},
        proposer=None,
    )


def _taken(name: str, taken: set[str]) -> str:
    taken.add(name := unused(name, taken))
    return name


def _certain(meters: dict[str, Bus]) -> bool:
    return all(bus.assignment and bus.assignment.transformer_certain for bus in meters.values())


def _secondary(name: str, learned: Part | None, meters: dict[str, Bus], root: str, taken: set[str]) -> Part:
    """A tree's lines are certain only if it was learned from these very meters, and they are certain to belong."""
    whole = learned is not None and learned.meters == meters.keys() and _certain(meters)
    tree = (learned or Part.empty(root)).feeding(meters)
    junctions = (bus.id for bus in tree.buses.values() if bus.hidden and bus.id != tree.root)
    names = {old: _taken(old if old.startswith(f"{name}/") else f"{name}/{old}", taken) for old in junctions}
    tree = tree.renamed(names | ({} if tree.root in meters else {tree.root: root}))
    lines = [*tree.lines, *(Line(root, bus) for bus in meters if bus not in tree.buses or bus == tree.root)]
    level_v = max(bus.level_v or 0 for bus in meters.values())
    buses = {
        key: structs.replace(
            meters[key], clock_offset_s=meters[key].clock_offset_s or bus.clock_offset_s, timing=bus.timing
        )
        if key in meters
        else Bus(key, hidden=True, level_v=level_v, transformer=name)
        for key, bus in (Part.empty(root).buses | meters | tree.buses).items()
    }
    lines.sort(key=lambda line: line.to_bus != tree.root)
    return Part(root, buses, tuple(line if whole else structs.replace(line, certain=False) for line in lines))


def _reservations(members: dict[str, dict[str, Bus]], apart: list[Bus]) -> Iterator[str]:
    placed = [(bus, bus.assignment) for own in members.values() for bus in own.values() if bus.assignment]
    for text, names in {
        "Too few voltages have come to place {}: {}.": [bus.id for bus in apart],
        "The transformer is a guess for {}: {}.": [bus.id for bus, found in placed if not found.transformer_certain],
        "The phase is a guess for {}: {}.": [bus.id for bus, found in placed if bus.phase and not found.phase_certain],
    }.items():
        if names:
            yield text.format(counted(len(names), "meter", "meters"), listed(names))


def _guesses(lines: list[Line]) -> Iterator[str]:
    if guesses := sum(not line.certain for line in lines):
        yield f"{counted(guesses, 'line is a guess', 'lines are guesses')}."
