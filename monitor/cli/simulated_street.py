"""`gridmon simulate --metering`: the street that the flags describe, and the files that are written of it."""

import re
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import msgspec

from monitor.core.errors import InputError
from simulators import AREA_CHANGES, FAULTS, KINDS, LOADS, Readings, StreetScenario, street
from simulators.output.tables import to_csv, to_parquet


def parse_fault(text: str) -> tuple[float, str]:
    """Its day and its name."""
    if not (match := re.fullmatch(r"(.*)@(\d{1,6}(?:\.\d+)?)", text)):
        raise ValueError(f"{text!r} is not a fault and a day, such as bad-joint@21.5.")
    if match[1] not in FAULTS + AREA_CHANGES:
        raise ValueError(f"{match[1]!r} is none of {', '.join(FAULTS + AREA_CHANGES)}.")
    return float(match[2]), match[1]


def check_days(days: float, loads: str) -> None:
    if days <= (idle_days := LOADS[loads].idle_days):
        raise click.UsageError(f"--loads {loads} draws nothing for {idle_days:g} days, so --days must be more.")


def street_scenario(
    kind: str,
    houses: int,
    *,
    three_phase: bool,
    seed: int,
    start_ns: int,
    days: float,
    metered: float | None,
    no_head: bool,
    loads: str,
    faults: Sequence[tuple[float, str]],
) -> StreetScenario:
    check_days(days, loads)
    if kind not in KINDS:
        raise click.UsageError(f"--metering {kind} needs --area.")
    changes: dict[str, Any] = {"head": False} if no_head else {}
    if metered is not None:
        changes["metered_share"] = metered
    scenario = street(kind, houses=houses, days=days, seed=seed, three_phase=three_phase, loads=loads, **changes)
    for day, name in sorted(faults):
        try:
            scenario = scenario.with_fault(name, day=day)
        except InputError as error:
            raise click.BadParameter(f"{error}.", param_hint="'--fault'") from None
    return replace(scenario, start_ns=start_ns)


def write_readings(batches: Iterable[Readings], output_format: str) -> None:
    """To standard output."""
    if output_format == "parquet" and sys.stdout.isatty():
        raise click.UsageError("Parquet is no text; redirect the output to a file.")
    (to_parquet if output_format == "parquet" else to_csv)(batches, sys.stdout.buffer)


def write_truth(truth: dict[str, Any], path: Path) -> None:
    write_file("--truth", path, msgspec.json.format(msgspec.json.encode(truth)) + b"\n")


def write_file(flag: str, path: Path, content: bytes) -> None:
    try:
        path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{flag}: cannot write {path}: {error.strerror}") from error
