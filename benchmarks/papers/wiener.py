"""The Wiener filter paper's tables I and II, its noise sweep (figure 3) and its test of stationarity (figure 4).

From Stanojev, Werner, Low and Hug, "Tractable Identification of Electric Distribution Networks".
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.papers.wiener_grids import MINUTES, Week, cigre10, measurements_of
from benchmarks.table import seconds
from monitor.core.options import Tuning
from monitor.topology.published.admittance import condition
from monitor.topology.published.interface import MethodInput, MethodResult
from monitor.topology.published.least_squares import least_squares
from monitor.topology.published.spectral import distance_from_diagonal, spectral
from monitor.topology.published.wiener import joint_spectrum, wiener
from simulators import ieee33, radial

METHODS: dict[str, Callable[[MethodInput], MethodResult]] = {
    "wiener": wiener,
    "wiener, plain": lambda measurements: wiener(replace(measurements, tuning=Tuning(filter="plain"))),
    "least-squares": least_squares,
    "spectral": spectral,
}
FRAME_NOISES = (1e-6, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3)
# The paper's figures for its three feeders: Lasso, MAP and the filter in percent, then the filter's seconds.
TABLE_I = ((51.8, 10.8, 1.9, 0.002), (59.5, 2.9, 2.1, 0.06), (60.1, 6.36, 4.2, 0.71))
TABLE_II = ((2e12, 3e10, 1e7), (7e12, 4e11, 1e7), (1e13, 3e12, 7e6))


def report(figures: Path) -> str:
    """Rerun the experiments, draw into `figures` and return the Markdown."""
    weeks = {"CIGRE MV, 10 buses": Week(cigre10()), "IEEE 33": Week(ieee33()), "Generated, 56 buses": Week(radial(56))}
    return "\n\n".join([accuracy(weeks), conditioning(weeks), noise_sweep(figures), stationarity(figures)]) + "\n"


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def errors(week: Week) -> list[float]:
    return [*(week.error(method(week.measurements)) for method in METHODS.values()), week.error_of_auto()]


def accuracy(weeks: dict[str, Week]) -> str:
    rows = []
    for (name, week), (*percents, paper_s) in zip(weeks.items(), TABLE_I, strict=True):
        ours_s = seconds(lambda week=week: wiener(measurements_of(week.metering, week.rows)))
        rows.append([name, *map(str, percents), *(f"{x:.2g}" for x in errors(week)), f"{paper_s} s", f"{ours_s:.2g} s"])
    header = ["Feeder", "Paper: Lasso", "Paper: MAP", "Paper: filter", *(f"`{name}`" for name in [*METHODS, "auto"])]
    return f"""### Wiener filter paper: accuracy (table I)

The relative Frobenius error of the admittance matrix in percent, from a simulated week of {MINUTES:,} minute averages.
The noise is 0.01 % on each 50 Hz frame, and so 1.8e-6 on a snapshot.

{table([*header, "Paper: time", "Time"], rows)}

The set-up differs: the loads are our simulated households, and a generated feeder stands in for the paper's 56-bus part
of IEEE 123, so that row is no like-for-like comparison. CIGRE MV is feeder 1 from pandapower, with its ties closed and
no cable charging. Our errors are those of the reported lines, after entries lost in the noise are dropped. Our time is
the filter's CPU time with the moments and the noise estimate; the paper's is from another machine. Its Lasso and
full MAP baselines are quoted, not rerun."""


def conditioning(weeks: dict[str, Week]) -> str:
    rows = []
    for (name, week), published in zip(weeks.items(), TABLE_II, strict=True):
        voltages, currents = np.hsplit(week.rows - week.rows.mean(axis=0), 2)
        base_v, base_a = week.feeder.nominal_v, 1e6 / 3 / week.feeder.nominal_v
        of_voltages = joint_spectrum(voltages / base_v, currents / base_a)[2][:, : voltages.shape[1]]
        ours = map(condition, (voltages, currents, of_voltages))
        diagnostics = wiener(week.measurements).diagnostics
        cells = [f"{x:.0e}" for pair in zip(published, ours, strict=True) for x in pair]
        cells.insert(2, f"{condition(week.rows[:, : week.metering.meters]):.0e}")
        rows.append([name, *cells, *(f"{diagnostics[f'condition_{key}']:.0e}" for key in ("voltages", "filter"))])
    header = [f"{who}κ({matrix})" for matrix in ("Σ_V", "Σ_I", "X_VᴴX_V") for who in ("Paper: ", "")]
    header.insert(2, "κ(Σ_V), uncentred")
    return f"""### Wiener filter paper: condition numbers (table II)

{table(["Feeder", *header, "`condition_voltages`", "`condition_filter`"], rows)}

The κ columns follow the paper's definitions: centred readings and L = n. Our κ(Σ_V) is then far below the paper's,
so the filter gains much less conditioning than it reports; the uncentred moments, as in its example 1, come nearer.
κ(X_VᴴX_V) depends on the units, which the paper does not
give; ours are per unit on 1 MVA. The last two columns are the diagnostics of `wiener`, which takes out the common
voltage and scales each channel by its noise. That scaling serves accuracy, not the condition number."""


def noise_sweep(figures: Path) -> str:
    results = np.array([errors(Week(ieee33(), noise)) for noise in FRAME_NOISES])
    names = [*METHODS, "auto"]
    plot(figures / "wiener-noise.png", "Noise on a frame, %", 100 * np.array(FRAME_NOISES), results, names, "log")
    rows = (
        [f"{100 * noise:g} %", *(f"{x:.2g}" for x in row)] for noise, row in zip(FRAME_NOISES, results, strict=True)
    )
    return f"""### Wiener filter paper: noise (figure 3)

![Admittance error against noise on IEEE 33](figures/wiener-noise.png)

{table(["Noise on a frame", *(f"`{name}`" for name in names)], rows)}

The error in percent on IEEE 33. The paper finds least squares very sensitive to noise, the well-conditioned filter
much less so, and the spectral estimate biased at any noise, since real loads are not stationary."""


def stationarity(figures: Path) -> str:
    original = ieee33()
    one_ratio = replace(original, lines={line: ohms.real * (1 + 1j) for line, ohms in original.lines.items()})
    tilts = (0, 0.05, 0.1, 0.2, 0.4, 0.8)
    results = np.array([list(map(partial(tilted, Week(feeder)), tilts)) for feeder in (one_ratio, original)])
    names = ["IEEE 33 with x = r", "IEEE 33"]
    label = "Distance of the currents' covariance from stationary"
    plot(figures / "wiener-stationarity.png", label, results[0, :, 0], results[..., 1].T, names, "linear")
    return f"""### Wiener filter paper: stationary currents (figure 4)

![Error of the spectral estimate against the distance from stationarity](figures/wiener-stationarity.png)

With white currents `spectral` errs by {results[0, 0, 1]:.2g} % where every line has x = r, and by \
{results[1, 0, 1]:.2g} % on IEEE 33 as it is. The paper
has no bias and about 10 %. Our currents are {MINUTES:,} Gaussian samples without noise, so the first figure is the
sampling error of the eigenvectors. They are moved from white by giving the buses ever more unequal variances."""


def tilted(week: Week, tilt: float) -> tuple[float, float]:
    """The currents' distance from stationarity and the error, when the logarithms of their sizes spread by `tilt`."""
    rng, size = np.random.default_rng(0), len(week.admittance)
    mixing = np.exp(tilt * rng.standard_normal((size, 1))) * (np.eye(size) - 1 / size)
    drawn = rng.standard_normal((MINUTES, size, 2)) @ [1, 1j] @ mixing
    rows = np.c_[week.feeder.nominal_v - drawn @ np.linalg.pinv(week.admittance, rtol=1e-10), drawn]
    modes = mixing @ np.linalg.eigh(week.admittance.real)[1]
    return distance_from_diagonal(modes.T @ modes), week.error(spectral(measurements_of(week.metering, rows)))


def plot(path: Path, label: str, places: np.ndarray, percents: np.ndarray, names: list[str], scale: str) -> None:
    figure = Figure(figsize=(6, 3.6), metering="constrained")
    axes = figure.subplots()
    for name, column, marker in zip(names, percents.T, "os^Dv", strict=False):
        axes.plot(places, column, marker=marker, markersize=4, label=name)
    axes.set(xlabel=label, ylabel="Admittance error, %", xscale=scale, yscale=scale)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
    figure.savefig(path, dpi=100)
