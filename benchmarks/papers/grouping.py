"""The recursive grouping paper's experiment on random 100-bus trees (its figure 3), and the time for 500 leaves.

From Park, Deka and Chertkov, "Exact Topology and Parameter Estimation in Distribution Grids with Minimal
Observability".
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from benchmarks.table import HEADER, Row, seconds
from monitor.network.graph import Graph
from monitor.topology.published.distances import Slopes, distances, joint_regression, pairwise_moments
from monitor.topology.published.grouping import learn_tree
from monitor.topology.published.interface import MethodResult
from monitor.topology.published.latent_tree import fitted_lengths, path_lengths, recursive_grouping

GRIDS = 100
SAMPLES = (1000, 2000, 4000, 7000, 10_000)
MOST_DEGREE = 5
LINE_OHMS = (0.1, 0.2)
PAPER_TOLERANCES = (0.07, 0.1)
VARIANTS = (*(f"Pairwise, ε = {tolerance}" for tolerance in PAPER_TOLERANCES), "Pairwise", "Joint (default)")
LEAVES = 500
LIMIT_S = 5

TEXT = """\
### Recursive grouping

The paper's figure 3: {grids} random trees of 100 buses and degree at most 5, r and x uniform from 0.1 to 0.2,
independent standard normal P and Q at every bus, the linear power flow, and no meter noise. Each cell gives the share
of trees recovered exactly and, over those, the mean relative error of r and x. The first two columns are the paper's
algorithm at its two tolerances. The last two are `--method grouping`, which takes ε from the noise and tests every
junction.

{table}

![Recovery rate and impedance error against the number of samples](figures/grouping.png)

The paper gives curves and no table, so the comparison is with its text. It reports a small impedance error even at
1,000 samples, and that ε = 0.1 does better than 0.07 on few samples and worse on many.
{verdict}

The set-up differs where the paper is silent: it gives neither τ nor how it draws its trees. Here a random leaf gets two
to four children until there are 100 buses, the root is a metered leaf, and τ is just wide enough to lose no
branch. The paper's 56-bus feeder is not rerun.

{timing}
"""


def report(figures: Path) -> str:
    rng = np.random.default_rng(0)
    errors = np.array([trial(rng) for _ in range(GRIDS)])
    recovered = np.isfinite(errors).sum(axis=0)
    rate, error = 100 * recovered / GRIDS, 100 * np.nansum(errors, axis=0) / np.where(recovered, recovered, np.nan)
    plot(rate, error, figures / "grouping.png")
    table = [f"| Samples | {' | '.join(VARIANTS)} |", "|---" * (1 + len(VARIANTS)) + "|"]
    for count, rates, means in zip(SAMPLES, rate, error, strict=True):
        cells = (f"{r:.0f} %, error {e:.1f} %" if r else "none" for r, e in zip(rates, means, strict=True))
        table.append(f"| {count:,} | {' | '.join(cells)} |")
    verdict = (
        f"Here its algorithm recovers {recovered[0, :2].max()} of the {GRIDS} trees at 1,000 samples, and ε = 0.1 "
        f"does better than 0.07 at {np.count_nonzero(rate[:, 1] > rate[:, 0])} of the {len(SAMPLES)} sample counts."
        f" On the most samples it recovers {recovered[-1, 1]} trees against {recovered[-1, 0]}."
    )
    timing = "\n".join([HEADER, *map(str, speed(rng))])
    return TEXT.format(grids=GRIDS, table="\n".join(table), verdict=verdict, timing=timing)


def trial(rng: np.random.Generator) -> list[list[float]]:
    """One tree's impedance error for each number of samples and each variant."""
    tree = random_tree(rng, 100)
    ohms = rng.uniform(*LINE_OHMS, (2, len(tree.ends)))
    data, errors = readings(rng, tree, ohms, max(SAMPLES)), []
    for count in SAMPLES:
        first = [columns[:count] for columns in data]
        pairwise, joint = pairwise_moments(*first, count), joint_regression(*first, count)
        answers = [as_published(pairwise, tolerance) for tolerance in PAPER_TOLERANCES]
        answers += [learn_tree(pairwise, tree.root), learn_tree(joint, tree.root)]
        errors.append([impedance_error(tree, ohms, answer) for answer in answers])
    return errors


def as_published(slopes: Slopes, tolerance: float) -> MethodResult:
    tree, r_ohm = recursive_grouping(distances(slopes, 0, root=0).ohms, tolerance)
    reactance = distances(slopes, 1, root=0)
    return MethodResult(tree, r_ohm, fitted_lengths(tree, reactance.ohms, reactance.variance))


def speed(rng: np.random.Generator) -> list[Row]:
    while (tree := random_tree(rng, 3 * LEAVES // 2)).metered != LEAVES:
        pass
    ohms = rng.uniform(*LINE_OHMS, (2, len(tree.ends)))
    exact, data = path_lengths(tree, ohms[0], LEAVES), readings(rng, tree, ohms, max(SAMPLES))
    own_s, peer_s = seconds(lambda: recursive_grouping(exact)), seconds(lambda: linkage(squareform(exact), "average"))
    peer = f"scipy's average linkage: {peer_s * 1e3:.1f} ms, 1/{own_s / peer_s:.0f} as long"
    holds = own_s < LIMIT_S and recursive_grouping(exact)[0].size == tree.size
    alone = Row(
        f"Recursive grouping of {LEAVES} leaves, exact distances", f"{own_s:.2f} s", peer, f"{LIMIT_S} s", holds
    )
    own_s = seconds(lambda: learn_tree(joint_regression(*data, max(SAMPLES)), tree.root), repeats=1)
    peer_s = seconds(lambda: np.linalg.lstsq(np.hstack(data[1:]), data[0]), repeats=1)
    peer = f"one least-squares solve on the rows: {peer_s:.1f} s, 1/{own_s / peer_s:.1f} as long"
    what = f"The whole method, {LEAVES} leaves and {max(SAMPLES):,} samples"
    return [alone, Row(what, f"{own_s:.1f} s", peer, f"{LIMIT_S} s", own_s < LIMIT_S)]


def plot(rate: np.ndarray, error: np.ndarray, path: Path) -> None:
    figure = Figure(figsize=(8, 3), metering="constrained")
    labels = ("Trees recovered exactly, %", "Impedance error of those, %")
    for axes, values, label in zip(figure.subplots(1, 2), (rate, error), labels, strict=True):
        axes.plot(SAMPLES, values, marker="o", label=VARIANTS)
        axes.set(xlabel="Samples", ylabel=label, ylim=(0, None))
        axes.grid(alpha=0.3)
    figure.legend(figure.axes[0].lines, VARIANTS, loc="outside upper center", ncols=len(VARIANTS), frameon=False)
    figure.savefig(path, dpi=90)


def random_tree(rng: np.random.Generator, buses: int) -> Graph:
    """A tree whose leaves come first, the root as leaf 0, and whose other buses have 3 to 5 lines each."""
    ends, leaves = [(0, 1)], [1]
    while (left := buses - len(ends) - 1) > 0:
        parent = leaves.pop(rng.integers(len(leaves)))
        for _ in range(rng.choice([k for k in range(2, MOST_DEGREE) if k == left or k <= left - 2])):
            leaves.append(len(ends) + 1)
            ends.append((parent, leaves[-1]))
    order = [0, *leaves, *sorted(set(range(1, buses)) - set(leaves))]
    return Graph(len(leaves) + 1, 0, np.argsort(order)[np.array(ends)])


def readings(rng: np.random.Generator, tree: Graph, ohms: np.ndarray, count: int) -> list[np.ndarray]:
    """The leaves' drops, P and Q under the linear power flow. Hidden buses draw power too, as in the paper."""
    powers = rng.standard_normal((2, count, tree.size))
    powers[..., tree.root] = 0
    drops = (powers @ (tree.paths * ohms[:, None] @ tree.paths[: tree.metered].T)).sum(axis=0)
    return [drops, *powers[..., : tree.metered]]


def impedance_error(tree: Graph, ohms: np.ndarray, answer: MethodResult) -> float:
    """The paper's mean relative error of r and x; NaN unless the topology is exactly right."""
    true, found = (
        {leaves.tobytes(): line for line, leaves in enumerate(graph.paths[: tree.metered].T != 0)}
        for graph in (tree, answer.graph)
    )
    if true.keys() != found.keys() or answer.graph.size != tree.size:
        return np.nan
    estimate = np.array([answer.r_ohm, answer.x_ohm])[:, [found[leaves] for leaves in true]]
    return float(abs(estimate / ohms - 1).mean())
