"""The Jacobian of the residuals by the parameters, kept as sums of outer products.

A line's ohms act on the residuals, shape (rows, residuals), as its current in each row times its signature on each
residual. The normal matrix is then an element-wise product of two small Gram matrices, and the Jacobian `X` itself,
with its rows × residuals entries for each parameter, is never formed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product as pairs_of

import numpy as np

from monitor.core.algebra import adjoint
from monitor.core.arrays import Array


@dataclass(frozen=True, eq=False)
class FactoredJacobian:
    """Parameter `p` adds `Σⱼ left[j, :, p] ⊗ right[j, :, p]` to the residuals."""

    left: Array
    """Shape (layers, rows, parameters)."""
    right: Array
    """Shape (layers, residuals, parameters), or a whole fraction of the parameters if the rest repeat them."""

    @classmethod
    def of_lines(cls, regressors: Array, weights: Array, factors: Array) -> "FactoredJacobian":
        """For lines of these distribution `factors` (buses, lines): all lines' first values, then their second..."""
        flows = regressors @ factors
        return cls(np.concatenate(flows.swapaxes(0, 1), axis=-1), weights @ factors)

    @classmethod
    def joined(cls, parts: Sequence["FactoredJacobian"]) -> "FactoredJacobian":
        layers = max(len(part.left) for part in parts)

        def side(arrays: list[Array]) -> Array:
            padded = [a if len(a) == layers else np.pad(a, ((0, layers - len(a)), (0, 0), (0, 0))) for a in arrays]
            return np.concatenate(padded, axis=-1)

        return cls(side([part.left for part in parts]), side([part.each_right for part in parts]))

    @property
    def repeats(self) -> int:
        return int(self.left.shape[2] // max(self.right.shape[2], 1))

    @property
    def each_right(self) -> Array:
        return self.right if self.repeats == 1 else np.tile(self.right, self.repeats)

    def effect(self, values: Array) -> Array:
        """Shape (rows, residuals)."""
        return np.asarray(((self.left * values) @ self.each_right.swapaxes(1, 2)).sum(axis=0))

    def gradient(self, residual: Array) -> Array:
        """`Xᴴ·residual`, with an entry for each parameter."""
        pulls = residual @ self.right.conj()
        left = self.left.conj().reshape(*pulls.shape[:2], self.repeats, pulls.shape[2])
        return np.asarray(np.einsum("jral,jrl->al", left, pulls).ravel())

    def gram(self, other: "FactoredJacobian") -> Array:
        """`XᴴY`, where `Y` is the `other`."""
        total, meeting = None, self._meeting(other)
        mirrored = other is self and any(j != k for j, k in meeting)
        for j, k in meeting:
            if mirrored and j > k:  # That product is the adjoint of one that is made.
                continue
            product = adjoint(self.left[j]) @ other.left[k]
            signatures = adjoint(self.right[j]) @ other.right[k]
            blocks = product.reshape(self.repeats, len(signatures), other.repeats, signatures.shape[1])
            blocks *= signatures[:, None] / 2 if mirrored and j == k else signatures[:, None]
            total = product if total is None else np.add(total, product, out=total)
        return np.asarray(total) + adjoint(np.asarray(total)) if mirrored else np.asarray(total)

    def own_blocks(self, values: int) -> Array:
        """Shape (lines, values, values): the blocks of `XᴴX` that belong to one line each."""
        left = self.left.reshape(*self.left.shape[:2], values, self.left.shape[2] // values)
        right = self.right
        return np.asarray(
            sum(
                np.einsum("ral,rbl->lab", left[j].conj(), left[k]) * (right[j].conj() * right[k]).sum(0)[:, None, None]
                for j, k in self._meeting(self)
            )
        )

    def along(self, row: int, directions: Array) -> Array:
        """Shape (directions, parameters): one row's part of `X`, projected on columns as long as a row's residuals."""
        return np.asarray((self.left[:, row, None] * (adjoint(directions) @ self.each_right)).sum(axis=0))

    def _meeting(self, other: "FactoredJacobian") -> list[tuple[int, int]]:
        """The pairs of layers that touch a residual in common; the products of all others are zero."""
        if len(self.right) == len(other.right) == 1:
            return [(0, 0)]
        mine, theirs = (np.asarray(jacobian.right.any(axis=2)) for jacobian in (self, other))
        pairs = pairs_of(range(len(mine)), range(len(theirs)))
        return [(j, k) for j, k in pairs if j == k == 0 or (mine[j] & theirs[k]).any()]
