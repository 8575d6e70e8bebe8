"""The Wiener filter paper's three feeders, and a week of readings on them."""

from dataclasses import dataclass
from functools import cached_property
from math import sqrt

import numpy as np
from pandapower.networks import create_cigre_network_mv

from monitor.core.options import Options
from monitor.core.reading import Snapshot
from monitor.engine.batch import identify
from monitor.estimation.moments import Moments
from monitor.estimation.regression import regress
from monitor.measurement.inference import infer_measurement_model
from monitor.measurement.model import MeasurementModel
from monitor.network.kron import kron_reduce, laplacian
from monitor.topology.published.interface import MethodInput, MethodResult
from simulators import Feeder, Pmus, Scenario, ends

MINUTES = 7 * 24 * 60
FRAMES_A_MINUTE = 50 * 60


def cigre10() -> Feeder:
    """Feeder 1 of the CIGRE medium-voltage benchmark (Task Force C6.04.02) as pandapower has it, its two ties closed.

    Bus 2 draws nothing and is reduced away, which leaves ten.
    """
    net, kept = create_cigre_network_mv(), [1, *range(3, 12)]
    lines = {
        ends(str(line.from_bus), str(line.to_bus)): line.length_km * complex(line.r_ohm_per_km, line.x_ohm_per_km)
        for line in net.line.itertuples()
        if max(line.from_bus, line.to_bus) <= kept[-1]
    }
    lines["1", "3"] = lines.pop(("1", "2")) + lines.pop(("2", "3"))
    loads = net.load.groupby("bus")[["p_mw", "q_mvar"]].sum()
    peak_va = {str(bus): complex(*loads.loc[bus]) * 1e6 / 3 for bus in kept[1:]}
    return Feeder(buses=tuple(map(str, kept)), nominal_v=20e3 / sqrt(3), lines=lines, peak_va=peak_va)


def measurements_of(metering: MeasurementModel, rows: np.ndarray) -> MethodInput:
    moments = Moments.of(metering.centred(rows))
    return MethodInput(metering, metering.uncentred(moments.rows()), len(rows), regress(metering, moments))


@dataclass(frozen=True)
class Week:
    """Minute averages of frames with this relative noise."""

    feeder: Feeder
    frame_noise: float = 1e-4

    @cached_property
    def snapshots(self) -> list[Snapshot]:
        devices = Pmus(noise=self.frame_noise / sqrt(FRAMES_A_MINUTE))
        return list(Scenario(self.feeder, snapshots=MINUTES, period_s=60, devices=devices))

    @cached_property
    def metering(self) -> MeasurementModel:
        return infer_measurement_model(self.snapshots[:100], Options(root=self.feeder.root))

    @cached_property
    def rows(self) -> np.ndarray:
        return np.array([self.metering.row(snapshot.values) for snapshot in self.snapshots])

    @cached_property
    def measurements(self) -> MethodInput:
        return measurements_of(self.metering, self.rows)

    @cached_property
    def admittance(self) -> np.ndarray:
        return _admittance(list(self.feeder.buses), dict(self.feeder.lines))

    def error(self, answer: MethodResult) -> float:
        """The paper's relative Frobenius error, in percent."""
        return self._error(laplacian(answer.graph.size, answer.graph.ends, 1 / (answer.r_ohm + 1j * answer.x_ohm)))

    def error_of_auto(self) -> float:
        model = identify(self.snapshots, Options(root=self.feeder.root))
        buses = [*self.feeder.buses, *(bus.id for bus in model.buses if bus.hidden)]
        lines = {(line.from_bus, line.to_bus): complex(line.r_ohm or 0, line.x_ohm or 0) for line in model.lines}
        return self._error(_admittance(buses, lines))

    def _error(self, estimate: np.ndarray) -> float:
        reduced = kron_reduce(estimate, np.arange(len(self.admittance)))
        return float(100 * np.linalg.norm(reduced - self.admittance) / np.linalg.norm(self.admittance))


def _admittance(buses: list[str], lines: dict[tuple[str, str], complex]) -> np.ndarray:
    places = np.array([[buses.index(bus) for bus in line] for line in lines])
    return laplacian(len(buses), places, 1 / np.array(list(lines.values())))
