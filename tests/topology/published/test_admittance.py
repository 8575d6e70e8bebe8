from dataclasses import replace

import numpy as np
import pytest

from monitor.core.options import KnownLine
from monitor.topology.published.admittance import Signals
from monitor.topology.published.interface import NoAnswerError
from monitor.topology.published.kron import kron
from monitor.topology.published.least_squares import least_squares
from monitor.topology.published.spectral import spectral
from monitor.topology.published.wiener import nearest_laplacian, noise_scaled_filter, wiener
from simulators import Switching
from tests.support.phasors import FEEDER, admittance_of, error, measured, of_rows, ohms_by_ends, tuned

EXACT = [wiener, least_squares, kron]
EVERY = [*EXACT, spectral]


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("feeder", [FEEDER, FEEDER.switched(Switching(closed=FEEDER.ties))], ids=["tree", "mesh"])
def test_the_lines_and_no_others_are_found(method, feeder):
    assert ohms_by_ends(method(measured(feeder))) == pytest.approx(feeder.lines, rel=0.01)


def test_the_deviations_are_of_the_size_of_the_errors():
    measurements = measured(FEEDER, noise=1e-6)
    signals = Signals.of(measurements)
    estimate = nearest_laplacian(noise_scaled_filter(signals, measurements.metering.contrasts)[0])
    assert 0.5 < np.sqrt(np.mean(abs((estimate - admittance_of(FEEDER)) / signals.deviations(estimate)) ** 2)) < 1.5


@pytest.mark.parametrize("method", EXACT)
def test_a_known_value_stands_and_an_absent_one_is_estimated(method):
    known = (KnownLine("1", "0", r_ohm=7.0), KnownLine("0", "elsewhere"))
    found = ohms_by_ends(method(replace(measured(FEEDER), known=known)))["0", "1"]
    assert found == pytest.approx(complex(7, FEEDER.lines["0", "1"].imag), rel=1e-3)


@pytest.mark.parametrize("method", EXACT)
def test_a_line_wrongly_known_as_open_is_left_out_and_doubted(method):
    meshed = FEEDER.switched(Switching(closed=FEEDER.ties))
    [tie] = FEEDER.ties
    answer = method(replace(measured(meshed), known=(KnownLine(*tie, state="open"),)))
    assert tie not in ohms_by_ends(answer)
    assert answer.doubts


@pytest.mark.parametrize("method", EXACT)
def test_a_switch_is_as_the_data_say(method):
    known = tuple(KnownLine(*line, 1.0, 1.0, "switch") for line in [*FEEDER.ties, ("0", "1")])
    assert ohms_by_ends(method(replace(measured(FEEDER), known=known))).keys() == FEEDER.lines.keys()


@pytest.mark.parametrize("method", EVERY)
def test_an_unmetered_root_is_refused(method):
    with pytest.raises(NoAnswerError, match="voltage at the root"):
        method(measured(FEEDER, buses=FEEDER.buses[1:]))


@pytest.mark.parametrize("method", EVERY)
def test_unmetered_load_is_doubted(method):
    assert any("unmetered" in doubt for doubt in method(measured(FEEDER, buses=FEEDER.buses[:-1])).doubts)


@pytest.mark.parametrize("method", EXACT)
def test_the_current_at_the_root_may_be_missing(method):
    measurements = measured(FEEDER)
    metering, rows = replace(measurements.metering, head_metered=False), measurements.rows.copy()
    rows[:, metering.meters] = 0
    regression = replace(measurements.regression, metering=metering)
    assert error(method(replace(measurements, metering=metering, rows=rows, regression=regression)), FEEDER) < 0.01


@pytest.mark.parametrize("method", EVERY)
@pytest.mark.parametrize("tuning", [{}, {"filter": "plain", "non_negative": True}, {"shunts": True}])
@pytest.mark.parametrize("jitter", [0, 1e-3])
def test_loads_that_stand_still_give_a_doubt_or_a_refusal(method, tuning, jitter):
    measurements = measured(FEEDER, snapshots=100)
    row = measurements.rows[-1] / 10
    rows = row * (1 + jitter * np.random.default_rng(0).standard_normal((200, len(row), 2)) @ [1, 1j])
    try:
        said = method(tuned(of_rows(measurements.metering, rows), **tuning)).doubts
    except NoAnswerError as refusal:
        said = refusal.args
    assert said
