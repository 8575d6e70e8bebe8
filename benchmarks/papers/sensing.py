"""The compressed sensing paper's experiments.

From Basiri, Casadiego, Timme and Witthaut, "Inferring power-grid topology in the face of uncertainties".
"""

from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy import optimize

from benchmarks.papers.sensing_grids import Grid, grid
from benchmarks.papers.sensing_snapshot import REGIONS, rebuild
from benchmarks.table import seconds
from monitor.core.wording import listed
from monitor.topology.published.sensing.balance import Balance
from monitor.topology.published.sensing.knowledge import knowledge_of
from monitor.topology.published.sensing.method import observe
from monitor.topology.published.sensing.pursuit import SOLVERS, basis_pursuit
from monitor.topology.published.sensing.recovery import recover_iteratively, recover_row_wise, solution

CASES = {30: "case30", 57: "case57", 118: "case118", 300: "case300"}
COUNTS = (3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 24, 29, 35, 42, 50, 56, 70, 85, 100, 117)
"""The numbers of snapshots tried, about a fifth apart."""
VARIANTS = {"LP, signs": ("lp", True), "LP": ("lp", False), "OMP": ("omp", False), "OLS": ("ols", False)}
NOISES = (1e-7, 1e-5, 1e-4, 1e-3)
NOISY_COUNTS = (12, 24, 40)
SEED = 0


def report(figures: Path) -> str:
    """Rerun everything, draw into `figures` and return a Markdown section."""
    return "\n\n".join([min_snapshots(figures), noise_map(figures), one_snapshot(), speed()]) + "\n"


def table(header: list[str], rows: list[list[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def least_row_wise(case: Grid, kind: str, solver: str, signs: bool) -> float:
    """The count at which the hardest row is accepted and right. Rows are independent, so the count only rises."""
    angles, injections = case.snapshots(kind, COUNTS[-1], SEED)
    prior, truth = knowledge_of(case.buses, case.exemptions, sign_constraint=signs), case.siemens != 0
    waiting = np.argsort(truth.sum(axis=1)).tolist()
    for count in COUNTS:
        observed = observe(angles[:count], injections[:count], count)
        while waiting:
            balance = Balance(observed, prior, np.array(waiting[-1:]))
            fit = solution(balance, [SOLVERS[solver]])
            if not fit or not np.array_equal(balance.pairs[fit.support, 1], np.flatnonzero(truth[waiting[-1]])):
                break
            waiting.pop()
        else:
            return count
    return np.nan


def least_iterative(case: Grid, kind: str, solver: str, signs: bool, guess: float) -> float:
    """Walk from a guess to the least count that gives every entry right."""
    angles, injections = case.snapshots(kind, COUNTS[-1], SEED)
    prior = knowledge_of(case.buses, case.exemptions, sign_constraint=signs)

    def succeeds(place: int) -> bool:
        count = COUNTS[place]
        recovery = recover_iteratively(observe(angles[:count], injections[:count], count), prior, [SOLVERS[solver]])
        return recovery.resolved.all() and case.matches(recovery.siemens)

    start = int(np.searchsorted(COUNTS[:-1], guess))
    if succeeds(start):
        return next((COUNTS[place + 1] for place in reversed(range(start)) if not succeeds(place)), COUNTS[0])
    return next((COUNTS[place] for place in range(start + 1, len(COUNTS)) if succeeds(place)), np.nan)


def least_counts(kind: str) -> dict[tuple[str, str, str], list[float]]:
    """For each variant, by grid size. Those that take minutes on the largest grid stop short of it."""
    least = {}
    for variant, (solver, signs) in VARIANTS.items():
        cases = [grid(name) for name in CASES.values()][: None if signs or (kind, solver) == ("I", "lp") else -1]
        least[kind, "row-wise", variant] = [least_row_wise(case, kind, solver, signs) for case in cases]
        found = least[kind, "iterative", variant] = []
        for case in cases:
            found.append(least_iterative(case, kind, solver, signs, guess=found[-1] if found else 7))
    return least


def min_snapshots(figures: Path) -> str:
    least = least_counts("I") | least_counts("II")
    figure = Figure(figsize=(8, 3.6), metering="constrained")
    panels = dict(zip(("I", "II"), figure.subplots(1, 2, sharey=True), strict=True))
    for (kind, algorithm, variant), counts in least.items():
        style, colour = "o-" if algorithm == "iterative" else "s:", f"C{list(VARIANTS).index(variant)}"
        sizes = list(CASES)[: len(counts)]
        panels[kind].loglog(sizes, counts, style, color=colour, markersize=4, label=f"{algorithm}, {variant}")
    for kind, panel in panels.items():
        panel.minorticks_off()
        panel.set(title=f"Type {kind}", xlabel="Buses", xticks=list(CASES), xticklabels=list(CASES))
    panels["I"].set(ylabel="Least snapshots", yticks=[5, 10, 20, 50, 100], yticklabels=[5, 10, 20, 50, 100])
    figure.legend(*panels["I"].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(figures / "sensing-snapshots.png", dpi=90)
    rows = [[*key, *(f"over {COUNTS[-1]}" if np.isnan(n) else n for n in counts)] for key, counts in least.items()]
    rows = [row + ["not run"] * (3 + len(CASES) - len(row)) for row in rows]
    return f"""### Least snapshots against grid size

Type I data draw the angles at random, type II the injections. "Signs" is the sign constraint.

{table(["Type", "Algorithm", "Solver", *(f"{size} buses" for size in CASES)], rows)}

![Least snapshots against grid size](figures/sensing-snapshots.png)

{table(["Ratio of least snapshots", "Paper", "Here"], ratios(least))}

The paper averages ten draws; this is one draw, on counts about a fifth apart. Its results are plots, so the comparison
is with the ratios that its text states. A row counts here only if the method itself accepts it, which takes at least
one snapshot more than the row has unknown lines. The iterative OMP and OLS share that acceptance test with the LP,
and work on angle differences, so that they need not find the diagonal; they do far better than in the paper.
The paper's year of German grid data (117 buses, 26 snapshots; 55 in the preprint) is not rerun."""


def ratios(least: dict[tuple[str, str, str], list[float]]) -> list[list[object]]:
    def most(numerator: tuple[str, str, str], denominator: tuple[str, str, str]) -> str:
        return f"up to {np.nanmax([a / b for a, b in zip(least[numerator], least[denominator], strict=False)]):.1f}"

    def greedy(kind: str) -> str:
        best = np.fmin(least[kind, "iterative", "OMP"][-1], least[kind, "iterative", "OLS"][-1])
        return f"{best / least[kind, 'iterative', 'LP'][len(CASES) - 2]:.1f}"

    plain, signed = ("II", "iterative", "LP"), ("II", "iterative", "LP, signs")
    return [
        ["Row-wise to iterative, type I", "up to 3", most(("I", "row-wise", "LP"), ("I", "iterative", "LP"))],
        ["Without to with signs, iterative, type II", "up to 2.3", most(plain, signed)],
        ["The better greedy solver to LP, iterative, type I (paper: 300 buses; here: 118)", "over 2.8", greedy("I")],
        ["The same, type II", "over 6.1", greedy("II")],
    ]


def noisy_error(algorithm, solver, noise: float, count: int) -> float:
    """The paper's E (24), as a share of the sum of the true entries' magnitudes."""
    case = grid("case118")
    angles, injections = case.snapshots("II", count, SEED)
    angles = angles + np.random.default_rng(SEED + 1).normal(0, noise, angles.shape)
    observed = replace(observe(angles, injections, count), angle_error=noise)
    siemens = algorithm(observed, knowledge_of(case.buses), [solver]).siemens
    return abs(np.diag(siemens.sum(axis=1)) - siemens - case.matrix).sum() / abs(case.matrix).sum()


def noise_map(figures: Path) -> str:
    algorithms = {"row-wise": recover_row_wise, "iterative": recover_iteratively}
    constraints = {"exact": partial(basis_pursuit, slack=0), "tolerant": basis_pursuit}
    figure, rows = Figure(figsize=(9, 2.6), metering="constrained"), []
    panels = figure.subplots(1, 4, sharey=True)
    for panel, (algorithm, constraint) in zip(panels, product(algorithms, constraints), strict=True):
        error = partial(noisy_error, algorithms[algorithm], constraints[constraint])
        errors = np.array([[error(noise, count) for count in NOISY_COUNTS] for noise in NOISES])
        image = panel.imshow(errors, norm=LogNorm(1e-6, 1), origin="lower", aspect="auto", cmap="viridis_r")
        panel.set(title=f"{algorithm}, {constraint}", xlabel="Snapshots")
        panel.set_xticks(range(len(NOISY_COUNTS)), NOISY_COUNTS)
        panel.set_yticks(range(len(NOISES)), [f"{noise:.0e}" for noise in NOISES])
        rows.append([algorithm, constraint, *(f"{share:.1e}" for share in errors[:, -1])])
    panels[0].set_ylabel("Angle noise, rad")
    figure.colorbar(image, ax=panels, label="Relative error of B")
    figure.savefig(figures / "sensing-noise.png", dpi=90)
    return f"""### Noise

IEEE 118, type II data, with the sign constraint and noise on the angles. The error is the sum of the entries' absolute
errors over that of their magnitudes; the lines of unresolved rows count as missing. At {NOISY_COUNTS[-1]} snapshots:

{table(["Algorithm", "Constraint", *(f"{noise:.0e} rad" for noise in NOISES)], rows)}

![Error against snapshots and noise](figures/sensing-noise.png)

In the paper, with the sign constraint, the row-wise algorithm fails from 1e-7 rad and the iterative one needs more
snapshots under weak noise; without it both hold to 1e-4 rad. "Exact" is the paper's equality constraint, which noise
makes infeasible, followed by this project's pruning and acceptance test. The noise is stated to the method.
This is one draw to the paper's five, and two of its eight panels."""


def one_snapshot() -> str:
    model, withheld = rebuild()
    found = {frozenset((line.from_bus, line.to_bus)): line.x_ohm for line in model.lines}
    wrong = len(found.keys() ^ {frozenset((line.from_bus, line.to_bus)) for line in grid("case30").lines})
    worst = max(abs(found.get(frozenset((line.from_bus, line.to_bus)), np.inf) / line.x_ohm - 1) for line in withheld)
    pairs = sum(len(region) * (len(region) - 1) // 2 for region in REGIONS)
    regions = "; ".join(listed(sorted(region, key=int)) for region in REGIONS)
    rows = [["Snapshots", 1, model.snapshots], ["Wrong lines", 0, wrong], ["Worst reactance error", 0, f"{worst:.0e}"]]
    return f"""### IEEE 30 from one snapshot

The readings are each bus's power and the flows on the known lines, with no angle. Two regions are unknown (buses
{regions}): {pairs} pairs, of which {len(withheld)} are lines.

{table(["", "Paper", "Here"], rows)}

The paper shows its regions only in a drawing, so these are our own, chosen so that no two unknown lines share a bus.
Where they do, other lines carry one snapshot's power just as well, and the buses are reported as unresolved."""


def plain_programs(angles: np.ndarray, injections: np.ndarray) -> None:
    """The peer: one pass of the paper's row-wise program (10, 13) through SciPy's `linprog`."""
    matrix = np.vstack([angles, np.ones(angles.shape[1])])
    for power in injections.T:
        optimize.linprog(np.ones(2 * angles.shape[1]), A_eq=np.hstack([matrix, -matrix]), b_eq=np.append(power, 0))


def speed() -> str:
    rows = []
    for size, count, target in ((118, 10, 2), (300, 14, 20)):
        case = grid(CASES[size])
        data, prior = case.snapshots("II", count, SEED), knowledge_of(case.buses, case.exemptions)
        ours = seconds(partial(recover_iteratively, observe(*data, count), prior, [basis_pursuit]), repeats=1)
        peer = seconds(partial(plain_programs, *data), repeats=1)
        verdict = f"under {target} s{'' if ours < target else ' MISSED'}"
        rows.append([f"IEEE {size}", count, f"{ours:.2f} s", f"{peer:.2f} s", f"{ours / peer:.1f}", verdict])
    return f"""### Speed of the iterative method

CPU time on type II data. The peer is a single pass of the paper's row-wise program through SciPy's `linprog`, which
does not recover the grid from so few snapshots.

{table(["Grid", "Snapshots", "Iterative", "Peer", "Ratio", "Target"], rows)}"""
