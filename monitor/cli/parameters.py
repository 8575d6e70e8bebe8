"""The parameters that the commands that take a recording share: how a recording is written, and how it is learned."""

from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import Any, get_args

import click

from monitor.cli import FORMAT
from monitor.core.errors import InputError
from monitor.core.options import Method, Options
from monitor.formats.line_table import load_known
from monitor.formats.meter_table import load_meters
from monitor.formats.table_file import checked_rows
from monitor.ingest.mapping import FieldMap, checked_mapping
from monitor.ingest.options import TUNING_KEYS, checked_options
from monitor.ingest.rejection import quoted
from monitor.ingest.tables.rows import Dialect
from monitor.ingest.validation import Checker, Key, dotted
from monitor.service.config.sources import checked_zone
from monitor.service.config.toml import read_document

READER_PARAMETERS = (
    click.argument("file", type=click.Path(readable=False, allow_dash=True)),
    click.option("--mapping", metavar="TOML", help="A file that says which columns hold which fields."),
    click.option("--time-zone", metavar="ZONE", help="Of stamps that name none, such as Europe/Berlin."),
    click.option("--devices", is_flag=True, help="FILE is a folder with a file for each device of one grid."),
)
PARAMETERS = (
    *READER_PARAMETERS,
    click.option("--root", metavar="BUS", help="The bus at the supply. By default the power balance tells."),
    click.option("--method", type=click.Choice(get_args(Method)), default="auto", help="How to learn the grid."),
    click.option("--phases", type=int, metavar="1|3", help="3 if meters that name no phase are spread over three."),
    click.option("--known", metavar="LINES", help="A CSV file of trusted lines: from,to,r_ohm,x_ohm,state."),
    click.option(
        "--meters", metavar="TABLE", help="The records of the meters: bus,phase,transformer,label,latitude,longitude."
    ),
    click.option(
        "--nominal-v", type=float, metavar="VOLTS", help="The voltage, if readings are angles and power only."
    ),
    click.option(
        "--false-alerts-per-year",
        type=float,
        default=Options.false_alerts_per_year,
        metavar="RATE",
        help="The sensitivity: the more are allowed, the smaller the changes that are told.",
    ),
    click.option("--capacitor", "capacitors", multiple=True, metavar="BUS", help="A bus with a switched capacitor."),
    click.option("--regulator", "regulators", multiple=True, metavar="BUS", help="A bus with an in-line regulator."),
    click.option("--tune", multiple=True, metavar="KEY=VALUE", help=f"Vary a named method: {', '.join(TUNING_KEYS)}."),
    FORMAT,
)
"""Each but `file`, `devices` and `output_format` goes to `checked_flags`."""


def recording_parameters(function: Callable[..., None]) -> Callable[..., None]:
    """Give a command the `PARAMETERS`."""
    return reduce(lambda inner, parameter: parameter(inner), reversed(PARAMETERS), function)


def reader_parameters(function: Callable[..., None]) -> Callable[..., None]:
    """Give a command only the `READER_PARAMETERS`."""
    return reduce(lambda inner, parameter: parameter(inner), reversed(READER_PARAMETERS), function)


def checked_flags(*, mapping: str | None, time_zone: str | None, **flags: Any) -> tuple[Options, Dialect]:
    """How to learn the grid, and how to read the file. Raises InputError."""
    return grid_options(**flags), checked_dialect(mapping, time_zone)


def grid_options(*, known: str | None, meters: str | None, tune: tuple[str, ...], **flags: Any) -> Options:
    """The options that the flags give. Raises InputError with every problem in them."""
    checker = Checker(_flag)
    lines = () if known is None else checked_rows(checker, ("known",), Path(known), load_known)
    records = () if meters is None else checked_rows(checker, ("meters",), Path(meters), load_meters)
    options = checked_options(checker, (), flags | {"tune": _pairs(checker, tune)}, lines, records)
    checker.raise_problems()
    return options


def _flag(key: Key) -> str:
    name = {"capacitors": "capacitor", "regulators": "regulator"}.get(key[0], key[0])
    return " ".join([f"--{name.replace('_', '-')}", *key[1:]])


def _pairs(checker: Checker, texts: tuple[str, ...]) -> dict[str, object]:
    pairs: dict[str, object] = {}
    for text in texts:
        key, equals, value = map(str.strip, text.partition("="))
        if not (key and equals):
            checker.complain(("tune",), f"{quoted(text)} is not KEY=VALUE, such as solver=omp")
        elif key in pairs:
            checker.complain(("tune", key), "is given more than once")
        else:
            pairs[key] = _typed(value)
    return pairs


def _typed(text: str) -> object:
    """A value as the configuration would hold it.

    >>> [_typed(text) for text in ("3", ".01", "True", "omp")]
    [3, 0.01, True, 'omp']
    """
    for parse in (int, float):
        with suppress(ValueError):
            return parse(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def checked_dialect(mapping: str | None, time_zone: str | None) -> Dialect:
    """How to read the file. Raises InputError."""
    checker = Checker(lambda key: f"--{key[0]}")
    zone = checked_zone(checker, ("time-zone",), time_zone)
    fields = FieldMap()
    try:
        fields = fields if mapping is None else _load_mapping(Path(mapping))
    except InputError as error:
        checker.complain(("mapping",), *error.problems)
    checker.raise_problems()
    return Dialect(fields, zone)


def _load_mapping(path: Path) -> FieldMap:
    checker = Checker(lambda key: f"{path}: {dotted(key)}" if key else str(path))
    mapping = checked_mapping(checker, (), read_document(path))
    nested = [(quantity.field, "when") for quantity in mapping.quantities if quantity.when]
    for key in [("entries",)] * bool(mapping.entries) + nested:
        checker.complain(key, "is for messages; a file needs a column for each quantity")
    for quantity in mapping.quantities:
        if quantity.total and not mapping.phases:
            checker.complain((quantity.field, "total"), "needs each phase's voltage in the same row; give phases")
    checker.raise_problems()
    return mapping
