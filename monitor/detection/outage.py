"""Which buses have lost supply: those that read zero, and those that are silent and draw nothing."""

from dataclasses import dataclass

import numpy as np

from monitor.core.algebra import reals_in
from monitor.core.arrays import Array, Index, Mask, Real
from monitor.core.thresholds import DECISIVE_SIGMA, TRANSIENT_SNAPSHOTS
from monitor.estimation.imputation import ImputedSample
from monitor.measurement.model import MeasurementModel
from monitor.network.graph import Graph


@dataclass
class EnergizationState:
    """Estimates which buses are de-energised. Each array has an entry for each meter."""

    metering: MeasurementModel
    least_a: Real
    last_a: Real
    """What it draws at its quietest, and what it drew when it last reported."""
    missed: Index
    """For how many snapshots it has not."""
    off: Mask
    """Whether it showed no voltage, or no load, when it last showed anything."""
    deenergized: frozenset[int] = frozenset()
    boundary_unsure: bool = False
    """Whether the bus next to those is silent, and so may be one of them."""

    @classmethod
    def of(cls, metering: MeasurementModel, rows: Array) -> "EnergizationState":
        meters = metering.meters
        amps = np.nan_to_num(abs(rows[:, meters : 2 * meters]), nan=np.inf)
        least = np.nan_to_num(np.quantile(amps, 0.05, axis=0, method="lower"), posinf=0)
        return cls(metering, least, least.copy(), np.zeros(meters, np.intp), np.zeros(meters, bool))

    @property
    def by_silence(self) -> bool:
        return bool((self.off & (self.missed >= TRANSIENT_SNAPSHOTS)).any())

    def update(self, row: Array, graph: Graph | None) -> tuple[Array, list[str]]:
        """The row with no voltage and no current where supply is lost, and the buses that read zero with supply."""
        metering, meters = self.metering, self.metering.meters
        volts, amps = abs(row[:meters]), abs(row[meters : 2 * meters])
        on, zero = volts >= metering.deenergized_v, volts < metering.deenergized_v
        self.missed = (self.missed + 1) * (volts != volts)
        np.copyto(self.last_a, amps, where=on & (amps == amps))
        if not (self.deenergized or np.count_nonzero(zero | self.off)):
            return row, []
        self.off = (self.off & ~on) | (zero & ~(amps > self.last_a / 10))
        self._find_deenergized(graph, on)
        row, out = row.copy(), np.isin(metering.meter_bus, list(self.deenergized))
        row[np.tile(zero, 1 + metering.current_parts)] = np.nan
        row[:meters][out] = np.nan
        row[meters:][np.tile(out & (self.missed < TRANSIENT_SNAPSHOTS), metering.current_parts)] = 0
        return row, [metering.buses[bus] for bus in metering.meter_bus[zero & ~out]]

    def infer(self, imputed: ImputedSample) -> None:
        """Take silent meters to be off while the rest of the grid shows that their load is gone."""
        metering, imputation = self.metering, imputed.imputation
        if imputation and len(
            silent := np.flatnonzero((self.missed >= TRANSIENT_SNAPSHOTS) & (metering.meter_bus != metering.root))
        ):
            among = np.isin(imputation.columns, metering.meters + silent)
            std = np.sqrt(abs(imputation.covariance[np.ix_(among, among)].sum()) * reals_in(imputed.row))
            drawn = abs(imputed.fitted[metering.meters + silent].sum())
            if drawn < DECISIVE_SIGMA * std < np.minimum(self.least_a, self.last_a)[silent].sum() / 2:
                self.off[silent] = True
            elif drawn > 4 * DECISIVE_SIGMA * std and self.off[silent].all():
                self.off[silent] = False

    def _find_deenergized(self, graph: Graph | None, on: Mask) -> None:
        metering = self.metering
        live = set(metering.meter_bus[on].tolist())
        off = set(metering.meter_bus[self.off].tolist()) - live
        if graph is None or metering.root in off:
            self.deenergized = frozenset(off if graph is None else () if live else range(len(metering.buses)))
            return
        cut = graph.cut_off({bus for bus in off if not (graph.cut_off({bus}) & live)})
        self.deenergized = frozenset(() if cut & live else (bus for bus in cut if bus < graph.metered))
        edge = {node for ends in graph.ends.tolist() if not cut.isdisjoint(ends) for node in ends} - cut - live
        self.boundary_unsure = any(node < graph.metered and not graph.cut_off({node}) & live for node in edge)
