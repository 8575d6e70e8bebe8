"""`gridmon export`: a model in another tool's format."""

from math import sqrt

import click
from msgspec.structs import replace

from monitor.cli.recording import byte_stream, print_notes, shown_name
from monitor.core.model import Model
from monitor.formats.geojson import geojson
from monitor.formats.graphml import graphml
from monitor.formats.line_table import line_table
from monitor.formats.matpower import matpower_case
from monitor.formats.meter_table import meter_table
from monitor.formats.opendss import opendss_script
from monitor.formats.pandapower import pandapower_json
from monitor.formats.powerflow_case import Export, named
from monitor.formats.records import read_model, require_lines
from monitor.formats.svg import diagram

POWER_FLOWS = {"pandapower": pandapower_json, "opendss": opendss_script, "matpower": matpower_case}
OF_METERS = {"meters": meter_table, "geojson": geojson}
FORMATS = POWER_FLOWS | {"graphml": graphml, "csv": line_table, "svg": diagram} | OF_METERS


@click.command("export")
@click.argument("file", metavar="MODEL")
@click.option("--format", "output_format", type=click.Choice(list(FORMATS)), required=True, help="Of the result.")
@click.option("--line-to-line", is_flag=True, help="The readings' volts were line to line, not phase to neutral.")
def command(file: str, output_format: str, line_to_line: bool) -> None:
    """Print MODEL, a file from `identify --format json` or - for standard input, in another format.

    What the format cannot hold, and whatever had to be assumed, is told on standard error.
    """
    model = load_model(file)
    if output_format not in OF_METERS:
        require_lines(model, shown_name(file))
    if line_to_line and output_format in POWER_FLOWS:
        buses = (replace(bus, level_v=bus.level_v and bus.level_v / sqrt(3)) for bus in model.buses)
        model = replace(model, buses=tuple(buses))
    text, notes = FORMATS[output_format](model)
    if output_format not in OF_METERS and (uncertain := [line for line in model.lines if not line.certain]):
        notes += (f"These lines are best guesses, and are marked so: {named(uncertain)}.",)
    if model.status != "identified":
        notes += (f"The model's status is {model.status}.", *model.warnings)
    print_export(Export(text, notes))


def print_export(export: Export) -> None:
    """The notes go to standard error."""
    print_notes(f"Note: {note}" for note in export.notes)
    # As bytes, because each format is UTF-8 whatever the terminal's encoding.
    click.echo(export.text.encode(), nl=False)


def load_model(file: str) -> Model:
    """The model in a file, or on standard input for -."""
    with byte_stream(file) as stream:
        return read_model(stream, shown_name(file))
