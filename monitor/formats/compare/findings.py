"""What a comparison finds. Encoded with msgspec, these are the JSON that users see."""

from typing import Literal

from msgspec import Struct


class Discrepancy(Struct, frozen=True):
    """What each side says of one line or meter.

    `field` is `connected`, `present`, `phase`, `transformer`, `r_ohm` or `x_ohm`.
    """

    kind: Literal["connection", "phase", "transformer", "impedance"]
    buses: tuple[str, ...]
    field: str
    model: bool | str | float
    records: bool | str | float
    summary: str
    std_ohm: float | None = None


class Correction(Discrepancy, frozen=True, kw_only=True):
    """Of a meter's phase or transformer, with the evidence of its assignment, and what helps to find the meter."""

    log10_odds: float | None = None
    neighbour: str | None = None
    correlation: float | None = None
    label: str | None = None
    latitude: float | None = None
    longitude: float | None = None


class Comparison(Struct, frozen=True, kw_only=True):
    """`uncertain` has what the data cannot settle, and `lines_matched` counts the lines that both sides have."""

    schema: int = 1
    grid: str
    tolerance_percent: float
    lines_matched: int = 0
    differences: list[Discrepancy] = []
    uncertain: list[Discrepancy] = []
    notes: list[str] = []


class MeterComparison(Struct, frozen=True, kw_only=True):
    """Of meters alone, each list surest first. It has every field of a `Comparison`, so that one reader serves both."""

    schema: int = 1
    grid: str
    tolerance_percent: float
    lines_matched: int = 0
    meters_matched: int
    differences: list[Correction]
    uncertain: list[Correction]
    not_in_records: list[str]
    not_in_model: list[str]
    notes: list[str]
