"""Each meter's phase and transformer, from two weeks of readings."""

from collections import Counter
from collections.abc import Iterator
from itertools import groupby

from benchmarks.areas.cases import AreaCase, seeded
from benchmarks.areas.scoring import score
from benchmarks.metering.plan import Plan
from benchmarks.table import Row, share
from monitor.engine.batch import identify

DAYS = 14
CASES = [
    *(AreaCase(style, "means", records) for style in ("american", "european", "mixed") for records in (False, True)),
    *(AreaCase("american", kind, records=False) for kind in ("spot-voltage", "hourly", "wrong-clocks", "some-power")),
    *(AreaCase(style, "voltage-unaligned", records) for style in ("american", "european") for records in (False, True)),
]
MAX_WRONGLY_CERTAIN = 0.01


def rows(plan: Plan) -> Iterator[Row]:
    cases = seeded(CASES, plan, areas=2)
    for name, results in groupby(zip(cases, plan.results(_scored, cases), strict=True), lambda pair: str(pair[0])):
        counts = sum((one for _, one in results), Counter[str]())
        yield Row(
            f"Divide: {name}",
            f"phases wrong {share(counts['wrong_phases'], counts['phases'])};"
            f" transformers exactly right {share(counts['right_transformers'], counts['transformers'])};"
            f" certain {share(counts['certain'], counts['claims'])}, {counts['wrongly_certain']} of them wrong;"
            f" ohms within two deviations {share(counts['within'], counts['ohms'])}",
            "",
            f"{1 - MAX_WRONGLY_CERTAIN:.0%} of the certain right",
            counts["wrongly_certain"] <= MAX_WRONGLY_CERTAIN * counts["certain"] > 0,
        )


def _scored(case: AreaCase) -> Counter[str]:
    scenario = case.scenario(DAYS)
    return score(identify(scenario.snapshots(), case.options(scenario)), scenario.truth)
