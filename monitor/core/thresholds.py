"""The thresholds that several estimators and detectors share. One that serves a single module stands in that module.

Every test of one hypothesis against another takes its cut-off from the one table of odds. A difference in chi-square
is twice the logarithm of the odds, and its square root is the same test in standard deviations.
"""

SUGGESTIVE_CHI2 = 6
"""Odds of 20 to 1: what a refinement of the model must gain, where a wrong choice costs little."""
STRONG_CHI2 = 9
"""90 to 1, or three deviations: enough to look further, and the prior odds against what is unusual in a grid."""
DECISIVE_CHI2 = 14
"""1,000 to 1: what a claim to the user needs."""
OVERWHELMING_CHI2 = 30
"""3 million to 1: for a test that is made on every snapshot, or that overrules the utility's records."""
SUGGESTIVE_SIGMA, STRONG_SIGMA, DECISIVE_SIGMA, OVERWHELMING_SIGMA = (
    chi_square**0.5 for chi_square in (SUGGESTIVE_CHI2, STRONG_CHI2, DECISIVE_CHI2, OVERWHELMING_CHI2)
)
NEGLIGIBLE_CHI2 = 0.1
"""A step that gains less moves no value by more than a third of its error bar, so an iteration ends there."""

NOISE_TOLERANCE_FRACTION = 0.15
"""How far a variance may exceed the noise's, beyond chance, since the noise is itself only a model."""
POOR_FIT_RATIO = 1.5
"""Of two chi-squares: from here on the worse model's values may be off by many error bars."""
GROSS_MISFIT_RATIO = 20
"""Of two chi-squares: no refinement of the worse model closes a gap this wide."""
MIN_DOF = 10
"""Degrees of freedom without which a variance cannot be estimated, and the weight of a prior on one."""

MAX_ITERATIONS = 20
"""Of a solver. One that has not converged by then started from nothing useful."""
MAX_ALTERNATIONS = 3
"""Turns of two estimates that each need the other. The second turn rarely changes anything."""
RETRY_GROWTH = 1.3
"""The factor by which the data grow before an attempt is repeated, so that all attempts cost about four of the last."""

TRANSIENT_SNAPSHOTS = 2
"""What shows in fewer snapshots in a row than this is a spike or a lost reading, and no change."""
RUN_SNAPSHOTS = 5
"""A run of this many snapshots that fit, or that do not, is no longer chance."""
ADAPTATION_SNAPSHOTS = 500
"""The memory of what is tracked slowly: noise levels, loads' steps, settings and drift. It gives a variance to 6 %."""


def chance_limit(dof: float, tolerance: float = NOISE_TOLERANCE_FRACTION, sigma: float = OVERWHELMING_SIGMA) -> float:
    """The largest chi-square that noise explains: `tolerance` above its mean, and so many deviations above that."""
    return float((1 + tolerance) * dof + sigma * (2 * dof) ** 0.5)
