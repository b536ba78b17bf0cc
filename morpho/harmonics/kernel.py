"""The weights that a smoothing kernel puts on each degree, and the kernel's shape."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.legendre import legval

from morpho.arrays import Floats
from morpho.errors import InputError
from morpho.harmonics.basis import SPHERE_AREA, degree_of, degrees


def heat_weights(bandwidth: float, degree: int) -> Floats:
    """(degree + 1,) weights of diffusion on the unit sphere for the time ``bandwidth``."""
    ell = np.arange(degree + 1.0)
    return np.exp(-ell * (ell + 1) * bandwidth)


def apply_weights(coefficients: Floats, weights: Floats) -> Floats:
    """The series cut to the last degree that has a weight, and weighted."""
    degree, held = len(weights) - 1, degree_of(len(coefficients))
    if degree > held:
        raise InputError(
            f"Degree {degree} was asked of a series that was fitted to degree {held}. "
            f"Use degree {held} or less."
        )
    factors = weights[degrees(degree)]
    return coefficients[: len(factors)] * factors.reshape(-1, *[1] * (coefficients.ndim - 1))


def weighted(coefficients: Floats, bandwidth: float, degree: int) -> Floats:
    """((degree + 1)², c) coefficients of the heat-weighted series, from (K, c) or (K,)."""
    return apply_weights(coefficients, heat_weights(bandwidth, degree))


def kernel_values(weights: Floats, angles: Floats | float) -> Floats:
    """The kernel with these weights per degree, at angles from its centre in radians."""
    return legval(np.cos(angles), (2 * np.arange(len(weights)) + 1) / SPHERE_AREA * weights)


def weights_fwhm(weights: Floats) -> float:
    """Twice the first angle at which the kernel is half its peak; infinite if it never is."""
    half = kernel_values(weights, 0.0) / 2
    low, high = 0.0, np.pi
    for count in (8 * len(weights), 256, 256, 256, 256):
        angles = np.linspace(low, high, count + 1)
        below = np.flatnonzero(kernel_values(weights, angles) <= half)
        if not below.size:
            return np.inf
        low, high = angles[max(below[0] - 1, 0)], angles[below[0]]
    return float(low + high)


def kernel_fwhm(bandwidth: float, degree: int) -> float:
    """Full width at half maximum of the heat kernel cut at this degree, in radians."""
    return weights_fwhm(heat_weights(bandwidth, degree))
