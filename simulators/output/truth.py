"""The truth of a simulated street or area, as an object for JSON."""

from typing import Any

import msgspec

from monitor.core.clock import iso
from monitor.core.model import Line
from simulators.areas.layout import ROOT
from simulators.areas.scenario import AreaScenario
from simulators.grids.feeder import Feeder, ends
from simulators.metered.metering import Meter
from simulators.metered.scenario import StreetScenario


def described(scenario: StreetScenario) -> dict[str, Any]:
    """The lines and phases are those at the end of the recording, which is what `gridmon identify` reports."""
    feeder = scenario.feeder_at(scenario.days)
    return {
        "root": feeder.root,
        "lines": [_line(feeder, parent, bus) for bus, parent in feeder.parents().items()],
        "phases": {bus: feeder.phases[bus] for bus in feeder.customers if bus in feeder.phases},
        "meters": [_meter(meter) for meter in scenario.meters],
        "events": [
            {"fault": fault.name, "kind": kind, "onset": iso(onset_ns), "buses": sorted(buses)}
            for fault, kind, onset_ns, buses in scenario.expected
        ],
    }


def described_area(scenario: AreaScenario) -> dict[str, Any]:
    """With the fields of a street's, and each meter's transformer and level."""
    meters, transformers, trunk = scenario.truth
    lines = [*trunk, *(line for transformer in transformers.values() for line in transformer.lines)]
    return {
        "root": ROOT,
        "lines": [_area_line(line) for line in lines],
        "phases": {bus: meter.phase for bus, meter in meters.items() if meter.phase},
        "transformers": {bus: meter.transformer for bus, meter in meters.items()},
        "levels_v": {bus: meter.level_v for bus, meter in meters.items()},
        "meters": [_meter(meter) for meter in scenario.meters],
        "events": [
            {"fault": name, "kind": "topology_change", "onset": iso(scenario.time_ns(day)), "buses": sorted(buses)}
            for name, day, buses, *_ in scenario.changes
        ],
    }


def _area_line(line: Line) -> dict[str, Any]:
    return {name: value for name, value in msgspec.to_builtins(line).items() if value is not None and name != "certain"}


def _line(feeder: Feeder, parent: str, bus: str) -> dict[str, Any]:
    own, mutual = feeder.lines[ends(parent, bus)], feeder.mutual.get(ends(parent, bus))
    coupling = {} if mutual is None else {"r_mutual_ohm": float(mutual.real), "x_mutual_ohm": float(mutual.imag)}
    return {"from": parent, "to": bus, "r_ohm": float(own.real), "x_ohm": float(own.imag), **coupling}


def _meter(meter: Meter) -> dict[str, Any]:
    fields = {name: value for name, value in vars(meter).items() if name != "channel"}
    return {"bus": meter.channel.bus, "phase": meter.channel.phase, **fields}
