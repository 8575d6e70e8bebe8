"""False alerts in streets where the loads change with the seasons and the grid does not."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

from benchmarks.metering.event_score import alerts, stale_incidents
from benchmarks.metering.plan import Case, Plan
from benchmarks.metering.running import note, recorded, replayed
from benchmarks.table import Row
from simulators import LOADS

FEEDERS_OF_A_KIND = 6
YEAR_DAYS = 365
YEARS_AN_ALERT = 50
LEAST_WATCHED = 0.85
"""The share of the days on which a model must watch: an engine that never learns raises no alert either."""


class Stream(NamedTuple):
    kind: str
    days: float
    watched_days: int
    alerts: list[str]
    """The kind of each, as it was last told."""
    stale: int
    cpu_s: float


def rows(plan: Plan) -> Iterator[Row]:
    cases, streams = plan.cases(FEEDERS_OF_A_KIND), []
    for kind, group in groupby(plan.results(_stream, cases), lambda stream: stream.kind):
        streams += (of_kind := list(group))
        yield _summary(kind, of_kind)
    days, count = sum(stream.days for stream in streams), sum(len(stream.alerts) for stream in streams)
    watched = sum(stream.watched_days for stream in streams) >= LEAST_WATCHED * days
    yield replace(
        _summary(f"all kinds, seeds {cases[0].seed} to {cases[-1].seed}", streams),
        target=f"1 in {YEARS_AN_ALERT} years, with {100 * LEAST_WATCHED:.0f} % watched",
        holds=watched and count <= days / YEAR_DAYS / YEARS_AN_ALERT,
    )


def _stream(case: Case) -> Stream:
    """Every third feeder also stands idle at first."""
    scenario = case.street(days=YEAR_DAYS, loads="changing")
    if case.seed % 3 == 2:
        scenario = replace(scenario, loads=replace(scenario.loads, idle_days=LOADS["idle-at-first"].idle_days))
    with recorded(scenario) as path:
        run = replayed(path, scenario.options, case)
    incidents = alerts(run.events)
    for first, *_ in incidents:
        note(case, f"{first.time} {first.kind}: {first.summary}")
    kinds: list[str] = [incident[-1].kind for incident in incidents]
    return Stream(case.kind, scenario.days, run.watched_days, kinds, stale_incidents(run.events), run.cpu_s)


def _summary(what: str, streams: Sequence[Stream]) -> Row:
    days, kinds = sum(stream.days for stream in streams), Counter(kind for each in streams for kind in each.alerts)
    parts = [
        f"{kinds.total()}" + "".join(f", {count} of them {kind}" for kind, count in kinds.most_common()),
        f"data_stale {sum(stream.stale for stream in streams)}",
        f"watched {min(100, 100 * sum(stream.watched_days for stream in streams) / days):.0f} % of the days",
        f"CPU {sum(stream.cpu_s for stream in streams) * YEAR_DAYS / days:.1f} s a year",
    ]
    return Row(f"False alerts in {days / YEAR_DAYS:.3g} feeder-years: {what}", "; ".join(parts), "", "", holds=True)
