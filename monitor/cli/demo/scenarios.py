"""What `gridmon demo` can show: a feeder with its devices, what happens to it, and what the alert must say."""

from dataclasses import dataclass
from typing import Protocol

from monitor.core.event import Event
from monitor.core.model import Model
from monitor.core.wording import listed
from simulators import Feeder, Homes, Scenario, SmartMeters, Switching, ends, ieee33, low_voltage, moved, street_move
from simulators.devices.meters import USUAL_PERIOD_S

DAY = round(86_400 / USUAL_PERIOD_S)
"""In readings of a smart meter."""


class Expectation(Protocol):
    """How a switching is described to the viewer, and what counts as naming it."""

    @property
    def subject(self) -> str: ...

    def describe(self, feeder: Feeder, switching: Switching) -> str: ...

    def holds(self, feeder: Feeder, switching: Switching, alert: Event, model: Model) -> bool:
        """`feeder` is as it was before the switching, and `model` as it is after."""


class ByLines:
    """With a PMU at every bus, the alert must name the lines and the model must follow."""

    subject = "the switching that was made"

    def describe(self, feeder: Feeder, switching: Switching) -> str:
        opened, closed = (", ".join(map("-".join, lines)) for lines in (switching.opened, switching.closed))
        return f"line {opened} opens and line {closed} closes"

    def holds(self, feeder: Feeder, switching: Switching, alert: Event, model: Model) -> bool:
        lines = {ends(line.from_bus, line.to_bus) for line in model.lines}
        return Switching(alert.opened, alert.closed) == switching and lines == {*feeder.switched(switching).lines}


class ByMeters:
    """The daemon cannot know what the junctions are called, so the alert must name the meters."""

    subject = "the meters that moved"

    def describe(self, feeder: Feeder, switching: Switching) -> str:
        houses = sorted(moved(feeder, switching), key=feeder.places.__getitem__)
        return f"the street of {listed(houses)} is fed through another cable"

    def holds(self, feeder: Feeder, switching: Switching, alert: Event, model: Model) -> bool:
        return set(alert.buses) == moved(feeder, switching)


@dataclass(frozen=True, kw_only=True)
class DemoScenario:
    """Lengths are in snapshots."""

    grid: str
    opening: str
    setting: Scenario
    transfers: tuple[Switching, ...]
    """Each is made and then undone."""
    expectation: Expectation
    least_to_learn: int
    most_to_learn: int
    """A feeder that is still not identified by then fails the demo."""
    quiet: int
    alert: int
    """Sent before and after each switching."""
    pace: float = 1.0
    """A factor on the rate at which snapshots are sent."""


def pmu_demo() -> DemoScenario:
    feeder = ieee33()
    return DemoScenario(
        grid="ieee33",
        opening=f"{len(feeder.buses)} simulated PMUs report once a minute, sped up.",
        setting=Scenario(feeder),
        transfers=(
            Switching(opened=[("6", "7")], closed=[("7", "20")]),
            Switching(opened=[("27", "28")], closed=[("24", "28")]),
            Switching(opened=[("13", "14")], closed=[("8", "14")]),
            Switching(opened=[("30", "31")], closed=[("17", "32")]),
            Switching(opened=[("9", "10")], closed=[("11", "21")]),
        ),
        expectation=ByLines(),
        least_to_learn=0,
        most_to_learn=2_000,
        quiet=60,
        alert=60,
    )


def smart_meter_demo() -> DemoScenario:
    feeder = low_voltage(15, seed=1)
    return DemoScenario(
        grid="village",
        opening=f"Simulated smart meters in {len(feeder.customers)} houses and at the substation report every "
        "quarter of an hour, sped up.",
        setting=Scenario(feeder, period_s=USUAL_PERIOD_S, devices=SmartMeters(seed=1), loads=Homes()),
        transfers=(street_move(feeder),),
        expectation=ByMeters(),
        least_to_learn=14 * DAY,
        most_to_learn=60 * DAY,
        quiet=3 * DAY,
        alert=2 * DAY,
        pace=4,
    )
