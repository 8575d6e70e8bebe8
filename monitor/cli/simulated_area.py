"""`gridmon simulate --area`: the area that the flags describe, and its table of meters."""

from collections.abc import Sequence
from pathlib import Path

import click

from monitor.cli.simulated_street import check_days, write_file
from monitor.core.errors import InputError
from simulators import AREA_KINDS, AreaScenario, area
from simulators.output.tables import records_csv


def area_scenario(
    kind: str,
    meters: int,
    *,
    style: str,
    seed: int,
    start_ns: int,
    days: float,
    metered: float | None,
    loads: str,
    faults: Sequence[tuple[float, str]],
) -> AreaScenario:
    check_days(days, loads)
    if kind not in AREA_KINDS:
        raise click.UsageError(f"--metering {kind} is for --houses. An area has {', '.join(AREA_KINDS)}.")
    share = AREA_KINDS[kind].metering.metered_share if metered is None else metered
    changes = [(name, day) for day, name in faults]
    try:
        return area(
            meters,
            days,
            seed,
            style=style,
            kind=kind,
            changes=changes,
            loads=loads,
            start_ns=start_ns,
            metered_share=share,
        )
    except InputError as error:
        raise click.BadParameter(f"{error}.", param_hint="'--fault'") from None


def write_records(scenario: AreaScenario, path: Path, wrong_share: float) -> None:
    records = scenario.records(wrong_phases=wrong_share, wrong_transformers=wrong_share)
    write_file("--records", path, records_csv(records))
