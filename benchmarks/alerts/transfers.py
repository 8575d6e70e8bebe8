"""How soon a load transfer is told and named, and what naming it costs."""

import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import islice
from math import inf
from statistics import median

from benchmarks.alerts.baselines import BASELINES, BLOCK, CALIBRATION, Block, blocks
from benchmarks.table import Row, seconds
from monitor.core.event import Event
from monitor.core.options import Options
from monitor.engine.tracker import GridTracker
from simulators import Feeder, FieldErrors, Pmus, Scenario, Switching, ieee33

ONSET = 6 * BLOCK
"""Snapshots to learn from. The transfer begins a block, which suits the Wiener baseline best."""
FOLLOWED = 100
"""Snapshots after the onset in which a wrong name can show. An open incident is followed for a whole block."""


@dataclass
class Trial:
    """Delays are in snapshots, and 1 is the first that shows the transfer."""

    feeds_s: list[float]
    told: float = inf
    named: float = inf
    """From when on no event gave another name."""
    misnamed: bool = False


def transfers(noise: float, field: bool) -> Row:
    """Every single transfer of IEEE 33. A wrong or missing name is also told on standard error."""
    quiet, learned = _learn(ieee33(), noise, field)
    calibration = list(replace(quiet, snapshots=CALIBRATION))
    baselines = {baseline(calibration): [] for baseline in BASELINES}
    for baseline in baselines:
        for block in blocks(calibration[:ONSET]):
            baseline.alerts(block)
    trials = []
    for transfer in quiet.feeder.transfers():
        block = _after(quiet, transfer)
        trials.append(_trial(learned, transfer, block))
        for baseline, delays in baselines.items():
            delays.append(1 + min(deepcopy(baseline).alerts(block), default=inf))
    told, named = [trial.told for trial in trials], [trial.named for trial in trials]
    wrong = sum(trial.misnamed for trial in trials)
    return Row(
        f"{len(trials)} transfers, noise {noise:.0e}{', field errors' * field}".replace("e-0", "e-"),
        f"told {_delays(told)}; named {_delays(named)}; {wrong} misnamed",
        "; ".join(f"{baseline.name} told {_delays(delays)}" for baseline, delays in baselines.items()),
        "all named, none wrongly",
        max(named) < inf and not wrong,
    )


def naming_time(feeder: Feeder, limit_s: float, every: int) -> Row:
    """The CPU time of all feeds from the onset to the name, under field errors, for one transfer in `every`."""
    quiet, learned = _learn(feeder, 1e-5, field=True)
    trials = [_trial(learned, transfer, _after(quiet, transfer)) for transfer in feeder.transfers()[::every]]
    costs = [trial.feeds_s[: int(min(trial.named, BLOCK))] for trial in trials]
    tracker, calm = deepcopy(learned), list(islice(quiet, ONSET, None))
    quiet_s = seconds(lambda: [tracker.feed(snapshot) for snapshot in calm], repeats=1) / len(calm)
    worst_s, slowest_s = max(map(sum, costs)), max(map(max, costs))
    return Row(
        f"Naming a transfer, {len(feeder.buses)} buses, worst of {len(trials)}",
        f"{worst_s:.3f} s (median {median(map(sum, costs)):.3f} s); slowest feed {slowest_s:.3f} s",
        f"a quiet snapshot: {quiet_s * 1e3:.2f} ms, 1/{worst_s / quiet_s:.0f} as long",
        f"{limit_s} s",
        worst_s < limit_s and all(trial.named < inf for trial in trials),
    )


def _learn(feeder: Feeder, noise: float, field: bool) -> tuple[Scenario, GridTracker]:
    devices = Pmus(noise=noise, field_errors=FieldErrors() if field else None)
    quiet, tracker = Scenario(feeder, snapshots=ONSET + BLOCK, devices=devices), GridTracker.new("bench", Options())
    for snapshot in islice(quiet, ONSET):
        tracker.feed(snapshot)
    return quiet, tracker


def _after(quiet: Scenario, transfer: Switching) -> Block:
    return list(islice(replace(quiet, script={ONSET: transfer}), ONSET, None))


def _trial(learned: GridTracker, transfer: Switching, block: Block) -> Trial:
    tracker, trial = deepcopy(learned), Trial([])
    for delay, snapshot in enumerate(block, 1):
        start = time.process_time()
        events = tracker.feed(snapshot)
        trial.feeds_s.append(time.process_time() - start)
        for event in _alerts(events):
            trial.told = min(trial.told, delay)
            if event.state == "detected":
                continue
            if event.kind == "topology_change" and Switching(event.opened, event.closed) == transfer:
                trial.named = min(trial.named, delay)
            else:
                trial.named, trial.misnamed = inf, True
                print(f"{transfer}, snapshot {delay}: {event.kind} {event.state}: {event.summary}", file=sys.stderr)
        if delay >= FOLLOWED and trial.named < inf and not tracker.progress().open_incidents:
            break
    if trial.named == inf:
        print(f"{transfer}: not named", file=sys.stderr)
    return trial


def _alerts(events: Iterable[Event]) -> Iterator[Event]:
    return (event for event in events if event.kind != "model_ready")


def _delays(delays: Sequence[float]) -> str:
    """How many came at all, and their median and longest delay.

    >>> _delays([1, 2, 9, inf])
    '3 (2, 9)'
    """
    came = [delay for delay in delays if delay < inf]
    return f"{len(came)} ({median(came):g}, {max(came):g})" if came else "0"
