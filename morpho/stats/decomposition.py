"""The span and the null space of a design matrix, whatever the units of its columns.

A paired design has a column for each subject. No two of those share a scan, so they are orthogonal
as they stand, and only the few other columns need a singular value decomposition.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from morpho.arrays import Bools, Floats

_MANY = 32  # fewer columns than this are not worth setting apart


class Decomposition:
    """Of an (n, p) matrix whose columns are scaled to length 1.

    Singular values up to ``tolerance``, relative to the largest, count as 0.

    Attributes
    ----------
    lengths : (p,) of the given columns, with 1 for an empty one
    basis : (n, rank), orthonormal
    """

    def __init__(self, matrix: Floats, tolerance: float) -> None:
        self.lengths = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
        self.lengths[self.lengths == 0] = 1
        self._apart = apart = _disjoint(matrix)
        own = matrix[:, apart] / self.lengths[apart]
        others = matrix[:, ~apart] / self.lengths[~apart]
        self._shared = np.zeros((own.shape[1], others.shape[1]))  # what `own` fits of `others`
        if apart.any():
            thin = sparse.csr_array(own)
            for _ in range(2):  # the second pass removes the first one's rounding
                self._shared += (part := thin.T @ others)
                others -= thin @ part
        wide = others.shape[0] < others.shape[1]
        left, values, self._right = np.linalg.svd(others, full_matrices=wide)
        self._values = values[values > tolerance * values.max(initial=float(apart.any()))]
        self.basis = np.hstack([left[:, : len(self._values)], own])

    def null_space(self) -> Floats:
        """(p − rank, p) orthonormal rows."""
        rows = self._right[len(self._values) :]
        if not self._apart.any():
            return rows
        null = np.empty((len(rows), len(self._apart)))
        null[:, ~self._apart], null[:, self._apart] = rows, -rows @ self._shared.T
        return np.linalg.qr(null.T)[0].T

    def estimators(self, weights: Floats) -> Floats:
        """(rank, q): in `basis`, the least squares estimators of (q, p) estimable combinations."""
        own = weights[:, self._apart]
        others = weights[:, ~self._apart] - own @ self._shared
        return np.hstack([others @ self._right[: len(self._values)].T / self._values, own]).T


def _disjoint(matrix: Floats) -> Bools:
    """Many columns of which no two are non-zero in one row; or none."""
    chosen = np.zeros(matrix.shape[1], bool)
    if len(chosen) < _MANY:
        return chosen
    used = np.ascontiguousarray((matrix != 0).T)
    counts, taken = used.sum(axis=1), np.zeros(len(matrix), bool)
    for column in np.argsort(counts, kind="stable"):
        if counts[column] and not taken[used[column]].any():
            chosen[column] = True
            taken |= used[column]
    return chosen & (chosen.sum() >= _MANY)
