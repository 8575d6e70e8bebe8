"""Bus angles in the DC model: as measured, and where they are not, from the flows on known lines."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from monitor.estimate.physics import UnusableError
from monitor.grid.arrays import Mask, Real
from monitor.grid.options import KnownLine
from monitor.grid.reading import VA, Channel, P
from monitor.grid.wording import listed


def known_flows(channels: Sequence[Channel], has: Mask, known: Sequence[KnownLine]) -> dict[int, float]:
    """The channels that measure the flow on a closed line of known reactance, and that reactance."""
    x_ohm = {frozenset((x.from_bus, x.to_bus)): x.x_ohm for x in known if x.state == "closed" and x.x_ohm}
    keys = (frozenset((channel.bus, channel.to or channel.bus)) for channel in channels)
    return {k: x_ohm[key] for k, key in enumerate(keys) if key in x_ohm and has[k, P]}


def angle_map(channels: Sequence[Channel], has: Mask, buses: list[str], flows: dict[int, float], volts: float) -> Real:
    """Shape (buses, 2 × channels): least-squares state estimation, from the channels' angles and then their watts.

    A flow of P watts over x ohms from a to b says that `θₐ − θ_b = P·x / V²`.
    """
    place, count = {name: k for k, name in enumerate(buses)}, len(channels)
    design, sources = np.zeros((2 * count, len(buses))), np.ones(2 * count)
    for k, (bus, _, to) in enumerate(channels):
        if bus in place and has[k, VA] and not design[:count, place[bus]].any():
            design[k, place[bus]] = 1
        if k in flows and bus in place and to in place:
            design[count + k, [place[bus], place[to]]], sources[count + k] = (1, -1), flows[k] / volts**2
    free = linalg.null_space(design)
    apart = np.linalg.norm(free - np.median(free, axis=0), axis=1) > 1e-6
    if apart.any():
        names = listed([name for name, loose in zip(buses, apart, strict=True) if loose])
        raise UnusableError(f"No angle follows for {names}: measure it, or a flow on a known line that leads there.")
    estimator = np.linalg.pinv(design)
    return np.where(abs(estimator) > 1e-12, estimator, 0) * sources
