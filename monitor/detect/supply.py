"""Which buses have lost supply: those that read zero, and those that are silent and draw nothing."""

from dataclasses import dataclass

import numpy as np

from monitor.estimate.layout import Layout
from monitor.estimate.screen import Mended
from monitor.grid.algebra import reals_in
from monitor.grid.arrays import Array, Index, Mask, Real
from monitor.grid.graph import Graph

SILENT = 2
"""Snapshots in a row without a reading, after which it is asked whether the bus still draws."""
NOTHING, SOMETHING = 4, 8
"""Deviations within which a current is none, and beyond which it is some."""


@dataclass
class Supply:
    layout: Layout
    least_a: Real
    """What each meter draws at its quietest."""
    last_a: Real
    """What each meter drew when it last reported."""
    silent: Index
    """For how many snapshots each meter has not."""
    dark: Mask
    """The meters that showed no voltage, or no load, when they last showed anything."""
    dead: frozenset[int] = frozenset()
    """The buses without supply."""
    unsure: bool = False
    """Whether the bus next to them is silent, and so may be one of them."""
    false_zeros: tuple[str, ...] = ()
    """The buses that read no voltage in the last row, and yet have supply."""

    @classmethod
    def of(cls, layout: Layout, rows: Array) -> "Supply":
        amps = np.nan_to_num(abs(rows[:, layout.meters : 2 * layout.meters]), nan=np.inf)
        least = np.nan_to_num(np.quantile(amps, 0.05, axis=0, method="lower"), posinf=0)
        return cls(layout, least, least.copy(), np.zeros(layout.meters, np.intp), np.zeros(layout.meters, bool))

    @property
    def by_silence(self) -> bool:
        return bool((self.dark & (self.silent >= SILENT)).any())

    @property
    def dead_names(self) -> list[str]:
        return [self.layout.buses[bus] for bus in self.dead]

    def mask(self, row: Array, graph: Graph | None) -> Array:
        """The row with no voltage and no current where supply is lost. Zero volts amid live buses is a lost reading."""
        layout, meters = self.layout, self.layout.meters
        lit, zero = abs(row[:meters]) >= layout.dead_v, abs(row[:meters]) < layout.dead_v
        amps = row[meters : 2 * meters]
        self.silent = (self.silent + 1) * ~(lit | zero)
        np.copyto(self.last_a, abs(amps), where=lit & (amps == amps))
        self.false_zeros = ()
        if not (self.dead or zero.any() or self.dark.any()):
            return row
        self.dark = (self.dark & ~lit) | (zero & ~(abs(amps) > self.last_a / 10))
        self._find_dead(graph, lit)
        row, gone = row.copy(), np.isin(layout.seat, list(self.dead))
        self.false_zeros = tuple(layout.buses[bus] for bus in layout.seat[zero & ~gone])
        row[np.tile(zero, 1 + layout.parts)] = np.nan
        row[:meters][gone], row[meters:][np.tile(gone & (self.silent < SILENT), layout.parts)] = np.nan, 0
        return row

    def infer(self, mended: Mended) -> None:
        """Take silent meters for dark while the rest of the grid shows that their load is gone."""
        silent = np.flatnonzero((self.silent >= SILENT) & (self.layout.seat != self.layout.root))
        if len(silent) and mended.fill:
            among = np.isin(mended.fill.columns, self.layout.meters + silent)
            spread = np.sqrt(abs(mended.fill.covariance[np.ix_(among, among)].sum()) * reals_in(mended.row))
            drawn = abs(mended.fitted[self.layout.meters + silent].sum())
            if drawn < NOTHING * spread and np.minimum(self.least_a, self.last_a)[silent].sum() > SOMETHING * spread:
                self.dark[silent] = True
            elif drawn > 2 * SOMETHING * spread and self.dark[silent].all():
                self.dark[silent] = False

    def _find_dead(self, graph: Graph | None, lit: Mask) -> None:
        layout = self.layout
        live = set(layout.seat[lit].tolist())
        dark = set(layout.seat[self.dark].tolist()) - live
        if graph is None or layout.root in dark:
            self.dead = frozenset(dark if graph is None else () if live else range(len(layout.buses)))
            return
        dark = {bus for bus in dark if not (graph.cut_off({bus}) & live)}
        cut = graph.cut_off(dark)
        self.dead = frozenset(() if cut & live else (bus for bus in cut if bus < graph.metered))
        edge = {node for ends in graph.ends.tolist() if not cut.isdisjoint(ends) for node in ends} - cut - live
        self.unsure = any(node < graph.metered and not graph.cut_off({node}) & live for node in edge)
