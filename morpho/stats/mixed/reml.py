"""REML estimates of the variance components at a run of points."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from morpho.arrays import Bools, Floats
from morpho.stats.mixed.layout import Layout

_LANES = 16  # subjects are padded with empty ones to fill whole vector registers

# With few scans to spare for the error, the likelihood may have several peaks: try more starts.
_FEW = 25
_OTHER_STARTS = {
    False: [(0.01, 0.0, 0.0), (100.0, 0.0, 0.0)],
    True: [(0.1, 0.0, 0.01), (300.0, 0.0, 100.0), (10.0, 3.0, 1.0), (10.0, -3.0, 1.0)],
}


class Optimum(NamedTuple):
    """The outputs of `kernel.minimise`, which describes them."""

    ratios: Floats
    deviances: Floats
    converged: Bools
    factors: Floats
    tails: Floats
    covariances: Floats


def estimate(layout: Layout, residuals: Floats, rank: int) -> Optimum:
    """Fit (n, m) values of about unit length, with the basis's first `rank` columns as design."""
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


def _start(layout: Layout, inside: Floats, outside: Floats) -> Floats:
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
