"""Powers from energies that are aligned already, and all at hand."""

from collections.abc import Sequence

import numpy as np

from monitor.core.arrays import Index, Real
from monitor.core.reading import FIELDS, Channel, Reading
from monitor.ingest.energy.conversion import Converter, Fields
from monitor.ingest.rejection import Reason

FIRST_READINGS = 5
"""Of each series, to learn its period from: four intervals outvote a lost reading."""


def with_powers(
    channels: Sequence[Channel], times_ns: Index, values: Real
) -> tuple[Real, list[tuple[Reason, Reading]]]:
    """The `FIELDS` of an array of shape (times, channels, fields), and the readings whose energy gave no power."""
    if values.shape[2] == len(FIELDS):
        return values, []
    converter, values, present = Converter(), values.copy(), ~np.isnan(values)
    for place, column in np.argwhere(present.any(axis=0)).tolist():
        if column >= len(FIELDS):
            first = np.flatnonzero(present[:, place, column])[:FIRST_READINGS]
            energies_wh = zip(times_ns[first].tolist(), values[first, place, column].tolist(), strict=True)
            converter.learn(channels[place], column, dict(energies_wh))
    stamps = np.broadcast_to(times_ns[:, None, None], values.shape).copy()
    dropped = converter.convert(channels, Fields(values, stamps, np.broadcast_to(present.any(axis=0), values.shape)))
    return values[..., : len(FIELDS)].copy(), dropped
