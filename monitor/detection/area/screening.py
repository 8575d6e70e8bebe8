"""Cumulative sums over an area's residuals: which meters have come to misfit, or to follow another phase."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Array, Index, Real
from monitor.core.thresholds import DECISIVE_CHI2, MIN_DOF, OVERWHELMING_CHI2, SUGGESTIVE_CHI2
from monitor.detection.area.residuals import AreaPredictor, Residuals
from monitor.estimation.area.steps import Steps, scales
from monitor.topology.area.division import Division

KEPT_STEPS = 384
"""Four days of quarter-hours: the longest run that is tested, and a day before it to compare with."""
STUDENT_DOF = 6
"""Of the residuals' distribution. It bounds what one large step can add to a sum."""
MISFITS, TURNS = slice(0, 4, 3), slice(1, 3)
"""The rows of the sums."""
MISFIT_RATIO = 1.7
"""The rise of a deviation that the sums look for."""
SUSPECT_NATS = OVERWHELMING_CHI2 / 4
"""A suspect costs a test, and raises no alert."""
MAX_NATS = 50
"""So that a sum soon falls again when its meter fits."""
RUN_STEPS, GROSS_STEPS, GROSS_METERS, GROSS_SIGMA = 4, 3, 2, 3.75
"""A street is told to misfit at once if, of its latest so many steps, so many are that far out at so many meters.
A single jump of a voltage spoils two steps at most, and a single meter may be faulty."""
SHIFT_RATIO = 1.5
"""Or if, on as many phases, a voltage has stayed this many times as far from where its neighbours put it."""
MAX_MEMORY = 0.6
"""With more, the filter would spread a lost current's error over many steps."""
MIN_STREET_METERS = 8
MIN_PHASE_GROUPS = 5
"""On each phase, if their mean is to stand for it."""


@dataclass(eq=False)
class Screen:
    """Sums are logarithms of likelihood ratios. Beside each, `runs` has the steps since it was last zero."""

    predictor: AreaPredictor
    group: Index
    transformer: Index
    phase: Index
    """For each channel, as they were when the predictor was learned."""
    phase_loadings: Array
    """Shape (3, signals): each phase's mean, or zeros if there are too few meters to tell."""
    group_std: Real
    """Of the sum of each group's unexplained steps over their variances, for a unit of the sum of their weights."""
    gross_sigma: Real
    """For each channel, how far out its step is gross: more than any has been, and never outside a metered street."""
    memory: float
    """How much of a step's noise comes back in the next, with the other sign. Filtering that out whitens the steps."""
    sums: Real
    runs: Index
    """Shape (4, channels + groups): for a larger deviation, for each other phase, and for sharing no ohms."""
    filtered: Array
    """Shape (3, channels + groups): the latest unexplained step, and what each other phase would have added to it."""
    latest: Array
    """Shape (channels, RUN_STEPS): in deviations, given the neighbours."""
    steps: list[Array] = field(default_factory=list)
    signals: list[Array] = field(default_factory=list)
    """The latest, oldest first. A step has the shape (3, channels): local, active and unexplained."""

    @classmethod
    def of(cls, predictor: AreaPredictor, steps: Steps, division: Division) -> "Screen":
        """From the steps that the predictor was learned on, and ready for those that follow."""
        size, groups, latest = len(division.group), int(division.group.max()) + 1, steps.last(KEPT_STEPS)
        residuals, signals = predictor.residuals(latest)
        deviations = predictor.given_neighbours(residuals)
        worst = _second_largest(np.nan_to_num(abs(deviations)), division.members).max(axis=1, initial=0)
        street = [len(one) >= MIN_STREET_METERS and bool(steps.has_power[one].all()) for one in division.members]
        screen = cls(
            predictor,
            division.group,
            division.transformer,
            division.phase,
            _phase_loadings(predictor, division),
            np.ones(groups),
            np.r_[np.where(street, np.maximum(worst, GROSS_SIGMA), np.inf), np.inf][division.transformer],
            _memory(residuals),
            np.zeros((4, size + groups)),
            np.zeros((4, size + groups), np.intp),
            np.zeros((3, size + groups), "f"),
            np.full((size, RUN_STEPS), np.nan, "f"),
        )
        (means,), std = screen._by_group([residuals.unexplained], residuals)
        screen = replace(screen, group_std=np.maximum(scales(np.nan_to_num(means / std), np.isfinite(means)), 1))
        screen._add(residuals, signals, deviations)
        return screen

    def add(self, steps: Steps) -> None:
        """The first of these has been added before."""
        residuals, signals = self.predictor.residuals(steps)
        residuals = Residuals(*(values[:, 1:] for values in residuals))
        self._add(residuals, signals[:, 1:], self.predictor.given_neighbours(residuals))

    def suspects(self) -> Index:
        """For each channel the length of its run of misfit, or zero."""
        size = len(self.group)
        return np.asarray((self.runs[MISFITS, :size] * (self.sums[MISFITS, :size] > SUSPECT_NATS)).max(axis=0))

    def gross(self) -> list[Index]:
        """The meters that grossly misfit, for each street that has several such and none that is silent."""
        far = np.count_nonzero(abs(self.latest) > self.gross_sigma[:, None], axis=1) >= GROSS_STEPS
        levels = np.nancumsum(self.latest, axis=1)[:, -GROSS_STEPS:]
        shifted = np.flatnonzero(np.maximum(levels.min(axis=1), -levels.max(axis=1)) > SHIFT_RATIO * self.gross_sigma)
        groups = np.unique(np.c_[self.transformer[shifted], self.group[shifted]], axis=0)
        far[shifted[np.bincount(groups[:, 0])[self.transformer[shifted]] >= GROSS_METERS]] = True
        counts = np.bincount(self.transformer[far])
        streets = (self.transformer == k for k in np.flatnonzero(counts >= GROSS_METERS))
        return [np.flatnonzero(far & one) for one in streets if np.isfinite(self.latest[one]).any(axis=1).all()]

    def rephased(self, least_nats: float) -> list[tuple[Index, int, int, float]]:
        """The groups whose meters agree on another phase: their channels, that phase, the run, and its chi-square."""
        size, found = len(self.group), []
        for group in np.flatnonzero(self.sums[TURNS, size:].max(axis=0) > least_nats):
            meters, sums = np.flatnonzero(self.group == group), self.sums[:, size + group]
            turn = 1 + int(sums[TURNS].argmax())
            heard = meters[np.isfinite([step[0, meters] for step in self.steps[-MIN_DOF:]]).any(axis=0)]
            agree = len(heard) and np.quantile(self.sums[turn, heard], 1 / 4, method="lower") > SUGGESTIVE_CHI2 / 2
            phase, run = int(self.phase[meters[0]] + turn) % 3, int(self.runs[turn, size + group])
            chi_square = 2 * float(sums[turn] - sums[3 - turn])
            if agree and min(chi_square, self._better_on(meters, phase, run)) > DECISIVE_CHI2:
                found.append((meters, phase, run, chi_square))
        return found

    def _better_on(self, meters: Index, phase: int, count: int) -> float:
        """The chi-square for that phase over the latest steps, whatever their variance: any misfit raises the sums.

        The largest residual is left out, since the voltage also jumps.
        """
        values = np.array([step[2, meters] for step in self.steps[-count:]])
        read = np.isfinite(values).any(axis=1)
        shift = np.array(self.signals[-count:])[read] @ (
            self.phase_loadings[phase] - self.phase_loadings[self.phase[meters[0]]]
        )
        means = np.nanmean(values[read], axis=1)
        kept = np.argsort(abs(means - shift))[:-1]
        return len(kept) * float(
            np.log((sum_squares(means[kept]) + 1e-30) / (sum_squares((means - shift)[kept]) + 1e-30))
        )

    def follow(self, meters: Index, phase: int) -> None:
        """From now on these are expected to follow that phase."""
        loadings, self.phase = self.predictor.loadings, self.phase.copy()
        more = self.phase_loadings[phase] - self.phase_loadings[self.phase[meters]]
        loadings[meters] += more
        self.phase[meters] = phase
        for step, signals in zip(self.steps, self.signals, strict=True):
            step[::2, meters] -= more @ signals
        self.sums[TURNS, np.r_[meters, len(self.group) + self.group[meters]]] = 0

    @cached_property
    def _members(self) -> sparse.csr_array:
        size = len(self.group)
        return sparse.csr_array((np.ones(size, "f"), (self.group, np.arange(size))))

    def _by_group(self, values: list[Array], residuals: Residuals) -> tuple[Array, Array]:
        """Each group's weighted mean, and the deviation that its unexplained steps' mean has."""
        weights = np.where(np.isfinite(residuals.local), residuals.std**-2, 0)
        total = self._members @ weights
        total = np.where(total > 0, total, np.nan)
        means = np.array([self._members @ (np.nan_to_num(one) * weights) / total for one in values])
        return means, self.group_std[:, None] / np.sqrt(total)

    def _add(self, residuals: Residuals, signals: Array, deviations: Array) -> None:
        misfit = _student(deviations / MISFIT_RATIO) - _student(deviations) - np.log(MISFIT_RATIO)
        gone = _student((residuals.unexplained - residuals.shared) / residuals.std)
        gone = gone - _student(residuals.unexplained / residuals.std)
        misfit, gone = (np.pad(gains, ((0, len(self.group_std)), (0, 0))) for gains in (misfit, gone))
        by_phase = self.phase_loadings @ signals
        shifts = [by_phase[(self.phase + turn) % 3] - by_phase[self.phase] for turn in (1, 2)]
        means, group_std = self._by_group([residuals.unexplained, *shifts], residuals)
        found = np.concatenate([[residuals.unexplained, *shifts], means], axis=1)
        std = np.r_[residuals.std, group_std] / np.hypot(1, self.memory)
        for k in range(signals.shape[1]):
            filtered = found[..., k] + self.memory * self.filtered
            self.filtered = np.where(np.isfinite(filtered[0]), filtered, 0).astype("f")
            turned = _student((filtered[0] - filtered[1:]) / std[:, k]) - _student(filtered[0] / std[:, k])
            self.sums = np.maximum(self.sums + np.nan_to_num([misfit[:, k], *turned, gone[:, k]]), 0)
            self.sums[MISFITS] = np.minimum(self.sums[MISFITS], MAX_NATS)
            self.runs = (self.runs + 1) * (self.sums > 0)
            self.steps.append(np.array([values[:, k] for values in residuals[:3]], "f"))
            self.signals.append(signals[:, k].copy())
        del self.steps[:-KEPT_STEPS], self.signals[:-KEPT_STEPS]
        self.latest = np.c_[self.latest, deviations][:, -RUN_STEPS:].copy()


def _student(deviations: Array) -> Array:
    """The logarithm of the density, but for a constant."""
    return np.asarray(-(STUDENT_DOF + 1) / 2 * np.log1p(deviations**2 / STUDENT_DOF))


def _memory(residuals: Residuals) -> float:
    """The moving average of first order that has the correlation of successive unexplained steps."""
    values = (residuals.unexplained / residuals.std).clip(-GROSS_SIGMA, GROSS_SIGMA)
    products = np.nansum(values[:, 1:] * values[:, :-1]) / (np.nansum(values[:, 1:] ** 2 + 0 * values[:, :-1]) or 1)
    correlation = float(np.clip(-products, 1e-3, MAX_MEMORY / (1 + MAX_MEMORY**2)))
    return float((1 - (1 - 4 * correlation**2) ** 0.5) / (2 * correlation))


def _second_largest(values: Array, members: list[Index]) -> Array:
    return np.array([np.sort(values[meters], axis=0)[-min(GROSS_METERS, len(meters))] for meters in members])


def _phase_loadings(predictor: AreaPredictor, division: Division) -> Array:
    on = [division.phase_certain & (division.phase == phase) for phase in range(3)]
    if min(len(np.unique(division.group[meters])) for meters in on) < MIN_PHASE_GROUPS:
        return np.zeros((3, predictor.loadings.shape[1]), "f")
    return np.array([predictor.loadings[meters].mean(axis=0) for meters in on])
