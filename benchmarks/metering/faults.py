"""Whether each fault of a street is told, whether it is named with exactly the right meters, and how soon."""

from collections.abc import Iterator, Sequence
from itertools import groupby, product
from statistics import median

import numpy as np

from benchmarks.metering.event_score import FaultScore, alerts, fault_score
from benchmarks.metering.plan import Case, Plan
from benchmarks.metering.running import note, recorded, replayed
from benchmarks.table import Row, share
from monitor.core.errors import InputError
from simulators import FAULTS, KINDS

FEEDERS_OF_A_KIND = 2
DAYS, DAYS_AFTER = 26, (4, 5)
"""The fault begins at any hour, so many days before the recording's end."""
METERED_SHARE = 0.85
"""Unless the kind has fewer meters."""


def rows(plan: Plan) -> Iterator[Row]:
    """Each street is simulated once for each fault."""
    trials = list(product(FAULTS, plan.cases(FEEDERS_OF_A_KIND)))
    by_kind: dict[str, list[FaultScore]] = {kind: [] for kind in plan.kinds}
    for name, group in groupby(zip(trials, plan.results(_trial, trials), strict=True), lambda pair: pair[0][0]):
        scored = [(case.kind, score) for (_, case), score in group if score]
        for kind, score in scored:
            by_kind[kind].append(score)
        yield _summary(f"Fault: {name}", [score for _, score in scored])
    yield from (_summary(f"All faults: {kind}", scores) for kind, scores in by_kind.items())


def _trial(trial: tuple[str, Case]) -> FaultScore | None:
    """None if the street has no place for the fault."""
    name, case = trial
    metered_share = min(METERED_SHARE, KINDS[case.kind].metering.metered_share)
    scenario = case.street(days=DAYS, three_phase=True, metered_share=metered_share)
    day = scenario.days - np.random.default_rng([case.seed, 0, 1]).uniform(*DAYS_AFTER)
    try:
        scenario = scenario.with_fault(name, day=round(day, 2))
    except InputError as error:
        note(case, f"left out: {error}")
        return None
    with recorded(scenario) as path:
        events = replayed(path, scenario.options, case).events
    (expected,) = scenario.expected
    if (score := fault_score(events, expected)).named_s is None:
        told = "; ".join(f"{last.kind} of {' '.join(last.buses) or 'no meter'}" for *_, last in alerts(events))
        note(
            case, f"{name}@{expected.fault.day:g} of {' '.join(sorted(expected.buses))} is told as: {told or 'nothing'}"
        )
    return score


def _delays(verb: str, delays_s: Sequence[float | None]) -> str:
    hours = [delay_s / 3600 for delay_s in delays_s if delay_s is not None]
    after = f", after {median(hours):.1f} h in the median and {max(hours):.1f} h at most" if hours else ""
    return f"{verb} {share(len(hours), len(delays_s))}{after}"


def _summary(what: str, scores: Sequence[FaultScore]) -> Row:
    parts = [
        _delays("told", [score.told_s for score in scores]),
        _delays("named", [score.named_s for score in scores]),
        f"alerts before it {sum(score.early for score in scores)}",
        f"further alerts after it {sum(score.further for score in scores)}",
    ]
    return Row(what, "; ".join(parts), "", "", holds=True)
