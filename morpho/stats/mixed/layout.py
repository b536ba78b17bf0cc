"""What all points of a mixed model share, and what a solver gives for each."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import DesignError, InputError

_COLLINEAR = 1e-10
_ROUNDING = 1e-12  # residuals this small, relative to the values, are an exact fit


@dataclass(frozen=True)
class Points:
    """Usable points after ordinary least squares: values = basis @ offset + scale * residuals."""

    usable: Bools  # (m,) finite, and not fitted exactly; the arrays below hold only these
    offset: Floats  # (p, usable)
    scale: Floats  # (usable,)
    residuals: Floats  # (n, usable), of unit length


class Optimum(NamedTuple):
    """REML estimates at m points. The values count as the last of w columns of the design."""

    ratios: Floats  # the random effects' covariance over the error variance, in the solver's form
    deviances: Floats  # (m,) up to a constant
    converged: Bools
    factors: Floats  # (m, w, w) L, the lower Cholesky factor of Xᵀ V⁻¹ X
    tails: Floats  # (m, parameters, k, k) the corner of L⁻¹ Xᵀ V⁻¹ ∂V V⁻¹ X L⁻ᵀ; k is tested + 1
    covariances: Floats  # (m, parameters, parameters) the inverse information


class Scores(ABC):
    """The map from values to ``L⁻¹ Xᵢᵀ Vᵢ⁻¹ yᵢ`` for each unit i, where ``L Lᵀ = Xᵀ V⁻¹ X``.

    Summed over units, these are the fixed effects with their correlation taken out: the last
    ones are the contrast in units of its standard error, for an error variance of 1.
    """

    def __init__(self, layout: Layout, information: Floats) -> None:
        self._basis = layout.basis
        self.whitener = np.linalg.inv(np.linalg.cholesky(information))  # (m, p, p), L⁻¹

    @abstractmethod
    def __call__(self, values: Floats) -> Floats:
        """(m, p, units) scores of (n, m) values."""

    def fitted(self, effects: Floats) -> Floats:
        """The (n, m) values in the design's span whose scores sum to the (m, p) effects."""
        return self._basis @ np.einsum("mab,ma->bm", self.whitener, effects)

    def leverage(self, row: int) -> Floats:
        """(m, p, units) how much each unit's score in one row moves with each effect."""
        return self(self._basis @ self.whitener[:, row].T)


class Layout(ABC):
    """A mixed model's design, in well-conditioned coordinates.

    Attributes
    ----------
    basis : (n, p) orthonormal columns that span the design; the last `tested` carry the contrast
    to_coefficients : (columns, p) from coefficients of `basis` to those of the design matrix
    log_determinant : of ``matrixᵀ matrix``, which the REML likelihood includes
    effect_scale : a t contrast's value per unit of the last coefficient
    groups : (n,) the independent units, such as subjects, numbered from 0 to `count` - 1
    n_random : the rows of the random effects' covariance
    ratio_shape : of one point's `Optimum.ratios`
    """

    n_random: int
    ratio_shape: tuple[int, ...]

    def __init__(self, matrix: Floats, contrast: Floats, groups: Ints, *per_scan: Floats) -> None:
        matrix = np.asarray(matrix, dtype=float)
        contrast = np.atleast_2d(np.asarray(contrast, dtype=float))
        _check(matrix, contrast, [groups, *per_scan])
        self.matrix = matrix
        self._rotate(matrix, contrast)
        self.scans, self.rank = self.basis.shape
        self.groups = np.unique(groups, return_inverse=True)[1]
        self.sizes = np.bincount(self.groups)
        self.count = len(self.sizes)

    @abstractmethod
    def estimate(self, residuals: Floats, rank: int) -> Optimum:
        """Fit (n, m) values of about unit length, with the basis's first `rank` columns."""

    @abstractmethod
    def scores(self, ratios: Floats) -> Scores:
        """Each unit's share of the estimates, at these variances."""

    @abstractmethod
    def covariance(self, ratios: Floats) -> Floats:
        """(m, n_random, n_random) the ratios in the units of the random terms' covariates."""

    @abstractmethod
    def total_variance(self, ratios: Floats) -> Floats:
        """(m,) a scan's mean variance about the fixed effects, over the error variance."""

    def _rotate(self, matrix: Floats, contrast: Floats) -> None:
        lengths = np.linalg.norm(matrix, axis=0)
        lengths[lengths == 0] = 1
        left, singular, right = np.linalg.svd(matrix / lengths, full_matrices=False)
        rank = np.count_nonzero(singular > _COLLINEAR * singular[0])
        left, singular, right = left[:, :rank], singular[:rank], right[:rank]
        rows = contrast / lengths
        outside = np.linalg.norm(rows - rows @ right.T @ right, axis=1)
        if not rows.any() or np.any(outside > 1e-7 * np.linalg.norm(rows, axis=1)):
            raise DesignError(
                "The contrast is zero, or cannot be estimated because design columns are "
                "collinear. Take the redundant term out of the formula."
            )
        rows = (rows @ right.T / singular)[rows.any(axis=1)]
        _, sizes, directions = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True))
        self.tested = int(np.count_nonzero(sizes > _COLLINEAR * sizes[0]))
        rotation = directions[::-1].T
        rotation = rotation * np.where(rows[0] @ rotation < 0, -1, 1)
        self.effect_scale = float(rows[0] @ rotation[:, -1])
        self.basis = left @ rotation
        self.log_determinant = 2 * float(np.log(singular).sum() + np.log(lengths).sum())
        self.to_coefficients = (right.T / singular) @ rotation / lengths[:, None]

    def points(self, values: Floats) -> Points:
        """Take the least-squares fit out of (n, m) values, which changes no REML estimate."""
        values = np.array(values, dtype=float, order="C")
        with np.errstate(invalid="ignore", over="ignore"):
            size = np.sqrt(np.einsum("ij,ij->j", values, values))
            usable = np.isfinite(size) & (values != values[0]).any(axis=0)
        values[:, ~usable] = 0
        offset = self.basis.T @ values
        values -= self.basis @ offset
        scale = np.sqrt(np.einsum("ij,ij->j", values, values))
        usable &= scale > _ROUNDING * size
        if not usable.all():
            values, offset, scale = values[:, usable], offset[:, usable], scale[usable]
        values /= scale
        return Points(usable, offset, scale, values)

    def chunks(self, values: Floats) -> list[slice]:
        """Runs of points small enough for the cache, and the same for any number of workers."""
        if np.ndim(values) != 2 or len(values) != self.scans:
            raise InputError(
                f"The values have shape {np.shape(values)}, but the design needs "
                f"({self.scans}, n_points): a row per scan."
            )
        step = int(np.clip(200_000 // self.scans, 16, 1024))
        return [slice(start, start + step) for start in range(0, values.shape[1], step)]


def _check(matrix: Floats, contrast: Floats, per_scan: list[np.ndarray]) -> None:
    if (
        matrix.ndim != 2
        or contrast.shape[1:] != matrix.shape[1:]
        or any(np.shape(each) != matrix.shape[:1] for each in per_scan)
    ):
        shapes = ", ".join(str(np.shape(each)) for each in (matrix, contrast, *per_scan))
        raise InputError(
            "A mixed model needs a design (n, p), a contrast (q, p), groups (n,) and any slopes "
            f"(n,); got {shapes}."
        )
    if not all(np.isfinite(each).all() for each in (matrix, contrast, *per_scan)):
        raise InputError(
            "The design, contrast, groups and slopes must be finite. Drop the incomplete scans."
        )
