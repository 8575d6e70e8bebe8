"""`gridmon diff`: where the records disagree with a model."""

import click
import msgspec

from monitor.cli.commands.export import load_model, print_export
from monitor.cli.recording import byte_stream, shown_name
from monitor.core.errors import InputError
from monitor.formats.compare.difference import compare
from monitor.formats.compare.report import comparison_table, comparison_text
from monitor.formats.records import read_records

DIFFERENT_STATUS = 1
TOLERANCE_PERCENT = 5.0
"""What 12 K does to a conductor's resistance. Records are seldom better than that."""


@click.command("diff")
@click.argument("model_file", metavar="MODEL")
@click.argument("records_file", metavar="RECORDS")
@click.option(
    "--tolerance",
    type=float,
    default=TOLERANCE_PERCENT,
    metavar="PERCENT",
    help="How far an impedance may lie outside its error bar, as a share of the recorded value.",
)
@click.option(
    "--format", "output_format", type=click.Choice(["text", "csv", "json"]), default="text", help="Of results."
)
def command(model_file: str, records_file: str, tolerance: float, output_format: str) -> None:
    """List where RECORDS disagree with MODEL.

    RECORDS is a table of meters, a line table, a pandapower file or another model. For a table of meters, the result is
    the corrections to their phases and transformers, surest first.

    One of the two may be - for standard input. The exit status is 1 if they differ.
    """
    if not 0 <= tolerance < float("inf"):
        raise InputError("--tolerance: must be a percentage of 0 or more")
    if model_file == records_file == "-":
        raise InputError("only one of MODEL and RECORDS can be standard input")
    model = load_model(model_file)
    with byte_stream(records_file) as stream:
        records = read_records(stream, shown_name(records_file))
    result = compare(model, records, tolerance_percent=tolerance)
    if output_format == "csv":
        print_export(comparison_table(result))
    else:
        click.echo(msgspec.json.encode(result) if output_format == "json" else comparison_text(result))
    if result.differences:
        click.get_current_context().exit(DIFFERENT_STATUS)
