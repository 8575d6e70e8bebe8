"""How soon a move is told and named, and how often an alert comes where nothing has moved."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from benchmarks.areas.cases import AreaCase, replayed, seeded
from benchmarks.metering.event_score import FaultScore, Move, alerts, fault_score
from benchmarks.metering.plan import Plan
from benchmarks.metering.running import note
from benchmarks.table import Row

CHANGE_DAY, WATCHED_DAYS = 7, 2
CHANGES = [
    (AreaCase("american", "means", records=False), "transformer-phase"),
    (AreaCase("american", "means", records=False), "meter-transformer"),
    (AreaCase("european", "means", records=True), "meter-phase"),
    (AreaCase("european", "means", records=True), "street-transformer"),
    (AreaCase("american", "voltage-unaligned", records=True), "transformer-phase"),
    (AreaCase("european", "voltage-unaligned", records=True), "street-transformer"),
]
METERS = 300
QUIET = [
    *(AreaCase(style, "means", records=style != "american") for style in ("american", "european", "mixed")),
    *(AreaCase("american", kind, records=False) for kind in ("wrong-clocks", "some-power", "hourly")),
    *(AreaCase("european", kind, records=True) for kind in ("spot-voltage", "half-metered", "voltage-unaligned")),
    AreaCase("american", "voltage-unaligned", records=True),
]
QUIET_DAYS = 60


def rows(plan: Plan) -> Iterator[Row]:
    cases = seeded([case for case, _ in CHANGES], plan, areas=5)
    jobs = [(case, CHANGES[k * len(CHANGES) // len(cases)][1]) for k, case in enumerate(cases)]
    for what, results in groupby(
        zip(jobs, plan.results(_change, jobs), strict=True), lambda x: f"{x[0][1]}: {x[0][0]}"
    ):
        scores = [score for _, score in results]
        false = sum(score.early + score.further for score in scores)
        told, named = _hours([score.told_s for score in scores]), _hours([score.named_s for score in scores])
        yield Row(f"Move, {what}", f"told {told}; named {named}; {false} other alerts", "", "no other alert", not false)


def quiet_rows(plan: Plan) -> Iterator[Row]:
    cases, days = seeded(QUIET, plan, areas=1), plan.days or QUIET_DAYS
    counts = list(plan.results(_quiet, [(case, days) for case in cases]))
    years = sum(case.meters or METERS for case in cases) * days / 365
    what = f"False alerts in {len(cases)} areas of {days:g} days, {years:,.0f} meter-years"
    yield Row(what, str(sum(counts)), "", "none", not any(counts))


def _hours(delays_s: list[float | None]) -> str:
    hours = [delay_s / 3600 for delay_s in delays_s if delay_s is not None]
    spread = f", median {np.median(hours):.1f} h, longest {max(hours):.1f} h" if hours else ""
    return f"{len(hours)} of {len(delays_s)}{spread}"


def _change(job: tuple[AreaCase, str]) -> FaultScore:
    """It is made at an hour of the working day that the seed gives."""
    case, name = job
    case, day = case._replace(meters=case.meters or METERS), CHANGE_DAY + (8 + case.seed % 9) / 24
    scenario = case.scenario(CHANGE_DAY + 1 + WATCHED_DAYS, [(name, day)])
    events = replayed(scenario, case.options(scenario))[1]
    score = fault_score(events, Move(scenario.time_ns(day), scenario.changes[0].meters))
    if score.named_s is None or score.early or score.further:
        told = "".join(f"\n  {x.time} {x.id} {x.state}: {x.summary}" for incident in alerts(events) for x in incident)
        note(f"{case}, seed {case.seed}", f"{name} of {sorted(scenario.changes[0].meters)} on day {day:.2f}{told}")
    return score


def _quiet(job: tuple[AreaCase, float]) -> int:
    case, days = job
    scenario = case._replace(meters=case.meters or METERS).scenario(days, loads="changing")
    incidents = alerts(replayed(scenario, case.options(scenario))[1])
    for first, *_ in incidents:
        note(f"{case}, seed {case.seed}", f"{first.time} {first.kind}: {first.summary}")
    return len(incidents)
