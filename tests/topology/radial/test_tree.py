"""Whatever is done to a tree, the sets of buses behind its lines stay nested."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.topology.radial.tree import Tree

quick = settings(max_examples=40, deadline=None, derandomize=True)


@st.composite
def trees(draw, size=None, rooted=None):
    """Groups of two to four are joined at random. The root is the last bus, or has no meter."""
    size, rooted = size or draw(st.integers(3, 9)), draw(st.booleans()) if rooted is None else rooted
    tops, groups = list(np.eye(size, dtype=bool)[: size - rooted]), [np.zeros(size, bool)]
    for _ in range(draw(st.integers(0, size))):
        tops, count = draw(st.permutations(tops)), draw(st.integers(2, 4))
        groups.append(np.any(tops[:count], axis=0))
        tops = [groups[-1], *tops[count:]]
    return Tree.of_branches(np.array(groups).T, size - rooted)


def nested(behind):
    shared, sizes = behind.T.astype(int) @ behind, behind.sum(axis=0)
    return ((shared == 0) | (shared == np.minimum.outer(sizes, sizes))).all()


@quick
@given(trees())
def test_every_move_gives_a_tree_with_one_new_line(tree):
    moves = list(tree.moves())
    for move, branch in zip(moves, tree.branches(moves).T, strict=True):
        moved = tree.edited([move.replaces] * (move.replaces >= 0), branch[:, None])
        assert nested(moved.behind)
        assert len(set(moved.keys) - set(tree.keys)) <= 1
        assert set(tree.keys) - set(moved.keys) == ({tree.keys[move.replaces]} if move.replaces >= 0 else set())


@quick
@given(trees(), st.data())
def test_a_branch_may_be_fed_from_anywhere_outside_it(tree, data):
    line = data.draw(st.integers(0, len(tree.keys) - 1))
    inside = tree.paths[:, line] > 0
    node = data.draw(st.sampled_from([-1, *np.flatnonzero(~inside[:-1])]))
    entry = data.draw(st.sampled_from([None, *np.flatnonzero(inside)]))
    behind, branch = tree.regrafted(line, node, entry), tree.behind[:, line]
    assert nested(behind)
    assert (behind[~branch] == tree.behind[~branch]).all()
    assert (behind[branch][:, ~inside[:-1]] == tree.paths[node, ~inside[:-1]]).all()


@quick
@given(trees())
def test_a_tree_comes_back_from_its_graph(tree):
    graph, lines = tree.graph(np.zeros(len(tree.keys), bool))
    assert Tree.of(graph).keys == tree.keys
    assert len(lines) == graph.size - 1


@quick
@given(trees(8, True), trees(8, True))
def test_each_disagreement_can_be_exchanged_by_itself(tree, other):
    parts = list(tree.disagreements(other))
    assert all(nested(tree.edited(dropped, added).behind) for dropped, added in parts)
    assert nested(np.c_[np.delete(tree.behind, [k for dropped, _ in parts for k in dropped], axis=1), other.behind])


@quick
@given(trees(8, False), st.sets(st.integers(0, 7), min_size=1, max_size=7), st.sampled_from([1, -1]))
def test_buses_that_slide_along_the_trunk_keep_their_own_branches(tree, chosen, step):
    buses = np.isin(np.arange(8), list(chosen))
    slid = tree.slid(buses, step)
    assert nested(slid.behind)
    for side in (buses, ~buses):
        before, after = (
            {line.tobytes() for line in x.behind[side].T if 0 < line.sum() < side.sum()} for x in (tree, slid)
        )
        assert before == after
