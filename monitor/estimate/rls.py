"""Recursive least squares with forgetting, in information form."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from monitor.grid.algebra import Cholesky
from monitor.grid.arrays import Array, Real


@dataclass(frozen=True, eq=False)
class Belief:
    """What is known of a linear model's coefficients: a mean, and the inverse of its covariance.

    `mean` may have a column for each of several outputs that share their regressors.

    >>> belief = Belief(np.zeros(1), np.array([[1e-9]]))
    >>> x, y = np.array([[1.0], [2.0]]), np.array([3.0, 6.0])
    >>> belief.updated(x.T @ x, x.T @ (y - x @ belief.mean)).mean.round(6).tolist()
    [3.0]
    """

    mean: Array
    information: Array

    @cached_property
    def factor(self) -> Cholesky:
        return Cholesky(self.information)

    def updated(self, normal: Array, pull: Array) -> "Belief":
        """After data with design `X` and prediction errors `e`: `normal = XᴴX` and `pull = Xᴴe`. Uses up `normal`."""
        wider = Belief(self.mean, np.add(normal, self.information, out=normal))
        after = Belief(self.mean + wider.factor.solve(pull), wider.information)
        vars(after)["factor"] = wider.factor  # the same matrix, and factoring it is most of an update's cost
        return after

    def faded(self, keep: float | Real, prior: Array) -> "Belief":
        """With only the share `keep` (one for all, or one for each coefficient) of what the data have told.

        The information fades toward `prior`, not toward nothing, so the gain cannot wind up while loads stand still.
        """
        root = np.broadcast_to(np.sqrt(keep), len(self.mean))
        return Belief(self.mean, prior + (self.information - prior) * np.outer(root, root))
