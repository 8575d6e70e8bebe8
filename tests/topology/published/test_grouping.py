from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from monitor.core.options import Tuning
from monitor.estimation.moments import Moments
from monitor.measurement.magnitude import MagnitudeModel
from monitor.network.graph import Graph
from monitor.topology.published.grouping import grouping
from monitor.topology.published.interface import MethodInput, NoAnswerError
from monitor.topology.published.latent_tree import fitted_lengths, path_lengths, recursive_grouping

# Root 0, meters 1 to 7 (4 is on the way to 5), junctions 8 to 10.
FEEDER = Graph(8, 0, np.array([[0, 8], [8, 9], [8, 10], [8, 7], [9, 1], [9, 2], [9, 3], [10, 4], [4, 5], [10, 6]]))
OHMS = np.random.default_rng(0).uniform(0.05, 0.15, (2, len(FEEDER.ends)))
COUNT = 4000


def by_branch(tree, *values):
    """Each line's values, keyed by the meters behind it."""
    behind = tree.paths[: tree.metered].T
    return {frozenset(np.flatnonzero(meters).tolist()): line for meters, *line in zip(behind, *values, strict=True)}


def assert_feeder(answer, r_ohm, x_ohm, rtol=0.03):
    found, true = by_branch(answer.graph, answer.r_ohm, answer.x_ohm), by_branch(FEEDER, r_ohm, x_ohm)
    assert found.keys() == true.keys()
    assert answer.graph.size == FEEDER.size
    np.testing.assert_allclose([found[key] for key in true], list(true.values()), rtol=rtol)


def loads():
    return np.random.default_rng(1).normal([[[6.0]], [[2.0]]], [[[2.0]], [[1.0]]], (2, COUNT, FEEDER.metered))


def measured(amps, grid=FEEDER, ohms=OHMS, *, head=True, reactive=True, noise_v=0.01, moments="joint"):
    rng = np.random.default_rng(2)
    amps = amps.copy()
    amps[..., 0] = -amps[..., 1:].sum(axis=-1)
    shares = [grid.distribution_factors(part)[: grid.metered] for part in ohms]
    drops = sum(drawn @ (share * part @ share.T) for drawn, share, part in zip(amps, shares, ohms, strict=True))
    volts = rng.normal(230, 1, (COUNT, 1)) - drops + rng.normal(0, noise_v, drops.shape)
    rows = np.hstack([columns[:, 0 if head else 1 :] for columns in (volts, *amps[: 1 + reactive])])
    size = grid.metered - (not head)
    metering = MagnitudeModel(
        reactive=reactive,
        buses=tuple(f"m{k}" for k in range(grid.metered))[-size:],
        meter_bus=np.arange(size),
        phase=np.zeros(size, np.intp),
        root=0 if head else size,
        root_name="m0",
        head_metered=head,
        volts=230,
        voltage_map=sparse.eye_array(size).tocsr(),
        current_map=sparse.eye_array(size).tocsr(),
    )
    stand_ins = metering.uncentred(Moments.of(metering.centred(rows)).rows())
    return MethodInput(metering, stand_ins, COUNT, None, tuning=Tuning(moments=moments))


@st.composite
def trees(draw):
    """A random tree in which some of the buses of degree 3 or more are hidden, and its lengths."""
    size = draw(st.integers(2, 40))
    ends = np.array([(draw(st.integers(0, bus - 1)), bus) for bus in range(1, size)])
    hidden = np.array([degree >= 3 and draw(st.integers(0, 3)) > 0 for degree in np.bincount(ends.ravel())])
    number = np.argsort(np.argsort(hidden, kind="stable"))
    lengths = 10 ** np.array(draw(st.lists(st.floats(-2, 1), min_size=size - 1, max_size=size - 1)))
    return Graph(int((~hidden).sum()), 0, number[ends]), lengths


@settings(max_examples=100, derandomize=True, deadline=None)
@given(trees())
def test_a_tree_survives_reduction_to_distances_and_recovery(case):
    tree, lengths = case
    distances = path_lengths(tree, lengths, tree.metered)
    found, found_lengths = recursive_grouping(distances)
    fitted = fitted_lengths(found, distances, np.ones_like(distances))
    true, branches = by_branch(tree, lengths, lengths), by_branch(found, found_lengths, fitted)
    assert found.size == tree.size
    assert branches.keys() == true.keys()
    np.testing.assert_allclose([branches[key] for key in true], list(true.values()), rtol=1e-6)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(1, 20), st.integers(0, 1000))
def test_any_symmetric_matrix_gives_some_tree(size, seed):
    distances = np.triu(np.random.default_rng(seed).normal(1, 1, (size, size)), 1)
    tree, lengths = recursive_grouping(distances + distances.T)
    assert tree.connected
    assert len(lengths) == tree.size - 1


def test_the_tolerance_grows_until_noisy_distances_relate():
    noise = np.triu(np.random.default_rng(0).normal(0, 0.002, (8, 8)), 1)
    tree, lengths = recursive_grouping(path_lengths(FEEDER, OHMS[0], 8) + noise + noise.T, tolerance=1e-6)
    assert {key for key, (length,) in by_branch(tree, lengths).items() if length > 0.01} == set(by_branch(FEEDER))


def test_a_far_witness_is_not_heard():
    # Leaves 1 and 2 are siblings, as are 3 and 4; the distance from 1 to 0, at the other end, is badly wrong.
    tree = Graph(6, 0, np.array([[0, 6], [6, 5], [6, 7], [7, 8], [8, 1], [8, 2], [7, 9], [9, 3], [9, 4]]))
    distances = path_lengths(tree, np.array([3.0, 1, 1, 1, 1, 1, 1, 1, 1]), 6)
    distances[0, 1] = distances[1, 0] = distances[0, 1] + 3
    branches = by_branch(*recursive_grouping(distances, tolerance=0.1))
    assert branches[frozenset({1})] == branches[frozenset({2})] == [pytest.approx(1)]


@pytest.mark.parametrize(("moments", "rtol"), [("joint", 0.01), ("pairwise", 0.3)])
def test_junctions_and_impedances_are_found(moments, rtol):
    answer = grouping(measured(loads(), moments=moments))
    assert_feeder(answer, *OHMS, rtol)
    assert not answer.doubts


def test_noiseless_readings_give_the_feeder():
    assert_feeder(grouping(measured(loads(), noise_v=0)), *OHMS, rtol=1e-4)


def test_correlated_loads_mislead_only_the_pairwise_moments():
    amps = loads() + np.random.default_rng(3).normal(0, 3, (2, COUNT, 1)) * np.linspace(0, 2, FEEDER.metered)
    assert_feeder(grouping(measured(amps)), *OHMS)
    assert grouping(measured(amps, moments="pairwise")).doubts


def test_an_unmetered_root_is_the_first_junction():
    answer = grouping(measured(loads(), head=False))
    found = by_branch(answer.graph, answer.r_ohm, answer.x_ohm)
    true = {frozenset(k - 1 for k in key): ohms for key, ohms in by_branch(FEEDER, *OHMS).items() if len(key) < 7}
    assert (answer.graph.metered, answer.graph.root, answer.doubts) == (7, 7, ())
    assert found.keys() == true.keys()
    np.testing.assert_allclose([found[key] for key in true], list(true.values()), rtol=0.05)


def test_the_line_from_an_unmetered_root_to_a_meter_has_no_values():
    chain = Graph(4, 0, np.array([[0, 1], [1, 2], [2, 3]]))
    answer = grouping(measured(loads()[..., :4], chain, OHMS[:, :3], head=False))
    found = by_branch(answer.graph, answer.r_ohm)
    lines = [found[frozenset(range(first, 3))][0] for first in range(3)]
    np.testing.assert_allclose(lines, [np.nan, *OHMS[0, 1:3]], rtol=0.03)


def test_a_constant_power_factor_gives_no_reactance_and_says_so():
    amps = loads()
    amps[1] = (0.3 * amps[0]).round(2)
    answer = grouping(measured(amps))
    assert_feeder(answer, OHMS[0] + 0.3 * OHMS[1], OHMS[1] * np.nan)
    assert "power factor is constant at m1" in answer.doubts[0]


def test_one_constant_power_factor_costs_one_reactance():
    amps = loads()
    amps[1, :, 7] = 0
    answer = grouping(measured(amps))
    assert_feeder(answer, OHMS[0], np.where(FEEDER.ends[:, 1] == 7, np.nan, OHMS[1]))
    assert "constant at m7," in answer.doubts[0]


def test_no_reactive_power_gives_no_reactance():
    answer = grouping(measured(loads() * [[[1]], [[0]]], reactive=False))
    assert_feeder(answer, OHMS[0], OHMS[1] * np.nan)
    assert not answer.doubts


def test_a_meter_that_draws_nothing_is_placed_by_its_voltage():
    amps = loads()
    amps[..., 4] = 0
    answer = grouping(measured(amps))
    found, true = by_branch(answer.graph, answer.r_ohm), by_branch(FEEDER, OHMS[0])
    np.testing.assert_allclose(sum(found[key][0] for key in found), sum(true[key][0] for key in true), rtol=0.02)
    assert found[frozenset({4, 5})] == pytest.approx(true[frozenset({4, 5})], rel=0.03)
    assert "does not vary at m4," in answer.doubts[0]


def test_a_mesh_fits_no_tree():
    mesh = replace(FEEDER, ends=np.r_[FEEDER.ends, [[1, 5]]])
    answer = grouping(measured(loads(), mesh, np.c_[OHMS, [0.05, 0.05]]))
    assert "fit no tree" in answer.doubts[0]


def test_lines_lost_in_the_noise_are_doubted():
    assert "out of the noise" in grouping(measured(loads(), noise_v=5)).doubts[-1]


def test_loads_that_stand_still_give_no_answer():
    with pytest.raises(NoAnswerError, match="varies"):
        grouping(measured(loads() * 0))


def test_power_of_the_wrong_sign_gives_no_answer():
    with pytest.raises(NoAnswerError, match="positive"):
        grouping(measured(loads(), ohms=-OHMS))
