from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from benchmarks.papers.sensing_grids import Grid, grid
from benchmarks.papers.sensing_snapshot import rebuild
from monitor.core.options import KnownLine, Tuning
from monitor.measurement.angle import AngleModel
from monitor.measurement.magnitude import MagnitudeModel
from monitor.network.kron import laplacian
from monitor.topology.published.interface import MethodInput, NoAnswerError
from monitor.topology.published.sensing.balance import Balance
from monitor.topology.published.sensing.knowledge import knowledge_of
from monitor.topology.published.sensing.method import iterative, observe, row_wise
from monitor.topology.published.sensing.pursuit import basis_pursuit

VOLTS = 1e5


def measured(case, angles, injections, known=(), kind=AngleModel, **tuning):
    size, rng = len(case.buses), np.random.default_rng(0)
    eye, seats = sparse.eye_array(size, format="csr"), np.arange(size)
    meters = {"buses": case.buses, "meter_bus": seats, "phase": 0 * seats, "voltage_map": eye, "current_map": eye}
    metering = kind(**meters, root=0, root_name="1", head_metered=True, volts=VOLTS)
    rows = VOLTS * np.hstack([1 + angles + rng.normal(size=(len(angles), 1)), -injections])
    return MethodInput(metering, np.linalg.qr(rows).R, len(rows), None, tuple(known), Tuning(**tuning))


def drawn(case, count, *, kind="II", error=0.0, seed=0, **options):
    angles, injections = case.snapshots(kind, count, seed)
    angles = angles + np.random.default_rng(seed + 1).normal(0, error, angles.shape)
    return measured(case, angles, injections, **options)


def siemens_of(answer):
    siemens = np.zeros((answer.graph.metered,) * 2)
    siemens[tuple(answer.graph.ends.T)] = 1 / answer.x_ohm
    return siemens + siemens.T


def assert_right(case, answer, rtol=1e-6):
    assert answer.doubts == ()
    np.testing.assert_allclose(siemens_of(answer), case.siemens, rtol=rtol)


def with_line(case, a, b, siemens):
    return Grid(case.matrix + laplacian(len(case.buses), np.array([[a, b]]), np.array([siemens])), case.injections)


@pytest.fixture
def case():
    return grid("case30")


def test_ieee118_from_ten_snapshots():
    assert_right(grid("case118"), iterative(drawn(grid("case118"), 10)))


@pytest.mark.parametrize("method", [row_wise, iterative])
@pytest.mark.parametrize("solver", ["lp", "omp", "ols"])
@pytest.mark.parametrize("signs", [True, False])
def test_every_variant_needs_fewer_snapshots_than_buses(case, method, solver, signs):
    assert_right(case, method(drawn(case, 25, kind="I", solver=solver, sign_constraint=signs)))


def test_iterating_settles_rows_that_are_too_dense_alone(case):
    measurements = drawn(case, 7)
    assert "unresolved" in row_wise(measurements).doubts[0]
    assert_right(case, iterative(measurements))


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("error", [0, 1e-4])
def test_too_few_snapshots_give_a_doubt_and_no_false_line(case, count, error):
    answer = iterative(drawn(case, count, error=error))
    assert "unresolved: 1, 2, " in answer.doubts[0]
    assert not siemens_of(answer)[case.siemens == 0].any()


@pytest.mark.parametrize("stated", [1e-5, None])
@pytest.mark.parametrize(("method", "count"), [(iterative, 14), (row_wise, 24), (iterative, 500)])
def test_the_sign_constraint_survives_noise(case, method, count, stated):
    assert_right(case, method(drawn(case, count, error=1e-5, noise=stated)), rtol=0.01)


def test_noise_in_the_power_is_measured_from_its_imbalance(case):
    angles, injections = case.snapshots("II", 16, 0)
    injections += np.random.default_rng(1).normal(0, 1e-3 * injections.std(), injections.shape)
    assert_right(case, iterative(measured(case, angles, injections)), rtol=0.02)


def test_the_papers_exact_constraint_is_infeasible_where_the_tolerant_one_is_not(case):
    angles, injections = case.snapshots("II", 28, 0)
    observed = observe(angles + np.random.default_rng(1).normal(0, 1e-4, angles.shape), injections, 28, 1e-4)
    balance = Balance(observed, knowledge_of(case.buses), np.array([0]))
    assert not len(basis_pursuit(balance, slack=0))
    assert balance.pairs[balance.pruned(basis_pursuit(balance)).support, 1].tolist() == [1, 2]


def test_a_negative_reactance_needs_an_exemption(case):
    case = with_line(case, 0, 20, -0.5)
    assert "unresolved: 1 and 21." in iterative(drawn(case, 20)).doubts[0]
    assert_right(case, iterative(drawn(case, 20, known=case.exemptions)))
    assert_right(case, iterative(drawn(case, 20, sign_constraint=False)))


def test_known_support_needs_fewer_snapshots(case):
    known = [replace(line, x_ohm=None) for line in case.lines]
    assert iterative(drawn(case, 3)).doubts
    assert_right(case, iterative(drawn(case, 3, known=known)))


def test_switches_are_as_the_data_say_and_strangers_are_ignored(case):
    switches = [replace(case.lines[0], state="switch"), KnownLine("1", "30", x_ohm=1.0, state="switch")]
    known = [*case.lines[1:], *switches, KnownLine("1", "elsewhere", x_ohm=1.0)]
    assert_right(case, iterative(drawn(case, 1, known=known)))


def test_parallel_known_lines_add_up():
    twins = [KnownLine("a", "b", x_ohm=2.0), KnownLine("b", "a", x_ohm=2.0), KnownLine("a", "b", state="open")]
    assert knowledge_of("ab", twins).siemens.tolist() == [[0, 1], [1, 0]]
    assert not knowledge_of("ab", [*twins, KnownLine("a", "b", state="switch")]).known[0, 1]


def test_a_wrong_known_value_is_doubted_at_its_ends(case):
    known = [replace(case.lines[0], x_ohm=2 * case.lines[0].x_ohm)]
    assert "unresolved: 1 and 2." in iterative(drawn(case, 14, known=known)).doubts[0]


def test_a_bus_that_draws_nothing_gives_no_false_line(case):
    _, injections = case.snapshots("II", 20, 0)
    injections[:, 0] += injections[:, 2]
    injections[:, 2] = 0  # bus 3 lies between 1 and 4, and could be anywhere along a line that joins them
    answer = iterative(measured(case, case.angles(injections), injections))
    assert answer.doubts
    assert not siemens_of(answer)[case.siemens == 0].any()


def test_islands_are_doubted():
    case = Grid(laplacian(6, np.array([[0, 1], [1, 2], [3, 4], [4, 5]]), np.ones(4)), np.ones(6))
    assert iterative(drawn(case, 8, kind="I")).doubts == ("No line was found that joins 4, 5 and 6 to the root.",)


def test_the_roots_power_may_be_missing_but_not_its_angle(case):
    measurements = drawn(case, 10)
    measurements.rows[:, len(case.buses)] = 0
    metering = replace(measurements.metering, head_metered=False)
    assert_right(case, iterative(replace(measurements, metering=metering)))
    hidden = replace(metering, root=len(case.buses), root_name="supply")
    assert "supply has no angle" in iterative(replace(measurements, metering=hidden)).doubts[-1]


def test_unusable_measurements_are_refused(case):
    with pytest.raises(NoAnswerError, match="No power flows"):
        iterative(measured(case, *np.zeros((2, 3, 30))))
    with pytest.raises(NoAnswerError, match="va_deg and p_w"):
        row_wise(measured(case, *case.snapshots("II", 3, 0), kind=MagnitudeModel))


def test_unknown_regions_from_one_snapshot_of_flows(case):
    model, withheld = rebuild()
    found = {frozenset((line.from_bus, line.to_bus)): line.x_ohm for line in model.lines}
    assert found.keys() == {frozenset((line.from_bus, line.to_bus)) for line in case.lines}
    assert len(withheld) >= 4
    for line in withheld:
        assert found[frozenset((line.from_bus, line.to_bus))] == pytest.approx(line.x_ohm, rel=1e-5)
