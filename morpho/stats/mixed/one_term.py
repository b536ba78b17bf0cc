"""The solver for one random intercept, perhaps with a correlated slope.

A subject's covariance is ``σ² (I + Z D Zᵀ)``, where Z holds ones and the standardised slope
covariate. With ``Z = U R`` and U orthonormal, its inverse is the identity outside U's span and
``(I + R D Rᵀ)⁻¹`` inside. So a subject counts as two numbers, however many scans it has.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from morpho.arrays import Floats, Ints
from morpho.errors import DesignError
from morpho.stats.mixed.layout import Layout, Optimum, Scores

_LANES = 16  # subjects are padded with empty ones to fill whole vector registers

# With few scans to spare for the error, the likelihood may have several peaks: try more starts.
_FEW = 25
_OTHER_STARTS = {
    False: [(0.01, 0.0, 0.0), (100.0, 0.0, 0.0)],
    True: [(0.1, 0.0, 0.01), (300.0, 0.0, 100.0), (10.0, 3.0, 1.0), (10.0, -3.0, 1.0)],
}


class OneTerm(Layout):
    """The design reduced per subject. Ratios are (m, 3): the entries D00, D01 and D11.

    Attributes
    ----------
    spare : the scans left over when each subject has their own mean and slope
    triangles : (3, count) the entries R00, R01 and R11
    project : sparse (2 count, n), Uᵀ: each subject's mean direction, then their slope directions
    between : (2, count, p) the basis inside U's span
    within : (n, p) the rest of it
    to_slopes : (2, 2) T, where ``T D Tᵀ`` is D in the units of the slope covariate
    """

    ratio_shape = (3,)

    def __init__(
        self, matrix: Floats, contrast: Floats, groups: Ints, slopes: Floats | None = None
    ) -> None:
        super().__init__(matrix, contrast, groups, *([] if slopes is None else [slopes]))
        if not 1 < self.count < self.scans or self.rank >= self.scans:
            raise DesignError(
                f"A mixed model needs several subjects, repeated scans, and more scans than "
                f"design columns; got {self.count} subjects, {self.scans} scans and {self.rank} "
                "columns. Add scans, or simplify the formula."
            )
        self.has_slopes = slopes is not None
        self.n_random = 1 + self.has_slopes
        self._reduce(np.zeros(self.scans) if slopes is None else np.asarray(slopes, dtype=float))
        between = self.project @ self.basis
        self.between = between.reshape(2, self.count, self.rank)
        self.within = self.basis - self.project.T @ between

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

    def estimate(self, residuals: Floats, rank: int) -> Optimum:
        return _estimate(self, residuals, rank)

    def scores(self, ratios: Floats) -> Scores:
        return _SubjectScores(self, ratios)

    def covariance(self, ratios: Floats) -> Floats:
        units = self.to_slopes[: self.n_random]
        return units @ ratios[:, [[0, 1], [1, 2]]] @ units.T

    def total_variance(self, ratios: Floats) -> Floats:
        return 1 + ratios[:, 0] + ratios[:, 2]  # the slope covariate is standardised


class _SubjectScores(Scores):
    def __init__(self, layout: OneTerm, ratios: Floats) -> None:
        self._layout = layout
        r00, r01, r11 = layout.triangles
        d00, d01, d11 = ratios.T[:, :, None]
        v00 = r00**2 * d00 + 2 * r00 * r01 * d01 + r01**2 * d11
        v01 = r11 * (r00 * d01 + r01 * d11)
        v11 = r11**2 * d11
        determinant = 1 + v00 + v11 + np.maximum(d00 * d11 - d01**2, 0) * (r00 * r11) ** 2
        self._inverse = np.array([1 + v11, -v01, 1 + v00]) / determinant  # (3, m, subjects)

        rank = layout.rank
        mean, slope = layout.between[:, :, :, None]
        across = mean * slope.mT
        products = np.array([mean * mean.mT, across + across.mT, slope * slope.mT])
        information = (self._inverse @ products.reshape(3, -1, rank * rank)).sum(axis=0)
        information = information.reshape(-1, rank, rank) + layout.within.T @ layout.within
        super().__init__(layout, information)

        rows = np.arange(rank) * layout.count + layout.groups[:, None]
        scans = np.repeat(np.arange(layout.scans), rank)
        self._sum_within = sparse.csr_array(
            (layout.within.ravel(), (rows.ravel(), scans)), (rank * layout.count, layout.scans)
        )

    def __call__(self, values: Floats) -> Floats:
        layout = self._layout
        points = values.shape[1]
        mean, slope = (layout.project @ values).reshape(2, layout.count, points).mT
        scores = (self._sum_within @ values).T.reshape(points, layout.rank, layout.count).copy()
        for row in range(1 + layout.has_slopes):
            weighted = self._inverse[row] * mean + self._inverse[row + 1] * slope
            scores += weighted[:, None, :] * layout.between[row].T.copy()
        return self.whitener @ scores


def _estimate(layout: OneTerm, residuals: Floats, rank: int) -> Optimum:
    from morpho.stats.mixed.kernel import minimise

    points, width = residuals.shape[1], rank + 1
    padded = -(-layout.count // _LANES) * _LANES
    triangles = np.zeros((3, padded))
    triangles[:, : layout.count] = layout.triangles
    between = np.zeros((2, width, padded))
    between[:, :rank, : layout.count] = layout.between[:, :, :rank].transpose(0, 2, 1)
    within = np.zeros((width, width))
    within[:rank, :rank] = layout.within[:, :rank].T @ layout.within[:, :rank]

    inside = layout.project @ residuals
    outside = residuals - layout.project.T @ inside
    inside = inside.reshape(2, layout.count, points)
    point_between = np.zeros((points, 2, padded))
    point_between[:, :, : layout.count] = inside.transpose(2, 0, 1)
    point_within = np.empty((points, width))
    point_within[:, :rank] = outside.T @ layout.within[:, :rank]
    point_within[:, rank] = np.einsum("ij,ij->j", outside, outside)

    tail = min(layout.tested + 1, width)

    def descend(start: Floats) -> Optimum:
        optimum = Optimum(
            start,
            np.empty(points),
            np.empty(points, dtype=bool),
            np.zeros((points, width, width)),
            np.empty((points, 3, tail, tail)),
            np.zeros((points, 3, 3)),
        )
        df, slopes = layout.scans - rank, layout.has_slopes
        minimise(triangles, between, within, df, slopes, point_between, point_within, *optimum)
        return optimum

    best = descend(_start(layout, inside, point_within[:, rank]))
    if 0 < layout.spare < _FEW:
        for start in _OTHER_STARTS[layout.has_slopes]:
            other = descend(np.tile(start, (points, 1)))
            better = other.deviances < best.deviances - 1e-7
            for kept, found in zip(best, other, strict=True):
                kept[better] = found[better]
    return best


def _start(layout: OneTerm, inside: Floats, outside: Floats) -> Floats:
    """(m, 3) moment estimates of D, moved inside the boundary."""
    r00, r01, r11 = layout.triangles
    spare = layout.spare
    error = np.maximum(outside / spare, 1e-8 / layout.scans) if spare > 2 else 0.2 / layout.scans
    # Regress the entries of u uᵀ / σ² - I on those of R D Rᵀ.
    zero = np.zeros_like(r00)
    terms = np.array(
        [[r00**2, 2 * r00 * r01, r01**2], [zero, r00 * r11, r01 * r11], [zero, zero, r11**2]]
    )
    solver = np.linalg.pinv(np.hstack(list(terms)).T).reshape(3, 3, -1)
    mean, slope = inside
    moments = solver[:, 0] @ mean**2 + solver[:, 1] @ (mean * slope) + solver[:, 2] @ slope**2
    d00, d01, d11 = moments / error - (solver[:, 0] + solver[:, 2]).sum(axis=1)[:, None]
    d00, d11 = np.maximum(d00, 0.1), np.maximum(d11, 0.1 * layout.has_slopes)
    limit = 0.9 * np.sqrt(d00 * d11)
    return np.column_stack([d00, np.clip(d01, -limit, limit), d11])
