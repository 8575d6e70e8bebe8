"""Recursive least squares with a forgetting factor, in information form."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from monitor.core.algebra import Cholesky
from monitor.core.arrays import Array, Real


@dataclass(frozen=True, eq=False)
class InformationState:
    """A Gaussian estimate of a linear model's coefficients.

    >>> state = InformationState(np.zeros(1), np.array([[1e-9]]))
    >>> x, y = np.array([[1.0], [2.0]]), np.array([3.0, 6.0])
    >>> state.updated(x.T @ x, x.T @ (y - x @ state.mean)).mean.round(6).tolist()
    [3.0]
    """

    mean: Array
    """Shape (coefficients,), or (coefficients, outputs) for several outputs that share their regressors."""
    information: Array
    """The inverse of its covariance."""

    @cached_property
    def factor(self) -> Cholesky:
        return Cholesky(self.information)

    def updated(self, normal: Array, gradient: Array) -> "InformationState":
        """After data with design `X` and innovations `e`: `normal = XᴴX`, which is used up, and `gradient = Xᴴe`."""
        information = np.add(normal, self.information, out=normal)
        factor = Cholesky(information)
        after = InformationState(self.mean + factor.solve(gradient), information)
        vars(after)["factor"] = factor  # factoring is most of an update's cost, so it is not done again
        return after

    def forget(self, forgetting_factor: float | Real, prior: Array) -> "InformationState":
        """With only that fraction (one for all, or one for each coefficient) of what the data have told.

        The information decays toward `prior`, not toward nothing, so the gain cannot wind up while loads stand still.
        """
        root = np.broadcast_to(np.sqrt(forgetting_factor), len(self.mean))
        return InformationState(self.mean, prior + (self.information - prior) * np.outer(root, root))
