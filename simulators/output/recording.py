"""Snapshots as the readings that devices send, and as a CSV file of them."""

import csv
from collections.abc import Iterable
from math import isnan
from typing import TextIO

import numpy as np

from monitor.core.clock import iso
from monitor.core.reading import FIELDS, Snapshot
from simulators.scenario import Scenario

NAMES = tuple(name.replace("_rad", "_deg") for name in FIELDS)
SCALES = np.array([np.degrees(1) if name.endswith("_rad") else 1 for name in FIELDS])
DIGITS = ".12g"
"""Rounding stays a thousand times below the noise of the best instruments."""

Row = dict[str, str | float]
"""One reading, as the object in a message."""


def readings(snapshot: Snapshot) -> list[Row]:
    """An object for each channel that measured anything, with angles in degrees."""
    time = iso(snapshot.time_ns)
    found: list[Row] = []
    for channel, row in zip(snapshot.channels, (snapshot.values * SCALES).tolist(), strict=True):
        if measured := {name: value for name, value in zip(NAMES, row, strict=True) if not isnan(value)}:
            place = {name: label for name, label in zip(channel._fields, channel, strict=True) if label is not None}
            found.append({"time": time, **place, **measured})
    return found


def write_csv(snapshots: Iterable[Snapshot], stream: TextIO) -> None:
    """Write a row per reading. The columns are the fields that the first snapshot with any reading has.

    A scenario adds those that name the channels which join later.
    """
    channels = snapshots.channels if isinstance(snapshots, Scenario) else ()
    places = {name for channel in channels for name, label in channel._asdict().items() if label}
    writer = None
    for rows in filter(None, map(readings, snapshots)):
        if writer is None:
            used = places.union(*rows)
            columns = [name for name in ("time", "bus", "phase", "to", *NAMES) if name in used]
            writer = csv.DictWriter(stream, columns, lineterminator="\n")
            writer.writeheader()
        writer.writerows(
            {name: value if isinstance(value, str) else format(value, DIGITS) for name, value in row.items()}
            for row in rows
        )
