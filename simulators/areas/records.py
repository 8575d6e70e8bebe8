"""What a utility's records say of an area's meters, with the mistakes that records have."""

from math import cos, radians

import numpy as np
from scipy.spatial import KDTree

from monitor.core.errors import InputError
from monitor.core.options import MeterRecord
from monitor.core.reading import PHASES
from simulators.areas.layout import Layout
from simulators.areas.truth import Truth

SUPPLY_LATITUDE, SUPPLY_LONGITUDE = 45.0, 10.0
KM_PER_DEGREE = 111.2


def recorded(
    layout: Layout, truth: Truth, wrong_phases: float, wrong_transformers: float, rng: np.random.Generator
) -> tuple[MeterRecord, ...]:
    """The shares are of the single-phase meters and of all. A wrong transformer is the nearest other one."""
    if not (0 <= wrong_phases <= 1 and 0 <= wrong_transformers <= 1):
        raise InputError("the shares of wrong records must lie between 0 and 1")
    phases = {bus: meter.phase for bus, meter in truth.meters.items() if meter.phase}
    for bus in _some(list(phases), wrong_phases, rng):
        phases[bus] = PHASES[PHASES.index(phases[bus]) - int(rng.integers(1, len(PHASES)))]
    transformers = {bus: meter.transformer for bus, meter in truth.meters.items()}
    if len(names := list(layout.transformers)) > 1:
        places = KDTree([_east_north(layout, name) for name in names])
        for bus in _some(list(transformers), wrong_transformers, rng):
            nearest = (names[number] for number in np.ravel(places.query(_east_north(layout, bus), 2)[1]))
            transformers[bus] = next(name for name in nearest if name != transformers[bus])
    return tuple(
        MeterRecord(bus, phases.get(bus), transformer, f"House {number}", *_coordinates(layout, bus))
        for number, (bus, transformer) in enumerate(transformers.items(), 1)
    )


def _some(buses: list[str], share: float, rng: np.random.Generator) -> list[str]:
    return [buses[number] for number in rng.permutation(len(buses))[: round(share * len(buses))]]


def _east_north(layout: Layout, bus: str) -> tuple[float, float]:
    place_km = layout.sites[bus].place_km
    return float(place_km.real), float(place_km.imag)


def _coordinates(layout: Layout, bus: str) -> tuple[float, float]:
    east, north = (km / KM_PER_DEGREE for km in _east_north(layout, bus))
    return round(SUPPLY_LATITUDE + north, 6), round(SUPPLY_LONGITUDE + east / cos(radians(SUPPLY_LATITUDE)), 6)
