"""What one device measured at one instant, and what all of them did."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from monitor.core.arrays import Real

Phase = Literal["a", "b", "c"]
PHASES: tuple[Phase, ...] = ("a", "b", "c")

FIELDS = ("vm_v", "va_rad", "im_a", "ia_rad", "p_w", "q_var")
"""The measured quantities, in the order of `Reading.values` and of the columns of `Snapshot.values`."""
VM, VA, IM, IA, P, Q = range(len(FIELDS))

ENERGY_FIELDS = (
    *("energy_wh", "energy_varh", "register_wh", "register_varh"),
    *("energy_import_wh", "energy_export_wh", "register_import_wh", "register_export_wh"),
    *("energy_import_varh", "energy_export_varh", "register_import_varh", "register_export_varh"),
)
"""An `energy` is that of the interval that ends at the stamp, and a `register` is cumulative. A reading may have them,
and a snapshot has the mean powers in their place."""
READING_FIELDS = FIELDS + ENERGY_FIELDS
WIDTHS = range(len(FIELDS), len(READING_FIELDS) + 1, 4)
"""How many values a reading may have: its energy fields come in groups of four, and only as far as it needs them."""


def width_for(column: int) -> int:
    """The fewest values of a reading that has this one of `READING_FIELDS`."""
    return next(width for width in WIDTHS if width > column)


class Channel(NamedTuple):
    """One place of measurement. With `to`, current and power are the flow on the line toward that bus."""

    bus: str
    phase: Phase | None = None
    to: str | None = None


class Reading(NamedTuple):
    """One channel at one instant. `values` follows `READING_FIELDS`, with NaN for what was not measured.

    Their number is one of `WIDTHS`. Current, power and net energy are positive when the bus draws from the grid.
    """

    time_ns: int
    channel: Channel
    values: tuple[float, ...]


@dataclass(frozen=True, slots=True)
class Snapshot:
    """All channels at one instant: a row of `values` per channel, a column per field, NaN where nothing came.

    Within one stream times rise, and `channels` only grows at its end. It is the same tuple object for as long as
    no channel joins, so that consumers can tell by identity.
    """

    time_ns: int
    channels: tuple[Channel, ...]
    values: Real
    hours_off: tuple[tuple[str, int], ...] = ()
    """The buses whose readings are left out because of their clocks, and how many hours ahead each is."""
    offsets_s: Real | None = None
    """Shape (channels, 2): the stamp of each channel's voltage and that of its power, less `time_ns`; zero where
    nothing came. None if all are zero, or if the snapshot has phasor angles."""
