import numpy as np
import pytest

from monitor.detection.outage import EnergizationState
from tests.support.estimators import usual

GRAPH = usual().true_graph
INNER = next(bus for bus in range(1, 8) if 1 < len(GRAPH.cut_off({bus})) < 7)
BEHIND = sorted(GRAPH.cut_off({INNER}))


def updated(state, buses, value):
    row = usual().rows[0].copy()
    row[np.r_[buses, np.add(buses, 8)]] = value
    return state.update(row, GRAPH)


def test_zero_volts_with_nothing_live_behind_is_an_outage_until_the_voltage_returns():
    state = EnergizationState.of(usual().metering, usual().rows)
    row, false_zeros = updated(state, BEHIND, 0)
    assert (sorted(state.deenergized), false_zeros) == (BEHIND, [])
    assert np.isnan(row[BEHIND]).all()
    state.update(usual().rows[0], GRAPH)
    assert not state.deenergized


def test_zero_volts_amid_live_buses_is_a_bad_reading():
    state = EnergizationState.of(usual().metering, usual().rows)
    assert (updated(state, [INNER], 0)[1], state.deenergized) == ([str(INNER)], frozenset())


@pytest.mark.parametrize("draws", [True, False])
def test_silent_buses_are_out_only_if_their_load_is_gone(draws):
    state, (predictor, pseudo, _) = EnergizationState.of(usual().metering, usual().rows), usual().detectors()
    row = usual().rows[0].copy()
    if not draws:
        gone = row[8:] * np.isin(np.arange(8), BEHIND)
        row[:8], row[8] = row[:8] + usual().network.impedance[0] @ gone, row[8] + gone.sum()
    row[np.r_[BEHIND, np.add(BEHIND, 8)]] = np.nan
    for _ in range(3):
        state.infer(predictor.impute(pseudo.sample(state.update(row, GRAPH)[0])))
    assert sorted(state.deenergized) == ([] if draws else BEHIND)
