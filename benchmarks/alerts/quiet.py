"""False alerts on streams in which nothing happens but field errors."""

import sys
from dataclasses import dataclass, replace

from benchmarks.alerts.baselines import BASELINES, CALIBRATION, blocks
from benchmarks.table import Row
from monitor.core.options import Options
from monitor.engine.tracker import GridTracker
from simulators import FieldErrors, Households, Pmus, Scenario, ieee33


@dataclass(frozen=True)
class Stream:
    name: str
    period_s: float
    noise: float
    seed: int
    quickest_s: float = 0.0
    snapshots: int = 250_000

    def scenario(self) -> Scenario:
        return Scenario(
            ieee33(),
            snapshots=self.snapshots,
            period_s=self.period_s,
            devices=Pmus(noise=self.noise, field_errors=FieldErrors()),
            loads=Households(quickest_s=self.quickest_s),
            seed=self.seed,
        )


STREAMS = (
    Stream("50 a second, slow loads, noise 1e-5", 0.02, 1e-5, seed=1, quickest_s=60),
    Stream("one a minute, noise 1e-5", 60, 1e-5, seed=2),
    Stream("50 a second, noise 1e-4", 0.02, 1e-4, seed=3),
    Stream("four an hour, noise 1e-3", 900, 1e-3, seed=4),
)
LEAST_WATCHED = 0.95
"""The share of a stream that must come after the first model: an engine that never learns raises no alert either."""


def false_alerts(stream: Stream) -> Row:
    """Each false alert is also told on standard error, for whoever wants to trace it."""
    scenario, tracker = stream.scenario(), GridTracker.new("bench", Options())
    quiet = list(replace(scenario, snapshots=CALIBRATION))
    counts = {baseline(quiet): 0 for baseline in BASELINES}
    incidents, watched = set(), 0
    for block in blocks(scenario):
        watched += len(block) * (tracker.progress().fit_ratio is not None)
        for event in (event for snapshot in block for event in tracker.feed(snapshot)):
            if event.kind != "model_ready":
                incidents.add(event.id)
                where = f"{stream.name}, snapshot {scenario.number(event.time)}"
                print(f"{where}: {event.kind} {event.state}: {event.summary}", file=sys.stderr, flush=True)
        for baseline in counts:
            counts[baseline] += len(baseline.alerts(block))
    return Row(
        f"False alerts in {stream.snapshots:,} snapshots: {stream.name}",
        f"{len(incidents)}, with {watched:,} watched",
        "; ".join(f"{baseline.name}: {count}" for baseline, count in counts.items()),
        "0",
        not incidents and watched >= LEAST_WATCHED * stream.snapshots,
    )
