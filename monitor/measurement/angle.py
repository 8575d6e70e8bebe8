"""The measurement model of a transmission grid: angles and active power, in the DC power flow."""

import numpy as np
from scipy import linalg

from monitor.core.arrays import Array, Real
from monitor.core.reading import VA, VM, P
from monitor.core.wording import listed
from monitor.measurement.channels import ChannelMap, Inventory, UnusableError, ever_read
from monitor.measurement.model import MeasurementModel
from monitor.measurement.quantities import powers

DC_ERROR_FRACTION = 0.03
"""The relative error of the DC power flow in a grid that has losses, which are a few percent of its load."""


class AngleModel(MeasurementModel):
    """The voltage `V·(1 + θ)` and the current `P/V`, with V nominal and θ the angle. A line's value is x.

    `voltage_map` acts on the channels' angles and then on their watts.
    """

    kind = "angle"
    needs = "va_deg (or flows on known lines) and p_w, with vm_v or a nominal voltage"
    methods = ("row-wise", "iterative")
    distribution = False

    @classmethod
    def usable_channels(cls, inventory: Inventory) -> int:
        has_volts = bool(inventory.options.nominal_v or inventory.has[:, VM].any())
        return int((inventory.has_power & (inventory.has[:, VA] | bool(_known_flows(inventory)))).sum()) * has_volts

    @classmethod
    def channel_map(cls, inventory: Inventory, volts: Array, drawn: Array) -> tuple[ChannelMap, bool]:
        has_angle = inventory.has[:, VA] | (bool(_known_flows(inventory)) & ~inventory.absent)
        return ChannelMap.of(inventory.channels, has_angle, ever_read(drawn)).one_for_each_bus(), False

    @classmethod
    def referred(cls, inventory: Inventory, meters: ChannelMap, ratios: Array, volts: float) -> ChannelMap:
        """Least-squares state estimation: a flow of P watts over x ohms from a to b says `θₐ − θ_b = P·x / V²`."""
        buses, flows, count = list(meters.by_bus), _known_flows(inventory), len(inventory.channels)
        place = {name: k for k, name in enumerate(buses)}
        design, sources = np.zeros((2 * count, len(buses))), np.ones(2 * count)
        for k, (bus, _, to) in enumerate(inventory.channels):
            if bus in place and inventory.has[k, VA] and not design[:count, place[bus]].any():
                design[k, place[bus]] = 1
            if k in flows and bus in place and to in place:
                design[count + k, [place[bus], place[to]]], sources[count + k] = (1, -1), flows[k] / volts**2
        free = linalg.null_space(design)
        if (apart := np.linalg.norm(free - np.median(free, axis=0), axis=1) > 1e-6).any():
            names = listed([name for name, loose in zip(buses, apart, strict=True) if loose])
            raise UnusableError(
                f"No angle follows for {names}: measure it, or a flow on a known line that leads there."
            )
        estimator = np.linalg.pinv(design)
        return ChannelMap(meters.meters, np.where(abs(estimator) > 1e-12, estimator, 0) * sources, meters.current)

    def _row(self, values: Real) -> Array:
        watts, turns = powers(values)[0], np.exp(1j * values[:, VA])
        angles = self.voltage_map @ np.r_[np.angle(turns * (np.nansum(turns).conjugate() or 1)), watts]
        return np.concatenate([self.volts * (1 + angles), self.current_map @ watts / self.volts])

    def as_values(self, r: Real, x: Real) -> Array:
        return np.array([x])

    def as_ohms(self, values: Array) -> Real:
        return np.pad(values, ((1, 2), (0, 0)), constant_values=np.nan)

    def linearisation_error(self, rows: Array, *, lossy: bool) -> float:
        return DC_ERROR_FRACTION * lossy

    def rescaling(self, old: MeasurementModel, ratio: Array) -> Array:
        return np.full(len(ratio), self.volts / old.volts)


def _known_flows(inventory: Inventory) -> dict[int, float]:
    """The channels that measure the flow on a closed line of known reactance, and that reactance."""
    known = inventory.options.known
    x_ohm = {frozenset((x.from_bus, x.to_bus)): x.x_ohm for x in known if x.state == "closed" and x.x_ohm}
    keys = (frozenset((channel.bus, channel.to or channel.bus)) for channel in inventory.channels)
    return {k: x_ohm[key] for k, key in enumerate(keys) if key in x_ohm and inventory.has[k, P]}
