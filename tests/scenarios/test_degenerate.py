"""Readings that say nothing, or make no sense, end in a model that claims nothing: never in a numpy warning.

pytest turns every RuntimeWarning into an error.
"""

import numpy as np
import pytest

from monitor.core.options import KnownLine
from monitor.core.reading import IA, IM, VA, VM, P, Q
from simulators import Homes, Pmus, Scenario, SmartMeters, low_voltage, radial, unbalanced
from tests.support.truth import edited, replay

COUNT = 160
GRIDS = {
    "pmus": (radial(5), {"devices": Pmus()}),
    "unbalanced pmus": (unbalanced(radial(4)), {"devices": Pmus(at=["0", "1", "2", "3"])}),
    "meters": (low_voltage(4), {"devices": SmartMeters(), "loads": Homes()}),
    "three phases": (low_voltage(5, three_phase=True), {"devices": SmartMeters(named_phases=True), "loads": Homes()}),
}
CURRENTS = [IM, P, Q]


def idle(number, values, first, rng):
    values[:, CURRENTS] *= 0


def idle_at_first(number, values, first, rng):
    values[:, CURRENTS] *= number > 130


def frozen(number, values, first, rng):
    values[:] = first


def frozen_later(number, values, first, rng):
    values[:] = first if number > 130 else values


def one_voltage(number, values, first, rng):
    values[:, [VM, VA]] = first[0, [VM, VA]]


def one_current(number, values, first, rng):
    values[:, [*CURRENTS, IA]] = values[1, [*CURRENTS, IA]]


def shuffled_later(number, values, first, rng):
    values[:] = rng.permutation(values) if number > 130 else values


SPOILERS = [idle, idle_at_first, frozen, frozen_later, one_voltage, one_current, shuffled_later]


@pytest.mark.parametrize("known", [False, True], ids=["unknown", "on record"])
@pytest.mark.parametrize("spoil", SPOILERS, ids=lambda spoil: spoil.__name__)
@pytest.mark.parametrize("grid", GRIDS)
def test_it_gives_finite_numbers_and_claims_no_identification(grid, spoil, known):
    (feeder, settings), rng = GRIDS[grid], np.random.default_rng(0)
    snapshots = list(Scenario(feeder, snapshots=COUNT, period_s=900, **settings))
    records = tuple(KnownLine(*ends) for ends in (feeder.lines if known else ()))
    spoiled = edited(snapshots, lambda number, values: spoil(number, values, snapshots[0].values, rng))
    _, model = replay(spoiled, root=feeder.root, known=records)
    numbers = [value for line in model.lines for value in (line.r_ohm, line.x_ohm, line.r_std_ohm, line.x_std_ohm)]
    assert np.isfinite([number for number in numbers if number is not None]).all()
    if spoil in (idle, frozen, one_voltage, one_current) and not known:
        assert model.status != "identified"
        assert model.warnings
