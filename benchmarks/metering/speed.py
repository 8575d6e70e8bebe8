"""The CPU time of learning from a month of a street's readings, and of replaying a year, from a CSV file."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from pyarrow import csv

from benchmarks.metering.plan import Case, Plan
from benchmarks.metering.running import identified, recorded, replayed
from benchmarks.table import Row, seconds

MONTH_DAYS, YEAR_DAYS = 30, 365
IDENTIFY_LIMIT_S, REPLAY_LIMIT_S = 5, 60


def rows(plan: Plan) -> Iterator[Row]:
    cases = plan.cases(feeders=1)
    yield from plan.results(_timed, [(case, replay) for replay in (False, True) for case in cases])


def _timed(job: tuple[Case, bool]) -> Row:
    """The limits hold for the default sizes. Giving up is quick too, so a run must end with a model."""
    case, replay = job
    scenario = case.street(days=MONTH_DAYS, three_phase=True)
    if replay:
        scenario = replace(scenario, days=case.plan.replay_days or YEAR_DAYS)
    with recorded(scenario, ".csv") as path:
        run = (replayed if replay else identified)(path, scenario.options, case)
        peer_s = seconds(lambda: read_and_regress(path, scenario.metering.period_s), repeats=2)
    limit_s = REPLAY_LIMIT_S if replay else IDENTIFY_LIMIT_S
    return Row(
        f"{'Replay' if replay else 'Identify'} {scenario.days:g} days of {len(scenario.homes)} houses: {case}",
        f"{run.cpu_s:.1f} s, {run.cpu_s / peer_s:.0f} times the peer; `{run.model.status}`",
        f"pyarrow and one regression: {peer_s:.2f} s",
        f"{limit_s} s",
        run.cpu_s < limit_s and run.model.status != "learning",
    )


def read_and_regress(path: Path, period_s: int) -> np.ndarray:
    """The least that any method does: read, average by period, and regress the voltages on the other fields."""
    table = csv.read_csv(path, csv.ReadOptions(use_threads=False))
    time_s = table["time"].to_numpy().astype("M8[s]").astype(np.int64)
    names = [name for name in ("bus", "phase") if name in table.column_names]
    labels = [table[name].combine_chunks().dictionary_encode().indices.to_numpy() for name in names]
    codes = np.ravel_multi_index(labels, [label.max() + 1 for label in labels])
    meter = np.cumsum(np.bincount(codes) > 0)[codes] - 1
    row = (time_s - time_s.min()) // period_s
    shape, means = (row.max() + 1, meter.max() + 1), []
    for name in table.column_names[1 + len(names) :]:
        values = table[name].to_numpy().astype(float)
        cells, values = np.ravel_multi_index((row, meter), shape)[~np.isnan(values)], values[~np.isnan(values)]
        sums, counts = (np.bincount(cells, weights, np.prod(shape)) for weights in (values, None))
        means.append((sums / np.maximum(counts, 1)).reshape(shape))
    return np.linalg.lstsq(np.hstack([np.ones((shape[0], 1)), *means[1:]]), means[0])[0]
