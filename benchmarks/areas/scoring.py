"""An area's model held against the truth."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from itertools import permutations

from monitor.core.model import Line, Model
from simulators.areas.truth import Truth


def wrong_phases(found: Mapping[str, str | None], truth: Truth) -> set[str]:
    """With the letters turned to fit best."""
    single = {name: meter.phase for name, meter in truth.meters.items() if meter.phase}
    turns = (dict(zip("abc", letters, strict=True)) for letters in permutations("abc"))
    return min(({x for x in single if turn.get(found.get(x) or "") != single[x]} for turn in turns), key=len)


def groups(found: Mapping[str, object]) -> dict[object, frozenset[str]]:
    members = defaultdict(set)
    for meter, transformer in found.items():
        members[transformer].add(meter)
    return {name: frozenset(meters) for name, meters in members.items() if name is not None}


def right_transformers(found: Mapping[str, object], truth: Truth) -> int:
    sets = set(groups(found).values())
    return sum(transformer.meters in sets for transformer in truth.transformers.values())


def score(model: Model, truth: Truth) -> Counter[str]:
    """A meter's transformer is right if most of that one's meters are truly its own, and most of those are on it."""
    meters = {bus.id: bus for bus in model.buses if not bus.hidden}
    phases, found = (
        wrong_phases({x: bus.phase for x, bus in meters.items()}, truth),
        groups({x: bus.transformer for x, bus in meters.items()}),
    )
    counts = Counter(
        phases=sum(bool(meter.phase) for meter in truth.meters.values()),
        wrong_phases=len(phases),
        transformers=sum(bool(one.meters) for one in truth.transformers.values()),
        right_transformers=right_transformers({x: bus.transformer for x, bus in meters.items()}, truth),
    )
    for name, bus in meters.items():
        own, true = found.get(bus.transformer, frozenset()), truth.transformers[truth.meters[name].transformer].meters
        if bus.assignment and bus.assignment.transformer_certain:
            counts.update(certain=1, wrongly_certain=2 * len(own & true) < max(len(own), len(true)))
        if bus.assignment and bus.assignment.phase_certain and truth.meters[name].phase:
            counts.update(certain=1, wrongly_certain=name in phases)
        counts.update(claims=1 + bool(truth.meters[name].phase))
    for errors in _errors(model, truth, found):
        counts.update(ohms=1, within=abs(errors) < 2)
    return counts


def _errors(model: Model, truth: Truth, found: dict[object, frozenset[str]]) -> Iterator[float]:
    """In deviations, of each resistance that is stated for a single-phase transformer with the right meters."""
    true, buses = {one.meters: one for one in truth.transformers.values() if one.phase}, {x.id: x for x in model.buses}
    for line in model.lines:
        bus = buses[line.to_bus]
        transformer = true.get(found.get(bus.transformer, frozenset()))
        if transformer and line.r_ohm and line.r_std_ohm and bus.level_v and not buses[line.from_bus].transformer:
            ohms = transformer.ohm.real + _shared_ohms(transformer.lines, transformer.meters)
            level_v = max(truth.meters[meter].level_v for meter in transformer.meters)
            yield (line.r_ohm - ohms * (level_v / transformer.secondary_v) ** 2) / line.r_std_ohm


def _shared_ohms(lines: tuple[Line, ...], meters: frozenset[str]) -> float:
    behind = defaultdict(set, {meter: {meter} for meter in meters})
    for line in reversed(lines):
        behind[line.from_bus] |= behind[line.to_bus]
    return sum(line.r_ohm or 0 for line in lines if behind[line.to_bus] == meters)
