"""The trunk's zones: transformers whose primary voltages are alike, taken together as one meter.

One home's load moves a medium-voltage trunk by a ten-thousandth of what it moves its own service. So the trunk shows
only between large sums of load, and a zone's transformers all hang on one junction.
"""

from math import ceil

import numpy as np
from scipy import sparse
from scipy.cluster import vq

from monitor.core.arrays import Array, Index, Real
from monitor.core.clock import SECOND_NS
from monitor.core.reading import PHASES, Channel
from monitor.estimation.area.supply import principal_components
from monitor.measurement.timing.area import AreaRows
from monitor.measurement.timing.history import History
from monitor.topology.area.division import Divided

MAX_ZONES = 24
ZONE_METERS = 40
"""With fewer, a zone's mean voltage is noisier than the trunk's drops."""
MIN_ZONES = 4
PATTERNS = 8
"""Of the primary voltages, by which transformers are compared."""


def zones_of(divided: Divided) -> Index:
    """Each transformer's zone, or −1 for all if there would be too few. Those of a zone have the same phases."""
    division, read = divided.division, divided.steps.read
    members, sizes = division.members, np.array([len(meters) for meters in division.members])
    each = max(ZONE_METERS, sizes.sum() / MAX_ZONES)
    if min(sizes.sum() / each, len(members)) < MIN_ZONES or 2 * divided.steps.has_power.sum() < sizes.sum():
        return np.full(len(members), -1)
    means = np.array([divided.primary[x].sum(axis=0) / np.maximum(read[x].sum(axis=0), 1) for x in members], "f")
    patterns, weights = principal_components(means, PATTERNS)
    places, zones = patterns * weights[: patterns.shape[1]], np.zeros(len(members), np.intp)
    phases = np.array([np.bitwise_or.reduce(1 << division.phase[meters]) for meters in members])
    for alike in (np.flatnonzero(phases == key) for key in np.unique(phases)):
        count = min(ceil(sizes[alike].sum() / each), len(alike))
        centres = vq.kmeans(places[alike] / (abs(places).max() or 1), count, 3, rng=np.random.default_rng(0))[0]
        zones[alike] = zones.max() + 1 + vq.vq(places[alike] / (abs(places).max() or 1), centres)[0]
    return np.asarray(np.unique(zones, return_inverse=True)[1])


def zone_readings(divided: Divided, rows: AreaRows, zones: Index, level_v: float, *, three_phase: bool) -> History:
    """As of a meter for each zone and phase, called by the zone's number. Voltages are referred to `level_v`."""
    division = divided.division
    placed = np.flatnonzero((division.transformer >= 0) & divided.steps.read.any(axis=1))
    keys, column = np.unique(3 * zones[division.transformer[placed]] + division.phase[placed], return_inverse=True)
    members = sparse.csr_array((np.ones(len(placed), "f"), (column, placed)), (len(keys), len(division.phase)))
    currents, volts = _centred(rows.currents.transpose(1, 2, 0)), rows.volts.T.copy()
    for meters, secondary in zip(division.members, divided.secondaries, strict=True):
        volts[meters] += secondary.drops(currents[meters])
    read = np.isfinite(volts)
    counts = members @ read
    per_unit = 1 + members @ _centred(volts) / np.where(counts > 0, counts, np.nan)
    drawn = [members @ currents[:, part] if currents[:, part].any() else per_unit * np.nan for part in range(2)]
    values = np.stack([level_v * per_unit.T, *((part * per_unit).T for part in drawn)], axis=2, dtype="f")
    channels = tuple(Channel(str(key // 3), PHASES[key % 3] if three_phase else None) for key in keys.tolist())
    return History(channels, np.round(rows.ends_s).astype(np.int64) * SECOND_NS, values)


def _centred(values: Array) -> Real:
    """Less the mean along the last axis, with zero for what was not read."""
    read, filled = np.isfinite(values), np.nan_to_num(values)
    filled -= filled.sum(axis=-1, keepdims=True) / np.maximum(read.sum(axis=-1, keepdims=True), 1).astype("f")
    filled *= read
    return filled
