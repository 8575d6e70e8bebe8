"""Test feeders, loads, an AC power flow, device errors and scenarios.

>>> transfer = Switching(opened=[("6", "7")], closed=[("7", "20")])
>>> scenario = Scenario(ieee33(), snapshots=500, devices=Pmus(noise=1e-4), script={300: transfer})
>>> sum(1 for snapshot in scenario)
500
>>> scenario.feeder_at(300).lines["7", "20"]
(2+2j)

PMUs as they are in the field, with a frozen device, a sag, a gap and a joint whose resistance slowly doubles:

>>> episodes = [
...     Frozen("12", start=100, stop=150),
...     SupplyStep(0.85, start=200, stop=205),
...     Gap(start=250, stop=270),
...     ImpedanceChange(("7", "8"), r=2, start=300, ramp=20),
... ]
>>> scenario = Scenario(ieee33(), snapshots=500, devices=Pmus(field_errors=FieldErrors()), episodes=episodes)
>>> sum(1 for snapshot in scenario), scenario.feeder_at(499).lines["7", "8"]
(480, (2.06+0.74j))

A low-voltage feeder with smart meters, on which a street is moved and later a house changes phase:

>>> feeder = low_voltage(12, three_phase=True)
>>> script = {100: street_move(feeder), 200: Rephasing("h3", "b")}
>>> scenario = Scenario(feeder, snapshots=300, period_s=900, loads=Homes(), devices=SmartMeters(), script=script)
>>> scenario.feeder_at(200).phases["h3"], frozenset(["h3"]) in branches(feeder), len(moved(feeder, script[100]))
('b', True, 2)

A street that is simulated minute by minute, and read from registers. A joint goes bad after a day:

>>> scenario = street("registers", houses=12, days=2).with_fault("bad-joint", day=1)
>>> scenario.readings().fields, scenario.expected[0].kind
(('vm_v', 'register_wh', 'register_varh'), 'impedance_change')

`simulators.areas` describes `area`, which simulates many transformers on a medium-voltage trunk.
"""

from simulators.areas.changes import AREA_CHANGES
from simulators.areas.kinds import AREA_KINDS, area
from simulators.areas.scenario import AreaScenario
from simulators.devices.faults import ClockOffset, Frozen, GainStep, ReversedCurrent, Silence, UnitStep
from simulators.devices.interface import Devices
from simulators.devices.meters import SmartMeters
from simulators.devices.pmus import FieldErrors, Pmus
from simulators.episodes import (
    Capacitor,
    Episode,
    FrequencyExcursion,
    Gap,
    ImpedanceChange,
    LoadStep,
    RegulatorTap,
    SupplyStep,
)
from simulators.grids.feeder import Branch, Feeder, Rephasing, Switching, branches, ends, moved
from simulators.grids.networks import ieee33, meshed, radial, unbalanced, with_junctions, with_transformer
from simulators.grids.streets import low_voltage, on_trunk, street_move
from simulators.loads import Homes, Households
from simulators.metered.faults import BadJoint, Bypass, FailingNeutral, NewFeed, PhaseMove
from simulators.metered.homes import HomeLoads
from simulators.metered.kinds import KINDS, LOADS, street
from simulators.metered.metering import Metering
from simulators.metered.placement import FAULTS
from simulators.metered.readings import Readings
from simulators.metered.scenario import StreetScenario
from simulators.metered.supply import Supply
from simulators.output.recording import write_csv
from simulators.scenario import Scenario

__all__ = [
    "AREA_CHANGES",
    "AREA_KINDS",
    "FAULTS",
    "KINDS",
    "LOADS",
    "AreaScenario",
    "BadJoint",
    "Branch",
    "Bypass",
    "Capacitor",
    "ClockOffset",
    "Devices",
    "Episode",
    "FailingNeutral",
    "Feeder",
    "FieldErrors",
    "FrequencyExcursion",
    "Frozen",
    "GainStep",
    "Gap",
    "HomeLoads",
    "Homes",
    "Households",
    "ImpedanceChange",
    "LoadStep",
    "Metering",
    "NewFeed",
    "PhaseMove",
    "Pmus",
    "Readings",
    "RegulatorTap",
    "Rephasing",
    "ReversedCurrent",
    "Scenario",
    "Silence",
    "SmartMeters",
    "StreetScenario",
    "Supply",
    "SupplyStep",
    "Switching",
    "UnitStep",
    "area",
    "branches",
    "ends",
    "ieee33",
    "low_voltage",
    "meshed",
    "moved",
    "on_trunk",
    "radial",
    "street",
    "street_move",
    "unbalanced",
    "with_junctions",
    "with_transformer",
    "write_csv",
]
