"""Whether `certain`, `identified` and the error bars mean what they say, over generated feeders of mixed kinds."""

from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from statistics import median

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.estimation.scoring import Score, score
from benchmarks.table import Row, share
from monitor.core.options import Options, Tuning
from monitor.engine.batch import identify
from simulators import (
    Feeder,
    Homes,
    Pmus,
    Scenario,
    SmartMeters,
    low_voltage,
    meshed,
    radial,
    unbalanced,
    with_junctions,
    with_transformer,
)
from simulators.devices.meters import USUAL_PERIOD_S

FEEDERS_OF_A_KIND = 10
WORKERS = 2
METERS = (10, 30)
PMU_NOISE, PMU_SNAPSHOTS, METER_DAYS = (1e-4, 1e-3), (200, 1500), (4, 30)
"""Ranges, drawn from evenly in the logarithm. Their poor ends leave real doubt."""
CERTAIN_TARGET = 0.99
COVERAGE_TARGET = (0.93, 0.98)
"""About the 95.4 % of a normal error. Error bars that are too wide miss it too."""
COST_HOUSES, COST_DAYS = 20, 30


def _drawn(seed: int, *ranges: tuple[float, float]) -> list[float]:
    low, high = np.log(ranges).T
    return list(np.exp(np.random.default_rng([seed, 3]).uniform(low, high)))


def _pmus(seed: int, vary: Callable[[Feeder], Feeder] = lambda feeder: feeder, *, flows: bool = False) -> Scenario:
    size, noise, snapshots = _drawn(seed, METERS, PMU_NOISE, PMU_SNAPSHOTS)
    feeder = vary(radial(round(size), seed=seed))
    devices = Pmus(noise=noise, at=(feeder.root, *feeder.customers), flows=flows)
    return Scenario(feeder, snapshots=round(snapshots), devices=devices, seed=seed)


def _meters(seed: int, devices: SmartMeters, *, three_phase: bool = False, odd_houses: int = 0) -> Scenario:
    houses, days = _drawn(seed, METERS, METER_DAYS)
    feeder = low_voltage(
        round(houses), seed=seed, three_phase=three_phase, three_phase_houses=2, vacant=odd_houses, flats=odd_houses
    )
    return _metered(feeder, devices, days, seed)


def _metered(feeder: Feeder, devices: SmartMeters, days: float, seed: int) -> Scenario:
    snapshots = round(days * 86_400 / USUAL_PERIOD_S)
    return Scenario(feeder, snapshots=snapshots, period_s=USUAL_PERIOD_S, devices=devices, loads=Homes(), seed=seed)


KINDS: dict[str, Callable[[int], Scenario]] = {
    "PMUs, radial": _pmus,
    "PMUs, meshed": lambda seed: _pmus(seed, meshed),
    "PMUs, hidden junctions": lambda seed: _pmus(seed, with_junctions),
    "PMUs, line currents, a transformer": lambda seed: _pmus(seed, lambda x: with_transformer(x, "6"), flows=True),
    "PMUs, three untransposed phases": lambda seed: _pmus(seed, lambda x: unbalanced(x, skew=0.1, seed=seed)),
    "Meters, 0.1 V": lambda seed: _meters(seed, SmartMeters()),
    "Meters, 1 V": lambda seed: _meters(seed, SmartMeters(step_v=1)),
    "Meters, averaged power": lambda seed: _meters(seed, SmartMeters(averaged=True)),
    "Meters, no head meter, no reactive power": lambda seed: _meters(seed, SmartMeters(head=False, reactive=False)),
    "Meters, a vacant house, two on one bus": lambda seed: _meters(seed, SmartMeters(), odd_houses=1),
    "Meters, an unmetered house": lambda seed: _meters(seed, SmartMeters(unmetered=["h5"])),
    "Meters, three phases": lambda seed: _meters(seed, SmartMeters(), three_phase=True),
}
COSTS = {
    "0.1 V steps, spot power": SmartMeters(),
    "1 V steps": SmartMeters(step_v=1),
    "averaged power": SmartMeters(averaged=True),
    "both": SmartMeters(step_v=1, averaged=True),
}


def scenarios(kind: str) -> list[Scenario]:
    """No two kinds share a seed, and so a feeder."""
    first = list(KINDS).index(kind) * FEEDERS_OF_A_KIND
    return [KINDS[kind](seed) for seed in range(first, first + FEEDERS_OF_A_KIND)]


def _paper_applies(scenario: Scenario) -> bool:
    """It needs a balanced tree on one voltage level, a meter at the root, and reactive power."""
    feeder, devices = scenario.feeder, scenario.devices
    if feeder.three_phase or feeder.ratios or len(feeder.lines) >= len(feeder.buses):
        return False
    return not isinstance(devices, SmartMeters) or (devices.head and devices.reactive)


def _scores(scenario: Scenario) -> tuple[Score, Score]:
    """Of `auto`, which is told only whether there are three phases, and of the paper's method, told the root."""
    snapshots = list(scenario)
    auto = score(identify(snapshots, Options(phases=3 if scenario.feeder.three_phase else 1)), scenario)
    if not _paper_applies(scenario):
        return auto, Score()
    paper = Options(root=scenario.feeder.root, method="grouping", tuning=Tuning(moments="pairwise"))
    return auto, score(identify(snapshots, paper), scenario)


def _total(scores: list[tuple[Score, Score]]) -> tuple[Score, Score]:
    return sum((auto for auto, _ in scores), Score()), sum((paper for _, paper in scores), Score())


def _found(total: Score) -> str:
    error = f", median error of r {100 * median(total.errors):.1f} %" if total.errors else ""
    return f"found {share(total.found, total.true)}{error}"


def _summary(what: str, auto: Score, paper: Score) -> Row:
    parts = [
        f"certain and right {share(auto.certain_right, auto.certain)}",
        _found(auto),
        f"within two deviations {share(auto.covered, len(auto.deviations))}",
        f"identified {auto.identified}, wrongly {auto.identified_wrong}",
        *([f"phases right {share(auto.phases_right, auto.phases)}"] if auto.phases else []),
    ]
    return Row(what, "; ".join(parts), f"recursive grouping: {_found(paper)}" if paper.feeders else "", "", holds=True)


def rows() -> Iterator[Row]:
    with ProcessPoolExecutor(WORKERS, initializer=threadpool_limits, initargs=(1,)) as pool:
        totals = []
        for kind in KINDS:
            totals.append(_total(list(pool.map(_scores, scenarios(kind)))))
            yield _summary(kind, *totals[-1])
        auto, paper = _total(totals)
        yield replace(_summary(f"All {auto.feeders} feeders", auto, paper), peer="")
        yield from _targets(auto)
        compared = _total([pair for pair in totals if pair[1].feeders])
        yield _summary(f"The {paper.feeders} feeders that suit recursive grouping", *compared)
        for name, devices in COSTS.items():
            seeds = range(auto.feeders, auto.feeders + FEEDERS_OF_A_KIND)
            same = [_metered(low_voltage(COST_HOUSES, seed=seed), devices, COST_DAYS, seed) for seed in seeds]
            yield _summary(f"{COST_HOUSES} houses, {COST_DAYS} days, {name}", *_total(list(pool.map(_scores, same))))


def _targets(auto: Score) -> Iterator[Row]:
    low, high = COVERAGE_TARGET
    right, covered = (auto.certain_right, auto.certain), (auto.covered, len(auto.deviations))
    holds = right[0] >= CERTAIN_TARGET * right[1] > 0
    yield Row("Certain lines that are right", share(*right), "", f"{100 * CERTAIN_TARGET:.0f} %", holds)
    holds = 0 < low * covered[1] <= covered[0] <= high * covered[1]
    yield Row("Impedances within two deviations", share(*covered), "", f"{100 * low:.0f} to {100 * high:.0f} %", holds)
