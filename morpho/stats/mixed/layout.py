"""What all points share: the design in well-conditioned coordinates, reduced per subject.

A subject's covariance is ``σ² (I + Z D Zᵀ)``, where Z holds ones and the standardised slope
covariate. With ``Z = U R`` and U orthonormal, its inverse is the identity outside U's span and
``(I + R D Rᵀ)⁻¹`` inside. So a subject counts as two numbers, however many scans it has.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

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


class Layout:
    """A mixed model's design.

    Attributes
    ----------
    basis : (n, p) orthonormal columns that span the design; the last `tested` carry the contrast
    to_coefficients : (columns, p) from coefficients of `basis` to those of the design matrix
    log_determinant : of ``matrixᵀ matrix``, which the REML likelihood includes
    effect_scale : a t contrast's value per unit of the last coefficient
    groups : (n,) subjects, numbered from 0 to `count` - 1
    spare : the scans left over when each subject has their own mean and slope
    triangles : (3, count) the entries R00, R01 and R11
    project : sparse (2 count, n), Uᵀ: each subject's mean direction, then their slope directions
    between : (2, count, p) the basis inside U's span
    within : (n, p) the rest of it
    to_slopes : (2, 2) T, where ``T D Tᵀ`` is D in the units of the slope covariate
    """

    def __init__(
        self, matrix: Floats, contrast: Floats, groups: Ints, slopes: Floats | None
    ) -> None:
        matrix = np.asarray(matrix, dtype=float)
        contrast = np.atleast_2d(np.asarray(contrast, dtype=float))
        _check(matrix, contrast, groups, slopes)
        self.matrix = matrix
        self._rotate(matrix, contrast)
        self.scans, self.rank = self.basis.shape
        self.groups = np.unique(groups, return_inverse=True)[1]
        self.sizes = np.bincount(self.groups)
        self.count = len(self.sizes)
        if not 1 < self.count < self.scans or self.rank >= self.scans:
            raise DesignError(
                f"A mixed model needs several subjects, repeated scans, and more scans than "
                f"design columns; got {self.count} subjects, {self.scans} scans and {self.rank} "
                "columns. Add scans, or simplify the formula."
            )
        self.has_slopes = slopes is not None
        self._reduce(np.zeros(self.scans) if slopes is None else np.asarray(slopes, dtype=float))
        between = self.project @ self.basis
        self.between = between.reshape(2, self.count, self.rank)
        self.within = self.basis - self.project.T @ between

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

    def _reduce(self, slopes: Floats) -> None:
        centre, spread = slopes.mean(), slopes.std() or 1.0
        self.to_slopes = np.array([[1, -centre / spread], [0, 1 / spread]])
        time = (slopes - centre) / spread
        means = np.bincount(self.groups, time) / self.sizes
        time = time - means[self.groups]
        spans = np.sqrt(np.bincount(self.groups, time**2))
        spans[spans < 1e-7] = 0  # one visit, or several at one time
        self.spare = self.scans - self.count - np.count_nonzero(spans)
        roots = np.sqrt(self.sizes)
        self.triangles = np.array([roots, roots * means, spans])
        directions = [1 / roots[self.groups], time / np.where(spans, spans, np.inf)[self.groups]]
        places = np.r_[self.groups, self.groups + self.count], np.tile(np.arange(self.scans), 2)
        self.project = sparse.csr_array(
            (np.concatenate(directions), places), shape=(2 * self.count, self.scans)
        )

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


def _check(matrix: Floats, contrast: Floats, groups: Ints, slopes: Floats | None) -> None:
    per_scan = [groups] if slopes is None else [groups, slopes]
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
