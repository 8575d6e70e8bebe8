import numpy as np
import pytest

from simulators import Scenario, ieee33, radial
from simulators.grids.powerflow import PowerFlow


@pytest.mark.parametrize("size", [2, 3, 4, 10, 123, 2000])
@pytest.mark.parametrize("seed", range(3))
def test_a_generated_feeder_is_a_tree_with_a_sensible_drop(size, seed):
    feeder = radial(size, seed=seed)
    assert len(feeder.buses) == size
    assert len(feeder.lines) == len(feeder.parents()) == size - 1
    assert bool(feeder.ties) == (size >= 4)
    assert not feeder.ties.keys() & feeder.lines.keys()
    load = np.array([[0, *feeder.peak_va.values()]])
    volts, _ = PowerFlow(feeder).solve(load, np.array([feeder.nominal_v]))
    assert 0.92 < abs(volts).min() / feeder.nominal_v < 0.95


def test_the_seed_decides_the_feeder():
    assert radial(20, seed=1) == radial(20, seed=1) != radial(20, seed=2)


@pytest.mark.parametrize("feeder", [ieee33(), radial(12), radial(40, seed=1)], ids=["ieee33", "12", "40"])
def test_every_transfer_carries_a_day_of_load(feeder):
    for transfer in feeder.transfers():
        ((volts, _),) = Scenario(feeder, snapshots=24, period_s=3600, script={0: transfer}).phasors()
        assert abs(volts).min() > 0.7 * feeder.nominal_v
