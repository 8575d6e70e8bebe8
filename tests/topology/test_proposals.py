"""Each proposer by itself, and whose proposal the model says won."""

import numpy as np
import pytest
from msgspec.structs import replace

from monitor.core.options import KnownLine, Options
from monitor.topology import auto
from monitor.topology.initial import SharedPaths, joined_tree, pruned_mesh, spanning_tree
from monitor.topology.radial import candidate, search
from monitor.topology.radial.tree import Tree
from monitor.topology.report import node_names
from simulators import Homes, Pmus, SmartMeters, branches, low_voltage, meshed, radial
from tests.support.estimators import FEEDER, ends_of, stages, true_ends, usual
from tests.support.truth import learn

MESH, STREETS = meshed(radial(12)), low_voltage(8)
METERS = {"loads": Homes(), "devices": SmartMeters()}


def test_the_spanning_tree_of_the_distances_is_a_fully_metered_feeder():
    assert ends_of(spanning_tree(SharedPaths.of(usual().data.regression))) == true_ends(FEEDER)


def test_neighbour_joining_has_every_branch_of_a_feeder_that_is_metered_at_its_leaves():
    grid = stages(STREETS, 1500, **METERS)
    graph, buses = joined_tree(SharedPaths.of(grid.data.regression)), np.array(grid.metering.buses)
    assert {frozenset(buses[behind]) for behind in (graph.paths[: len(buses)] != 0).T} >= branches(STREETS).keys()


def test_the_inverse_of_the_impedance_matrix_shows_the_loops():
    graph, _ = pruned_mesh(SharedPaths.of(stages(MESH, devices=Pmus(noise=1e-7)).data.regression))
    assert ends_of(graph) >= true_ends(MESH)


def test_the_model_names_the_proposal_that_won_and_keeps_that_name_through_refits():
    assert usual().outcome.model.proposer == learn(usual().snapshots).proposer == "spanning-tree"
    assert stages(STREETS, 1500, **METERS).outcome.model.proposer == "neighbour-joining"
    known = tuple(KnownLine(*ends) for ends in FEEDER.lines)
    assert stages(options=Options(known=known)).outcome.model.proposer == "records"
    assert learn(usual().snapshots, method="wiener").proposer is None


@pytest.mark.parametrize(
    ("proposer", "grid"),
    [("wiener", stages(MESH, devices=Pmus(noise=1e-7))), ("grouping", stages(STREETS, 1500, **METERS))],
)
def test_a_published_method_wins_where_the_trees_fail(proposer, grid, monkeypatch):
    def star(regression, *_):
        count = len(regression.metering.buses)
        yield auto.Proposal("spanning-tree", auto.Graph(count, 0, np.c_[np.zeros(count - 1, int), 1:count]))

    monkeypatch.setattr(auto, "_trees", star)
    monkeypatch.setattr(candidate, "first_trees", lambda slopes: ((x[0], Tree.of(x[1])) for x in star(slopes)))
    monkeypatch.setattr(search, "search", lambda fit: fit)
    monkeypatch.setattr(auto, "search", lambda fit, *_, **__: fit)
    model = grid.outcome.model
    assert (model.proposer, model.status) == (proposer, "identified")


def test_a_junction_keeps_its_name_from_model_to_model():
    grid = stages(STREETS, 1500, **METERS)
    model, estimate = grid.outcome.model, grid.outcome.estimate
    assert any(name.startswith("junction-") for name in estimate.names)
    renamed = {name: name.replace("junction", "joint") for name in estimate.names}
    lines = tuple(replace(line, from_bus=renamed[line.from_bus], to_bus=renamed[line.to_bus]) for line in model.lines)
    before = replace(model, lines=lines, buses=tuple(replace(bus, id=renamed[bus.id]) for bus in model.buses))
    assert node_names(grid.metering, estimate.network.graph, before) == tuple(renamed.values())
