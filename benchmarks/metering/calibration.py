"""Whether `certain` and the error bars mean what they say, under each kind of metering."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from statistics import median

import numpy as np

from benchmarks.metering.model_score import ModelScore, model_score
from benchmarks.metering.plan import HOUSES, Case, Plan
from benchmarks.metering.running import identified, note, recorded
from benchmarks.table import Row, share

FEEDERS_OF_A_KIND = 10
DAYS = 30
FEWEST_HOUSES = 15
CERTAIN_TARGET = 0.99
COVERAGE_TARGET = (0.90, 0.98)
"""About the 95.4 % of a normal error. Error bars that are too wide miss it too."""


def rows(plan: Plan) -> Iterator[Row]:
    cases, total = plan.cases(FEEDERS_OF_A_KIND), ModelScore()
    for kind, scores in groupby(zip(cases, plan.results(_score, cases), strict=True), lambda pair: pair[0].kind):
        of_kind = sum((score for _, score in scores), ModelScore())
        total += of_kind
        yield _summary(f"{kind}, {of_kind.feeders} feeders", of_kind)
    yield _summary(f"All {total.feeders} feeders, seeds {cases[0].seed} to {cases[-1].seed}", total)
    right, (low, high) = total.certain - len(total.wrong), COVERAGE_TARGET
    holds = right >= CERTAIN_TARGET * total.certain > 0
    yield Row("Certain lines that are right", share(right, total.certain), "", f"{100 * CERTAIN_TARGET:.0f} %", holds)
    stated, target = len(total.deviations), f"{100 * low:.0f} to {100 * high:.0f} %"
    holds = 0 < low * stated <= total.covered <= high * stated
    yield Row("Impedances within two deviations", share(total.covered, stated), "", target, holds)


def _score(case: Case) -> ModelScore:
    houses = int(np.random.default_rng([case.seed, 0, 1]).integers(FEWEST_HOUSES, HOUSES + 1))
    scenario = case.street(days=DAYS, houses=houses)
    with recorded(scenario) as path:
        run = identified(path, scenario.options, case)
    score = model_score(run.model, scenario.feeder, scenario.metered)
    if score.wrong:
        note(case, f"{len(scenario.homes)} houses; certain and wrong: {', '.join(score.wrong)}")
    return replace(score, cpu_s=(run.cpu_s,))


def _summary(what: str, score: ModelScore) -> Row:
    parts = [
        f"branches found {share(score.found, score.branches)}",
        f"found and certain {share(score.found_certain, score.branches)}",
        f"certain lines right {share(score.certain - len(score.wrong), score.certain)}",
        f"phases wrong {score.wrong_phases} and unstated {score.unstated_phases} of {score.phases}",
        f"within two deviations {share(score.covered, len(score.deviations))}",
        *([f"median error of r {100 * median(score.errors):.1f} %"] if score.errors else []),
        f"CPU {median(score.cpu_s):.1f} s in the median and {max(score.cpu_s):.1f} s at most",
    ]
    return Row(what, "; ".join(parts), "", "", holds=True)
