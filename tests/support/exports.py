"""Models to export and compare, and a way to run the two commands on them."""

from functools import cache

import msgspec
from click.testing import CliRunner
from msgspec.structs import replace

from monitor.cli import main
from monitor.core.model import Assignment, Bus, Line, Model
from simulators import Scenario, low_voltage, meshed, radial, with_transformer
from tests.support.branches import metered
from tests.support.truth import learn

FEEDERS = {
    "transformer": with_transformer(radial(12), "3"),
    "mesh": meshed(radial(10)),
    "village": low_voltage(15),
    "three-phase": low_voltage(15, three_phase=True),
}


@cache
def learned(name):
    """A model, and the snapshots that it was learned from."""
    homes = name in ("village", "three-phase")
    snapshots = list(metered(FEEDERS[name], 7) if homes else Scenario(FEEDERS[name], snapshots=400, period_s=900))
    return learn(snapshots), snapshots


def model_of(*pairs, hidden="", doubted=(), phases=None, r_ohm=1.0):
    """Lines of 1 + 0.5j Ω ± 0.01 between pairs of names. The first name is the root."""
    names = dict.fromkeys(name for pair in pairs for name in pair)
    buses = tuple(Bus(name, name in list(hidden), (phases or {}).get(name), 230.0) for name in names)
    lines = tuple(Line(*pair, r_ohm, 0.5, 0.01, 0.01, pair not in doubted) for pair in pairs)
    about = {"grid": "north", "time": None, "status": "identified", "method": "auto", "snapshots": 9}
    return Model(**about, root=pairs[0][0], buses=buses, lines=lines)


SURE = Assignment(True, 9.0, True, 9.0, "next door", 0.9)


def area_of(transformers, assignments=None, *, lines=True):
    """Transformers along a trunk. Each name maps to its meters, and each of those to its phase."""
    buses, pairs, above = [Bus("supply", True, level_v=230.0)], [], "supply"
    for number, (name, meters) in enumerate(transformers.items(), 1):
        junction = f"junction-{number}"
        buses += [Bus(junction, True, level_v=230.0), Bus(name, True, level_v=230.0, transformer=name)]
        buses += [
            Bus(meter, False, phase, 230.0, transformer=name, assignment=(assignments or {}).get(meter, SURE))
            for meter, phase in meters.items()
        ]
        pairs += [(above, junction), (junction, name), *((name, meter) for meter in meters)]
        above = junction
    model = replace(model_of(*pairs), buses=tuple(buses))
    return model if lines else replace(model, buses=tuple(bus for bus in buses if not bus.hidden), lines=())


def with_buses(model, **changes):
    """The model with other values for the fields of some buses."""
    return replace(model, buses=tuple(replace(bus, **changes.get(bus.id, {})) for bus in model.buses))


def run(command, model, *arguments):
    content = model if isinstance(model, bytes) else msgspec.json.encode(model)
    return CliRunner().invoke(main, [command, "-", *map(str, arguments)], input=content, catch_exceptions=False)


def export(model, kind, *arguments):
    result = run("export", model, "--format", kind, *arguments)
    assert result.exit_code == 0, result.stderr
    return result
