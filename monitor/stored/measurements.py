"""Stored format 2: what a grid's readings are."""

from typing import Literal

from msgspec import Struct
from scipy.sparse import csr_array

from monitor.core.arrays import Array
from monitor.core.reading import Phase


class Measurements(Struct, kw_only=True):
    """What the readings are. The arrays have an entry for each meter, and the maps are (meters, channels)."""

    kind: Literal["phasor", "magnitude", "angle"]
    reactive: bool
    buses: tuple[str, ...]
    meter_bus: Array
    phase: Array
    labels: tuple[Phase | None, ...]
    three_phase: bool
    rotation: int
    root: int
    root_name: str
    head_metered: bool
    volts: float
    ratios: Array
    voltage_map: csr_array
    current_map: csr_array
    absent: Array
    step_v: float
    period_s: float
    warnings: tuple[str, ...] = ()
