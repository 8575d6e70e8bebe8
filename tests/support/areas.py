"""Small simulated areas, and what a model of one must be like."""

from functools import cache

from monitor.core.options import Options
from monitor.engine.batch import identify
from simulators import area

BLIND = Options(phases=3)


@cache
def scenario(meters=90, days=7, seed=2, *, style="american", kind="means", changes=()):
    return area(meters, days, seed, style=style, kind=kind, changes=changes)


@cache
def stream(*arguments, **keywords):
    return list(scenario(*arguments, **keywords).snapshots())


def recorded(town, **wrong):
    return Options(phases=3, meters=town.records(**wrong))


def learned(snapshots, options=BLIND):
    model = identify(snapshots, options)
    assert_is_a_tree(model)
    return model


def meters(model):
    return {bus.id: bus for bus in model.buses if not bus.hidden}


def transformers(model):
    found = {}
    for bus in meters(model).values():
        found.setdefault(bus.transformer, set()).add(bus.id)
    return found


def assert_is_a_tree(model):
    """With parents first, and a line to every bus but the root and the meters that are not placed."""
    buses, reached = {bus.id: bus for bus in model.buses}, {model.root}
    assert len(buses) == len(model.buses)
    for line in model.lines:
        assert line.from_bus in reached
        assert line.to_bus not in reached
        assert buses[line.from_bus].transformer in (None, buses[line.to_bus].transformer)
        reached.add(line.to_bus)
    assert reached == {model.root} | {bus.id for bus in model.buses if bus.hidden or bus.transformer}
