"""Least-squares fits of a series to values at scattered points."""

from __future__ import annotations

from dataclasses import dataclass
from math import isqrt

import numpy as np

from morpho.arrays import Floats
from morpho.errors import InputError
from morpho.harmonics.basis import SPHERE_AREA
from morpho.harmonics.transforms import from_grid, gauss_grid, project, synthesize, to_grid

STORED_DEGREE = 120


@dataclass(frozen=True)
class Fit:
    coefficients: Floats
    residual: Floats
    iterations: int


def degree_limit(n_vertices: int) -> int:
    """The highest degree that leaves two vertices per coefficient."""
    return max(isqrt(n_vertices // 2) - 1, 0)


def highest_degree(n_vertices: int) -> int:
    """The degree to which a scan is fitted: 120, or less on a coarse mesh."""
    return min(STORED_DEGREE, degree_limit(n_vertices))


def fit_series(points: Floats, values: Floats, degree: int, weights: Floats | None = None) -> Fit:
    weights = np.ones(len(points)) if weights is None else weights
    weights = (weights * (SPHERE_AREA / weights.sum()))[:, None]
    rings = 2 * degree + 1
    density = to_grid(project(weights, points, 2 * degree), rings) * gauss_grid(rings)[1]
    r = project(values * weights, points, degree)
    x, d, rr = np.zeros_like(r), r.copy(), (r * r).sum(0)
    goal = 1e-16 * rr
    for iteration in range(1, 300):
        g = from_grid(to_grid(d, rings) * density, degree)
        step = rr / ((d * g).sum(0) + 1e-300)
        x, r = x + step * d, r - step * g
        old, rr = rr, (r * r).sum(0)
        if (rr <= goal).all():
            return Fit(x, (weights * (values - synthesize(x, points)) ** 2).sum(0), iteration)
        d = r + rr / (old + 1e-300) * d
    raise InputError(f"The fit to degree {degree} did not converge.")


def fit_residuals(
    points: Floats, values: Floats, kernel: Floats, weights: Floats | None = None
) -> Fit:
    raise NotImplementedError
