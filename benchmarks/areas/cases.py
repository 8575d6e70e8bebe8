"""The areas that the benchmarks run on."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from benchmarks.metering.plan import Plan
from monitor.core.event import Event
from monitor.core.options import Options
from monitor.engine.tracker import GridTracker
from simulators import AreaScenario, area

METERS = {"american": 700, "european": 400, "mixed": 700}


class AreaCase(NamedTuple):
    style: str
    kind: str
    records: bool
    seed: int = 0
    meters: int | None = None

    def __str__(self) -> str:
        return f"{self.style}, {self.kind}, {'with' if self.records else 'no'} records"

    def scenario(self, days: float, changes: Iterable[tuple[str, float]] = (), loads: str = "steady") -> AreaScenario:
        meters = self.meters or METERS[self.style]
        return area(meters, days, self.seed, style=self.style, kind=self.kind, changes=changes, loads=loads)

    def options(self, scenario: AreaScenario) -> Options:
        records = scenario.records(wrong_phases=0.08, wrong_transformers=0.05) if self.records else ()
        return Options(phases=3, meters=records)


def seeded(kinds: Sequence[AreaCase], plan: Plan, areas: int) -> list[AreaCase]:
    """So many of each, unless the plan says otherwise, and each with a seed of its own."""
    cases = [case for case in kinds for _ in range(plan.feeders or areas)]
    return [case._replace(seed=seed, meters=plan.houses) for seed, case in enumerate(cases, plan.first_seed)]


def replayed(scenario: AreaScenario, options: Options) -> tuple[GridTracker, list[Event]]:
    tracker = GridTracker.new("area", options)
    return tracker, [event for snapshot in scenario.snapshots() for event in tracker.feed(snapshot)]
