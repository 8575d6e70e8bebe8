from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.core.options import KnownLine
from monitor.network.graph import Graph
from monitor.network.kron import kron_reduce, laplacian
from monitor.topology.published.kron import kron, recover_tree
from simulators import Switching, ieee33
from tests.support.phasors import FEEDER, error, measured, ohms_by_ends

JUNCTIONS = ("1", "2", "5")
HIDING = replace(ieee33(), peak_va={bus: va for bus, va in ieee33().peak_va.items() if bus not in JUNCTIONS})
METERED = [bus for bus in HIDING.buses if bus not in JUNCTIONS]


def by_buses_behind(metered, ends, ohms):
    behind = Graph(metered, 0, ends).paths[:metered].T != 0
    return dict(zip((tuple(np.flatnonzero(buses)) for buses in behind), ohms, strict=True))


@settings(max_examples=100, deadline=None, derandomize=True)
@given(size=st.integers(2, 50), share=st.sampled_from([0.5, 1]), seed=st.integers(0, 10**6))
def test_random_trees_survive_reduction_and_recovery(size, share, seed):
    rng = np.random.default_rng(seed)
    ends = np.array([(rng.integers(bus), bus) for bus in range(1, size)])
    hidden = (np.bincount(ends.ravel()) >= 3) & (rng.random(size) < share)
    ends, metered = np.argsort(np.argsort(hidden, kind="stable"))[ends], int((~hidden).sum())
    ohms = 10 ** rng.uniform(-2, 0, (size - 1, 2)) @ [1, 1j]
    found = recover_tree(kron_reduce(laplacian(size, ends, 1 / ohms), np.arange(metered)))
    assert len(found[0]) == size - 1
    assert by_buses_behind(metered, *found) == pytest.approx(by_buses_behind(metered, ends, ohms), rel=1e-6)


@pytest.mark.parametrize("size", [4, 5, 9])
def test_a_ring_is_no_tree(size):
    ring = np.c_[np.arange(size), np.roll(np.arange(size), 1)]
    assert recover_tree(laplacian(size, ring, np.full(size, 1 - 1j))) is None


@pytest.mark.parametrize(("noise", "within"), [(0, 1e-6), (1e-6, 0.02)])
def test_the_junctions_of_ieee33_are_found(noise, within):
    answer = kron(measured(HIDING, noise=noise, buses=METERED, snapshots=3000))
    assert (answer.graph.junctions, len(answer.graph.ends), answer.doubts) == (3, 32, ())
    assert error(answer, HIDING, METERED) < within


def test_a_mesh_gives_a_doubt_and_the_reduced_equivalent():
    meshed = HIDING.switched(Switching(closed=HIDING.ties))
    answer = kron(measured(meshed, noise=0, buses=METERED))
    assert "No radial grid fits" in answer.doubts[0]
    assert answer.graph.junctions == 0
    assert error(answer, meshed, METERED) < 1e-6


def test_a_known_line_tells_a_triangle_from_a_star():
    triangle = replace(FEEDER, lines={**FEEDER.lines, ("0", "2"): 2 + 1j})
    measurements = measured(triangle)
    assert kron(measurements).graph.junctions == 1
    answer = kron(replace(measurements, known=(KnownLine("0", "2"),)))
    assert ohms_by_ends(answer) == pytest.approx(triangle.lines, rel=0.01)
