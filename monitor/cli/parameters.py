"""The parameters that `identify`, `replay` and `inspect` share."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

import click

from monitor.cli.dialect import DIALECT_PARAMETERS
from monitor.core.errors import InputError
from monitor.core.options import KnownLine, Method, Options
from monitor.formats.line_table import load_known
from monitor.ingest.options import TUNING_KEYS, checked_options
from monitor.ingest.rejection import quoted
from monitor.ingest.validation import Checker, Key

PARAMETERS = (
    click.argument("file", type=click.Path(readable=False, allow_dash=True)),
    *DIALECT_PARAMETERS,
    click.option("--root", metavar="BUS", help="The bus at the supply. By default the power balance tells."),
    click.option("--method", type=click.Choice(get_args(Method)), default="auto", help="How to learn the grid."),
    click.option("--phases", type=int, metavar="1|3", help="3 if meters that name no phase are spread over three."),
    click.option("--known", metavar="LINES", help="A CSV file of trusted lines: from,to,r_ohm,x_ohm,state."),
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
    click.option("--format", "output_format", type=click.Choice(["text", "json"]), default="text", help="Of results."),
)
"""Each but `file`, `output_format` and those of the dialect goes to `grid_options`."""


def recording_parameters(function: Callable[..., None]) -> Callable[..., None]:
    """Give a command the `PARAMETERS`."""
    for parameter in reversed(PARAMETERS):
        function = parameter(function)
    return function


def grid_options(*, known: str | None, tune: tuple[str, ...], **flags: Any) -> Options:
    """The options that the flags give. Raises InputError with every problem in them."""
    checker = Checker(_flag)
    lines: tuple[KnownLine, ...] = ()
    try:
        lines = () if known is None else load_known(Path(known))
    except InputError as error:
        checker.complain(("known",), *error.problems)
    options = checked_options(checker, (), flags | {"tune": _pairs(checker, tune)}, lines)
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
