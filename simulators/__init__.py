"""Test feeders, loads, an AC power flow, device errors and scenarios.

>>> transfer = Switching(opened=[("6", "7")], closed=[("7", "20")])
>>> scenario = Scenario(ieee33(), snapshots=500, devices=Pmus(noise=1e-4), script={300: transfer})
>>> sum(1 for snapshot in scenario)
500
>>> scenario.feeder_at(300).lines["7", "20"]
(2+2j)
"""

from simulators.devices import Devices, Pmus
from simulators.feeder import Feeder, Switching, ends
from simulators.loads import Households
from simulators.networks import ieee33, radial
from simulators.recording import write_csv
from simulators.scenario import Scenario

__all__ = ["Devices", "Feeder", "Households", "Pmus", "Scenario", "Switching", "ends", "ieee33", "radial", "write_csv"]
