"""The daemon under load. `python -m benchmarks.service [--scale SHARE] [PART ...]` runs some parts, or smaller ones."""

import sys
from collections.abc import Iterator, Sequence
from functools import partial

import click
from threadpoolctl import threadpool_limits

from benchmarks.service import dask, fleet, pmus
from benchmarks.table import Row, printed

PARTS = {
    "messages": partial(pmus.rows, per_device=True),
    "snapshots": partial(pmus.rows, per_device=False),
    "fleet": fleet.fleet,
    "stream": fleet.stream,
    "dask": dask.rows,
}


def rows(parts: Sequence[str] = (), scale: float = 1.0) -> Iterator[Row]:
    for part in parts or PARTS:
        yield from PARTS[part](scale)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--scale", type=click.FloatRange(0, 100), default=1.0, help="Multiplies each duration and count.")
def main(parts: tuple[str, ...], scale: float) -> None:
    with threadpool_limits(1):
        sys.exit(printed(rows(parts, scale)))
