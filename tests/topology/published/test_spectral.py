from dataclasses import replace

import numpy as np

from monitor.topology.published.spectral import map_eigenvalues, spectral
from tests.support.phasors import FEEDER, admittance_of, error, measured, of_rows

ONE_RATIO = replace(FEEDER, lines={line: ohms.real * (1 + 1j) for line, ohms in FEEDER.lines.items()})


def under_white_currents(feeder):
    rng, size = np.random.default_rng(0), len(feeder.buses)
    drawn = rng.standard_normal((20_000, size, 2)) @ [1, 1j]
    drawn -= drawn.mean(axis=1, keepdims=True)
    rows = np.c_[feeder.nominal_v - drawn @ np.linalg.pinv(admittance_of(feeder), rtol=1e-10), drawn]
    return of_rows(measured(feeder, snapshots=100).metering, rows + 1e-4 * rng.standard_normal(rows.shape))


def test_the_eigenvalues_are_where_the_alternation_ends():
    rng, ridge = np.random.default_rng(0), np.array([0.5, 3.0, 20.0])
    voltages, noise = rng.standard_normal((2, 50, 3, 2)) @ [1, 1j]
    currents, latent = voltages * [2 - 1j, 0.3j, 1] + noise / 2, voltages
    for _ in range(500):
        values = (latent.conj() * currents).sum(axis=0) / (ridge + (abs(latent) ** 2).sum(axis=0))
        latent = (voltages + values.conj() * currents) / (1 + abs(values) ** 2)
    np.testing.assert_allclose(map_eigenvalues(voltages, currents, ridge), values)


def test_it_is_right_and_sure_where_its_assumptions_hold():
    answer = spectral(under_white_currents(ONE_RATIO))
    assert error(answer, ONE_RATIO) < 0.05
    assert not answer.doubts


def test_households_are_not_stationary_and_the_estimate_stays_bounded():
    answer = spectral(measured(ONE_RATIO))
    assert "not stationary" in answer.doubts[0]
    assert error(answer, ONE_RATIO) < 1


def test_mixed_ratios_of_x_to_r_are_doubted():
    lines = {line: z.real * (1 + (3j if k < 5 else 0.2j)) for k, (line, z) in enumerate(FEEDER.lines.items())}
    assert any(
        "ratio of x to r" in doubt for doubt in spectral(under_white_currents(replace(FEEDER, lines=lines))).doubts
    )
