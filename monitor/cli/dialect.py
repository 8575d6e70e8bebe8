"""The flags that say how a recording is written."""

from pathlib import Path

import click

from monitor.core.errors import InputError
from monitor.ingest.mapping import FieldMap, checked_mapping
from monitor.ingest.tables.rows import Dialect
from monitor.ingest.validation import Checker, dotted
from monitor.service.config.sources import checked_zone
from monitor.service.config.toml import read_document

DIALECT_PARAMETERS = (
    click.option("--mapping", metavar="TOML", help="A file that says which columns hold which fields."),
    click.option("--time-zone", metavar="ZONE", help="Of stamps that name none, such as Europe/Berlin."),
    click.option("--devices", is_flag=True, help="FILE is a folder with a file for each device of one grid."),
)


def file_dialect(mapping: str | None, time_zone: str | None) -> Dialect:
    """What the flags say. Raises InputError."""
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
