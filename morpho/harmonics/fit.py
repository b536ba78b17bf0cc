"""Least-squares fits of a series to values at scattered points of the sphere."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import isqrt

import numpy as np

from morpho.arrays import Floats
from morpho.errors import InputError
from morpho.harmonics.basis import SPHERE_AREA, degrees
from morpho.harmonics.gram import Gram, Undetermined
from morpho.harmonics.recent import Recent
from morpho.harmonics.synthesis import synthesize
from morpho.harmonics.transforms import angles, project
from morpho.mesh.icosphere import icosphere

STORED_DEGREE = 120
_TOLERANCE = 1e-7  # of the normal equations, relative to their right side
_ROUNDING = 1e-13  # of the values' size: what is left of them below this is not worth fitting
_COLUMNS_AT_ONCE = 12


@dataclass(frozen=True)
class Fit:
    """The outcome of a fit.

    Attributes
    ----------
    coefficients : (K, c)
    residual : (c,)
        Each column's squared error, under weights that sum to 4π.
    iterations
        Steps of conjugate gradients.
    """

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
    """Fit (n, c) values at (n, 3) unit points by least squares, with (n,) or equal weights."""
    points, values, weights = _checked(points, values, degree, weights)
    gram = _grams(degree, weights, points)
    with _explained(points, weights, degree):
        fits = [
            _least_squares(gram, points, values[:, start : start + _COLUMNS_AT_ONCE], weights)
            for start in range(0, values.shape[1], _COLUMNS_AT_ONCE)
        ]
    return Fit(
        np.hstack([fit.coefficients for fit in fits]),
        np.concatenate([fit.residual for fit in fits]),
        max(fit.iterations for fit in fits),
    )


def fit_residuals(
    points: Floats, values: Floats, kernel: Floats, weights: Floats | None = None
) -> Fit:
    """One pass of iterative residual fitting, given the kernel's weight for each degree.

    Each degree in turn is fitted to what the weighted lower degrees leave. The coefficients are
    those before the kernel's weights; the residual is that of the weighted series.
    """
    degree = len(kernel) - 1
    points, values, weights = _checked(points, values, degree, weights)
    gram = _grams(degree, weights, points)
    factors = kernel[degrees(degree), None]
    sums = project(values * weights[:, None], gram.places, degree)
    floor = _ROUNDING * np.linalg.norm(sums, axis=0)
    coefficients, iterations = np.zeros_like(sums), 0
    with _explained(points, weights, degree):
        for ell in range(degree + 1):
            rows = slice(ell**2, (ell + 1) ** 2)
            left = sums - gram.apply(coefficients * factors)
            goal = _TOLERANCE * np.linalg.norm(left[rows], axis=0) + floor
            found, _, steps = gram.solve(left, goal, rows)
            coefficients += found
            iterations += steps
    errors = values - synthesize(coefficients * factors, points)
    return Fit(coefficients, weights @ errors**2, iterations)


_grams = Recent(lambda degree, weights, points: Gram(angles(points), weights, degree), size=4)


def _least_squares(gram: Gram, points: Floats, values: Floats, weights: Floats) -> Fit:
    # Degrees 0 and 1 hold most of a surface. Taking them out exactly makes the transforms'
    # error small beside the folds, wherever the head lay in the scanner.
    x, y, z = np.sqrt(3) * points.T
    low = np.array([np.ones(len(x)), y, z, x])[: (gram.degree + 1) ** 2] / np.sqrt(SPHERE_AREA)
    scaled = low * weights
    moments = scaled @ low.T
    if np.linalg.cond(moments) > 1e8:
        raise Undetermined
    outline = np.linalg.solve(moments, scaled @ values)
    rest = values.T - outline.T @ low
    shares = rest * weights
    sums = project(shares.T, gram.places, gram.degree)
    goal = _TOLERANCE * np.linalg.norm(sums, axis=0) + _ROUNDING * np.linalg.norm(outline, axis=0)
    coefficients, left, iterations = gram.solve(sums, goal)
    explained = np.einsum("ij,ij->j", coefficients, sums + left)
    residual = np.maximum(np.einsum("ij,ij->i", rest, shares) - explained, 0)
    coefficients[: len(outline)] += outline
    return Fit(coefficients, residual, iterations)


def _checked(
    points: Floats, values: Floats, degree: int, weights: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """The arrays in double precision, with the weights summing to 4π."""
    count = len(points)
    if not 0 <= degree <= degree_limit(count):
        raise InputError(
            f"Degree {degree} is too high for a mesh of {count:,} vertices: its "
            f"{(degree + 1) ** 2:,} coefficients need twice as many. Use degree "
            f"{degree_limit(count)} or less, or a finer mesh."
        )
    points, values = np.asarray(points, dtype=np.float64), np.asarray(values, dtype=np.float64)
    weights = np.ones(count) if weights is None else np.asarray(weights, dtype=np.float64)
    if values.ndim != 2 or len(values) != count or weights.shape != (count,):
        raise InputError(
            f"The values have shape {values.shape} and the weights {weights.shape}; "
            f"{count:,} points need ({count}, c) and ({count},)."
        )
    if not all(np.isfinite(array).all() for array in (points, values, weights)):
        raise InputError("The points, values or weights hold NaN or infinity; all must be finite.")
    if weights.min() < 0 or not weights.any():
        raise InputError("The weights are negative or all 0; give each vertex's area.")
    return points, values, weights * (SPHERE_AREA / weights.sum())


@contextmanager
def _explained(points: Floats, weights: Floats, degree: int) -> Iterator[None]:
    """Turn a failure to converge into a message that says where the mesh falls short."""
    try:
        yield
    except Undetermined:
        from scipy.spatial import KDTree

        probes = icosphere(5)[0]
        chords, _ = KDTree(points[weights > 0], compact_nodes=False).query(probes)
        radius = 2 * np.arcsin(min(chords.max() / 2, 1))
        x, y, z = probes[chords.argmax()]
        bearable = int(min(2.5 / max(radius, 1e-3), 0.8 * degree))
        raise InputError(
            f"The fit to degree {degree} does not converge: the sphere has a hole or too few "
            f"vertices in places. Its widest gap is {np.degrees(2 * radius):.1f}° across, around "
            f"({x:.2f}, {y:.2f}, {z:.2f}), and this degree resolves {180 / max(degree, 1):.1f}°. "
            f"Use a more even sphere, or a degree of about {bearable}."
        ) from None
