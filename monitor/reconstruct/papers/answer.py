"""What every named method is given, and what it gives back."""

from dataclasses import dataclass, field

from monitor.estimate.layout import Layout
from monitor.estimate.regression import Regression
from monitor.grid.arrays import Array, Real
from monitor.grid.graph import Graph
from monitor.grid.options import KnownLine, Tuning


@dataclass(frozen=True, eq=False)
class Measurements:
    """Rows with the same second moments as `count` snapshots, and so the same linear equations. See `Layout`."""

    layout: Layout
    rows: Array
    count: int
    regression: Regression | None
    """None while the snapshots are too few for one."""
    known: tuple[KnownLine, ...] = ()
    tuning: Tuning = field(default_factory=Tuning)


@dataclass(frozen=True, eq=False)
class Answer:
    """A method's own result. Nodes are numbered as `layout.buses`, then the root if it is unmetered, then junctions."""

    graph: Graph
    r_ohm: Real
    x_ohm: Real
    """For each line, both; NaN where the data cannot give it."""
    doubts: tuple[str, ...] = ()
    """Sentences on assumptions that visibly fail, or parts left unresolved. With any, the model is `partial`."""
    diagnostics: dict[str, float] = field(default_factory=dict)


class NoAnswerError(Exception):
    """A method can give nothing at all for these measurements; the message says why, as a sentence."""
