"""What every named method is given, and what it gives back."""

from dataclasses import dataclass, field

from monitor.core.arrays import Array, Real
from monitor.core.options import KnownLine, Tuning
from monitor.estimation.regression import Regression
from monitor.measurement.model import MeasurementModel
from monitor.network.graph import Graph


@dataclass(frozen=True, eq=False)
class MethodInput:
    """Rows with the same second moments as `count` snapshots, and so the same linear equations."""

    metering: MeasurementModel
    rows: Array
    count: int
    regression: Regression | None
    """None while the snapshots are too few for one."""
    known: tuple[KnownLine, ...] = ()
    tuning: Tuning = field(default_factory=Tuning)


@dataclass(frozen=True, eq=False)
class MethodResult:
    """A method's own result. Nodes are numbered as `metering.buses`, then an unmetered root, then junctions."""

    graph: Graph
    r_ohm: Real
    x_ohm: Real
    """For each line, both; NaN where the data cannot give it."""
    doubts: tuple[str, ...] = ()
    """Sentences on assumptions that visibly fail, or parts left unresolved. With any, the model is `partial`."""
    diagnostics: dict[str, float] = field(default_factory=dict)


class NoAnswerError(Exception):
    """A method can give nothing at all for these measurements; the message says why, as a sentence."""
