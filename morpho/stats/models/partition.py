"""A design split into what a contrast tests and what it leaves as nuisance."""

from __future__ import annotations

import numpy as np

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import DesignError
from morpho.stats.decomposition import Decomposition
from morpho.stats.models.base import residuals_of
from morpho.stats.relabelling import Plan, Relabellings, Shuffles, SignFlips, untestable

_NEGLIGIBLE = 1e-7  # as a length, beside columns of length 1
_COLLINEAR = 1e-11
_ROUNDING = 1e-13


def checked_matrix(matrix: Floats) -> Floats:
    """A design matrix as finite (n_scans, n_columns) float64."""
    matrix = np.array(matrix, np.float64)
    if matrix.ndim != 2 or not np.isfinite(matrix).all():
        raise DesignError(
            f"The design matrix, shaped {matrix.shape}, must have a row of finite numbers per "
            "scan. Leave out the scans with missing covariates."
        )
    return matrix


def span(matrix: Floats) -> Floats:
    """An orthonormal basis of the columns, whatever their units."""
    return Decomposition(matrix, _COLLINEAR).basis


def moving_span(basis: Floats, relabellings: Relabellings) -> Floats:
    """The part of an orthonormal basis that relabelling changes.

    Residuals stay orthogonal to the rest (the intercept, the blocks' own means), so a permutation
    test need not fit it again.
    """
    moving = relabellings.moving_part(basis)
    moves = _not_empty(moving)
    _, values, right = np.linalg.svd(moving[:, moves], full_matrices=False)
    return basis[:, moves] @ right[values > _NEGLIGIBLE].T


def _not_empty(columns: Floats) -> Bools:
    return np.einsum("ij,ij->j", columns, columns) > _ROUNDING**2


def _holds_mean(basis: Floats) -> bool:
    constant = np.full((len(basis), 1), len(basis) ** -0.5)
    return bool(np.linalg.norm(residuals_of(constant, basis)) <= _NEGLIGIBLE)


def require_df(df: int, needed: int, n_scans: int, what: str = "The design") -> None:
    if df < needed:
        raise DesignError(
            f"{what} leaves {max(df, 0)} degrees of freedom from {n_scans} scans, and the test "
            f"needs at least {needed}. Add scans, or drop terms."
        )


class Partition:
    """Orthonormal bases for a design matrix (n, p) and a contrast (q, p).

    Attributes
    ----------
    tested, nuisance, basis
        (n, rank of the contrast), (n, the remaining rank), and both side by side.
    scale
        For a one-row contrast, its estimate is ``scale * tested.T @ values``.
    """

    def __init__(self, matrix: Floats, contrast: Floats) -> None:
        self.matrix = checked_matrix(matrix)
        contrast = np.atleast_2d(np.asarray(contrast, np.float64))
        if contrast.shape[1:] != self.matrix.shape[1:] or not np.isfinite(contrast).all():
            raise DesignError(
                f"The contrast is shaped {contrast.shape}; give finite weights for each of the "
                f"design's {self.matrix.shape[1]} columns."
            )
        if not contrast.any():
            raise DesignError("The contrast is all zeros; give it a weight that is not 0.")
        self._contrast = contrast
        parts = Decomposition(self.matrix, _COLLINEAR)
        left, weights = parts.basis, contrast / parts.lengths
        outside = np.linalg.norm(weights @ parts.null_space().T, axis=1)
        if (outside > _NEGLIGIBLE * np.linalg.norm(weights, axis=1)).any():
            raise DesignError(
                "The contrast cannot be estimated: it separates columns of the design that are "
                "collinear. Drop one of them, or test another contrast."
            )
        estimators = parts.estimators(weights)
        self.signed = len(contrast) == 1
        self.scale = float(np.linalg.norm(estimators))
        tested = estimators / self.scale if self.signed else span(estimators)
        used = _not_empty(tested.T)  # the rest of `left` is nuisance as it stands
        rest = np.linalg.svd(tested[used])[0][:, tested.shape[1] :]
        self.tested = left @ tested
        self.nuisance = np.hstack([left[:, used] @ rest, left[:, ~used]])
        self.basis = np.hstack([self.tested, self.nuisance])
        self.df = len(left) - left.shape[1]
        require_df(self.df, 1, len(left))

    def on_scans(self, rows: Ints) -> tuple[Floats, Floats]:
        """The design matrix of some scans, and the contrast."""
        return self.matrix[rows], self._contrast

    def relabellings(self, plan: Plan, distinct: bool = False) -> Relabellings:
        """Permutations; or sign flips if the contrast is of the mean, which no order changes.

        Scans with equal covariates are interchangeable, unless all are `distinct`.
        """
        n = len(self.matrix)
        if _holds_mean(self.basis) and not _holds_mean(self.nuisance):
            if plan.blocks is None:
                return SignFlips(plan, np.arange(n), "sign flips")
            # Scans of one block may be dependent, so only the block's sign is free.
            units = np.unique(plan.blocks, return_inverse=True)[1]
            return SignFlips(plan, units, "sign flips of whole blocks")
        shuffles = Shuffles(plan, np.arange(n, dtype=float)[:, None] if distinct else self.matrix)
        if plan.blocks is not None and not self._survives(shuffles.moving_part(self.basis)):
            raise untestable(plan)
        return shuffles

    def _survives(self, moving: Floats) -> bool:
        """Whether the contrast can be estimated from this part of the basis alone."""
        tested = self.tested.shape[1]
        ranks = [
            np.count_nonzero(
                np.linalg.svd(part[:, _not_empty(part)], compute_uv=False) > _NEGLIGIBLE
            )
            for part in (moving, moving[:, tested:])
        ]
        return bool(ranks[0] - ranks[1] == tested)

    def weights(self, relabellings: Relabellings) -> Floats:
        """The tested columns, then the nuisance columns that must be refitted each time."""
        return np.hstack([self.tested, moving_span(self.nuisance, relabellings)])
