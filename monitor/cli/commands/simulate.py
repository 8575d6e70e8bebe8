"""`gridmon simulate`: a simulated feeder's readings, as a recording, on a broker or as C37.118.2 frames."""

import asyncio
import re
import sys
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from math import isnan
from pathlib import Path
from typing import Any

import aiomqtt
import click
from click.core import ParameterSource

from monitor.cli.progress import Bar
from monitor.cli.simulated_area import area_scenario, write_records
from monitor.cli.simulated_street import parse_fault, street_scenario, write_readings, write_truth
from monitor.core.clock import DAY_S, SECOND_NS, iso
from monitor.core.errors import InputError
from monitor.core.event import Ends
from monitor.core.reading import Snapshot
from monitor.ingest.fields import MAX_NAME_CHARACTERS
from monitor.service.config.address import LOOPBACK, Address, parse_address, parse_broker
from simulators import (
    AREA_CHANGES,
    AREA_KINDS,
    FAULTS,
    KINDS,
    LOADS,
    AreaScenario,
    Feeder,
    FieldErrors,
    Homes,
    Households,
    Pmus,
    Scenario,
    SmartMeters,
    StreetScenario,
    Switching,
    ieee33,
    low_voltage,
    radial,
    street_move,
    unbalanced,
    write_csv,
)
from simulators.areas.generation import STYLES
from simulators.devices.meters import USUAL_PERIOD_S
from simulators.output.concentrator import Concentrator, serve_frames
from simulators.output.publisher import publish
from simulators.output.recording import Row
from simulators.output.truth import described, described_area
from simulators.scenario import START_NS

MAX_BUSES = 100_000
"""Far more than any feeder has, and still simulated within seconds."""
MAX_HOUSES = 2_000
"""Several times what one transformer feeds."""
MAX_AREA_METERS = 25_000
"""Somewhat more than a grid may have. They are simulated in about 2 GB."""
PMU_PERIOD_S = 60.0
LAST_TIME_NS = 2**63 - 1
"""In 2262, where 64-bit time stamps end."""
BROKER_ONLY = ("grid", "per_device")
PMU_ONLY = ("feeder", "noise", "field_errors", "serve")
METERING_ONLY = ("days", "metered", "no_head", "loads", "faults", "output_format", "truth")
AREA_ONLY = ("style", "records", "wrong_records")
STREET_ONLY = ("houses", "phases", "no_head")
SNAPSHOTS_ONLY = ("snapshots", "period", "opened", "closed", "move_street")

Operation = tuple[Ends, int]


class Number(click.FloatRange):
    """Click's range lets NaN through."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number: float = super().convert(value, param, ctx)
        if isnan(number):
            self.fail(f"{value!r} is not a number.", param, ctx)
        return number


def _feeder(text: str, seed: int) -> Feeder:
    if text.lower() == "ieee33":
        return ieee33()
    if re.fullmatch(r"\d{1,9}", text) and 2 <= int(text) <= MAX_BUSES:
        return radial(int(text), seed=seed)
    raise click.BadParameter(
        f"{text!r} is neither ieee33 nor a number of buses from 2 to {MAX_BUSES:,}.", param_hint="'--feeder'"
    )


def _operation(text: str) -> Operation:
    if not (match := re.fullmatch(r"(\w+)-(\w+)@(\d{1,18})", text)):
        raise ValueError(f"{text!r} is not a line and a snapshot's number, such as 6-7@1000.")
    return (match[1], match[2]), int(match[3])


def _start_ns(text: str) -> int:
    try:
        instant = datetime.now(UTC).replace(microsecond=0) if text == "now" else datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"{text!r} is neither now nor an ISO 8601 time, such as {iso(START_NS)}.") from None
    return round(instant.replace(tzinfo=instant.tzinfo or UTC).timestamp() * 1e6) * (SECOND_NS // 10**6)


def _grid(name: str) -> str:
    if not (0 < len(name) <= MAX_NAME_CHARACTERS and name.isprintable()):
        raise ValueError(f"a name has 1 to {MAX_NAME_CHARACTERS} printable characters.")
    return name


def _listen(text: str) -> Address:
    if not (address := parse_address(f"{LOOPBACK}:{text}" if text.isdigit() else text)):
        raise ValueError(f"{text!r} is neither a port, such as 4712, nor HOST:PORT.")
    return address


@click.command("simulate")
@click.option("--feeder", default="ieee33", metavar="ieee33|BUSES", help="IEEE 33, or a random feeder of that size.")
@click.option("--houses", type=click.IntRange(1, MAX_HOUSES), help="Instead, a low-voltage feeder with smart meters.")
@click.option(
    "--area", type=click.IntRange(1, MAX_AREA_METERS), metavar="METERS", help="Instead, an area of many transformers."
)
@click.option("--style", type=click.Choice(list(STYLES)), default="american", help="Of the area's transformers.")
@click.option("--phases", type=click.Choice(["1", "3"]), default="1", help="3 simulates unbalanced, coupled phases.")
@click.option("--snapshots", type=click.IntRange(min=1), default=2000, help="How many to simulate.")
@click.option(
    "--period", type=Number(0.001, 86_400), metavar="SECONDS", help="Data time per snapshot: 60, or 900 with --houses."
)
@click.option("--start", type=_start_ns, default=iso(START_NS), metavar="TIME|now", help="The first snapshot's time.")
@click.option("--noise", type=Number(0, 0.1), default=1e-5, help="The PMUs' relative standard deviation.")
@click.option("--field-errors", is_flag=True, help="Add what installed PMUs get wrong: gains, gaps, spikes and more.")
@click.option("--seed", type=click.IntRange(min=0), default=0, help="Decides loads, noise and a random feeder.")
@click.option("--open", "opened", type=_operation, multiple=True, metavar="A-B@N", help="Open a line at snapshot N.")
@click.option("--close", "closed", type=_operation, multiple=True, metavar="A-B@N", help="Close a tie at snapshot N.")
@click.option(
    "--move-street", type=click.IntRange(min=0), metavar="N", help="Feed a street through a tie from snapshot N."
)
@click.option(
    "--metering",
    type=click.Choice(list(KINDS | AREA_KINDS)),
    metavar="KIND",
    help=f"Simulate --houses minute by minute, and meter them or an --area thus: {', '.join(KINDS | AREA_KINDS)}.",
)
@click.option("--days", type=Number(0, min_open=True), default=30, help="With --metering or --area, how long.")
@click.option("--metered", type=Number(0, 1, min_open=True), metavar="SHARE", help="The share of houses with a meter.")
@click.option("--no-head", is_flag=True, help="Leave out the meter at the feeder's head.")
@click.option("--loads", type=click.Choice(list(LOADS)), default="steady", help="How the loads change over the days.")
@click.option(
    "--fault",
    "faults",
    type=parse_fault,
    multiple=True,
    metavar="NAME@DAY",
    help=f"One of {', '.join(FAULTS)}; in an area, of {', '.join(AREA_CHANGES)}.",
)
@click.option("--format", "output_format", type=click.Choice(["csv", "parquet"]), default="csv", help="Of the file.")
@click.option(
    "--truth", type=click.Path(dir_okay=False, path_type=Path), help="Write the true lines, meters and faults there."
)
@click.option(
    "--records", type=click.Path(dir_okay=False, path_type=Path), help="Write an area's table of meters there."
)
@click.option(
    "--wrong-records", type=Number(0, 1), default=0, metavar="SHARE", help="Its share of wrong phases and transformers."
)
@click.option("--broker", type=parse_broker, metavar="mqtt://HOST:PORT", help="Publish there instead of writing CSV.")
@click.option("--grid", type=_grid, default="simulated", metavar="NAME", help="The grid's name in the topics.")
@click.option("--per-device", is_flag=True, help="Publish a message per reading, not per snapshot.")
@click.option(
    "--serve", type=_listen, metavar="[HOST:]PORT", help="Instead, serve IEEE C37.118.2; on loopback if no HOST."
)
@click.option("--rate", type=Number(min=1e-6), help="Snapshots to send a second, if not at full speed.")
def command(
    *,
    feeder: str,
    houses: int | None,
    area: int | None,
    style: str,
    phases: str,
    snapshots: int,
    period: float | None,
    start: int,
    noise: float,
    field_errors: bool,
    seed: int,
    opened: tuple[Operation, ...],
    closed: tuple[Operation, ...],
    move_street: int | None,
    metering: str | None,
    output_format: str,
    truth: Path | None,
    records: Path | None,
    wrong_records: float,
    no_head: bool,
    broker: Address | None,
    grid: str,
    per_device: bool,
    serve: Address | None,
    rate: float | None,
    **street_flags: Any,
) -> None:
    """Simulate a feeder with PMUs or smart meters. Write the recording to standard output, publish or serve it.

    \b
    A load transfer after 1,000 snapshots:
      gridmon simulate --open 6-7@1000 --close 7-20@1000 > feeder.csv
    A street of houses that is fed through another cable after two weeks:
      gridmon simulate --houses 20 --move-street 1344 > village.csv
    A month of cumulative registers, in which a neutral fails after three weeks:
      gridmon simulate --houses 55 --phases 3 --metering registers --fault failing-neutral@21 > street.csv
    Two weeks of an area, and its records with some mistakes:
      gridmon simulate --area 1400 --days 14 --records meters.csv --wrong-records 0.05 > area.csv
    """
    _refuse_stray_area_options(area, records)
    metering = metering or ("means" if area else None)
    _refuse_stray_options(houses or area, metering, broker, serve, rate)
    if metering and (size := houses or area):
        if start < 0 or street_flags["days"] > (LAST_TIME_NS - start) / (DAY_S * SECOND_NS) - 1:
            raise click.UsageError("--start and --days must keep the recording between 1970 and 2262.")
        flags: dict[str, Any] = street_flags | {"seed": seed, "start_ns": start}
        metered = (
            area_scenario(metering, size, style=style, **flags)
            if area
            else street_scenario(metering, size, three_phase=phases == "3", no_head=no_head, **flags)
        )
        _write_beside(metered, truth, records, wrong_records)
        _send_street(metered, output_format, broker, grid, per_device, rate)
        return
    period = period or (USUAL_PERIOD_S if houses else PMU_PERIOD_S)
    if start < 0 or snapshots > (LAST_TIME_NS - start) / (period * SECOND_NS):
        raise click.UsageError("--start, --snapshots and --period must keep the recording between 1970 and 2262.")
    if houses:
        network = low_voltage(houses, seed=seed, three_phase=phases == "3")
    else:
        network = unbalanced(_feeder(feeder, seed), seed=seed) if phases == "3" else _feeder(feeder, seed)
    if move_street is not None:
        if not houses:
            raise click.UsageError("--move-street needs --houses.")
        move = street_move(network)
        opened, closed = (*opened, (move.opened[0], move_street)), (*closed, (move.closed[0], move_street))
    scenario = Scenario(
        network,
        snapshots=snapshots,
        period_s=period,
        script=_script(opened, closed),
        devices=SmartMeters() if houses else Pmus(noise=noise, field_errors=FieldErrors() if field_errors else None),
        loads=Homes() if houses else Households(),
        seed=seed,
        start_ns=start,
    )
    with Bar(snapshots) as bar:
        if broker is not None:
            asyncio.run(_publish(broker, grid, bar.track(scenario), per_device, rate))
        elif serve is not None:
            _serve(serve, period, bar.track(scenario), rate)
        else:
            # On a terminal the rows themselves show the progress.
            write_csv(scenario if sys.stdout.isatty() else bar.track(scenario), sys.stdout)


def _given(names: Sequence[str]) -> str | None:
    """The flag of the first of these parameters that the user has set."""
    context = click.get_current_context()
    flags = {parameter.name: parameter.opts[0] for parameter in context.command.params}
    given = (name for name in names if context.get_parameter_source(name) is not ParameterSource.DEFAULT)
    return next((flags[name] for name in given), None)


def _refuse_stray_area_options(area: int | None, records: Path | None) -> None:
    if not area and (stray := _given(AREA_ONLY)):
        raise click.UsageError(f"{stray} needs --area.")
    if area and (stray := _given(STREET_ONLY + PMU_ONLY + SNAPSHOTS_ONLY)):
        raise click.UsageError(f"{stray} is not for an --area, which takes --style, --metering, --days and --fault.")
    if not records and _given(["wrong_records"]):
        raise click.UsageError("--wrong-records needs --records.")


def _refuse_stray_options(
    houses: int | None, metering: str | None, broker: Address | None, serve: Address | None, rate: float | None
) -> None:
    if broker is None and (stray := _given(BROKER_ONLY)):
        raise click.UsageError(f"{stray} needs --broker.")
    if broker and serve:
        raise click.UsageError("--broker and --serve exclude each other.")
    if rate and not (broker or serve):
        raise click.UsageError("--rate needs --broker or --serve.")
    if houses and (stray := _given(PMU_ONLY)):
        raise click.UsageError(f"{stray} is for PMUs, and --houses has smart meters.")
    if metering and not houses:
        raise click.UsageError("--metering needs --houses or --area.")
    if not metering and (stray := _given(METERING_ONLY)):
        raise click.UsageError(f"{stray} needs --metering.")
    if metering and (stray := _given(SNAPSHOTS_ONLY)):
        raise click.UsageError(
            f"{stray} is for snapshots. --metering has its own periods, and takes --days and --fault."
        )
    if broker and _given(["output_format"]):
        raise click.UsageError("--format is for a file, and --broker publishes JSON.")


def _script(opened: tuple[Operation, ...], closed: tuple[Operation, ...]) -> dict[int, Switching]:
    return {
        number: Switching(*([line for line, at in operations if at == number] for operations in (opened, closed)))
        for _, number in opened + closed
    }


def _write_beside(
    scenario: StreetScenario | AreaScenario, truth: Path | None, records: Path | None, wrong_share: float
) -> None:
    if truth is not None:
        write_truth(described_area(scenario) if isinstance(scenario, AreaScenario) else described(scenario), truth)
    if records is not None and isinstance(scenario, AreaScenario):
        write_records(scenario, records, wrong_share)


def _send_street(
    street: StreetScenario | AreaScenario,
    output_format: str,
    broker: Address | None,
    grid: str,
    per_device: bool,
    rate_hz: float | None,
) -> None:
    with Bar(street.days, "days") as bar:
        if broker is not None:
            stamps = (rows for day in bar.track(street) for rows in day.by_stamp())
            asyncio.run(_publish(broker, grid, stamps, per_device, rate_hz))
        else:
            write_readings(street if sys.stdout.isatty() else bar.track(street), output_format)


def _serve(address: Address, period_s: float, snapshots: Iterable[Snapshot], rate_hz: float | None) -> None:
    try:
        listener = address.listen()
    except OSError as error:
        raise InputError(f"cannot listen on {address}: {error.strerror}") from error
    with listener:
        asyncio.run(serve_frames(listener, Concentrator(period_s=period_s), snapshots, rate_hz=rate_hz))


async def _publish(
    broker: Address, grid: str, snapshots: Iterable[Snapshot | list[Row]], per_device: bool, rate_hz: float | None
) -> None:
    try:
        async with aiomqtt.Client(*broker) as client:
            await publish(client, grid, snapshots, per_device=per_device, rate_hz=rate_hz)
    except aiomqtt.MqttError as error:
        raise InputError(f"cannot publish to mqtt://{broker}: {error}") from error
