"""Choose the degree of a weighted series by F tests, from its spectrum alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from morpho.arrays import Floats
from morpho.harmonics.basis import SPHERE_AREA, degree_of
from morpho.harmonics.kernel import heat_weights

# The test treats vertices as independent, so a finer mesh than the published one counts as it.
PUBLISHED_VERTICES = 40_962
# A gain below this share of the shape's variance is rounding error in the coefficients.
_NEGLIGIBLE = 1e-13


class Diagnostics(NamedTuple):
    """One value per degree, from 0. ``f`` and ``p`` are NaN where there is no test."""

    sse: Floats
    rmse: Floats
    f: Floats
    p: Floats


def power_spectrum(coefficients: Floats) -> Floats:
    """(degree + 1,) squared coefficients, summed over orders and columns."""
    rows = np.asarray(coefficients, dtype=np.float64).reshape(len(coefficients), -1)
    starts = np.arange(degree_of(len(rows)) + 1) ** 2
    return np.add.reduceat(np.einsum("ij,ij->i", rows, rows), starts)


def squared_errors(power: Floats, residual: float, misfit: Floats) -> Floats:
    """Area-weighted squared error of a series cut at each degree, by Parseval's identity.

    ``power`` and ``residual`` are those of the least-squares fit. ``misfit`` is the power of the
    series' difference from that fit, and may stop at a lower degree.
    """
    beyond = np.append(np.cumsum(power[:0:-1])[::-1], 0.0)
    return residual + np.cumsum(misfit) + beyond[: len(misfit)]


def f_tests(sse: Floats, n_points: int) -> Diagnostics:
    """Test at each degree whether it lowers the squared error, given independent points."""
    ell = np.arange(1, len(sse))
    added, left = 2 * ell + 1, n_points - (ell + 1) ** 2
    gain = sse[:-1] - sse[1:]
    real = gain > _NEGLIGIBLE * sse[0]
    share = np.divide(gain, sse[:-1], out=np.zeros(len(gain)), where=real)
    f = np.where(left > 0, share * left / added, np.nan)
    p = fdtrc(added, np.maximum(left, 1), f)
    return Diagnostics(sse, np.sqrt(sse / SPHERE_AREA), np.append(np.nan, f), np.append(np.nan, p))


def first_stop(p: Floats, alpha: float = 0.01, patience: int = 1) -> tuple[int, bool]:
    """The first of ``patience`` degrees in a row whose p exceeds ``alpha``, and True.

    Without such a run: the highest degree, and False.
    """
    count = np.append(0, np.cumsum(p > alpha))
    starts = np.flatnonzero(count[patience:] - count[:-patience] == patience)
    return (int(starts[0]), True) if starts.size else (len(p) - 1, False)


def degree_diagnostics(
    power: Floats, residual: float, n_vertices: int, bandwidth: float, n_points: int | None = None
) -> Diagnostics:
    """Error and F test of the heat-weighted series at each degree.

    Parameters
    ----------
    power : (degree + 1,)
        The `power_spectrum` of an area-weighted fit.
    residual
        That fit's squared error, summed over its columns.
    n_points
        The test's sample size. By default ``n_vertices``, but at most 40,962.
    """
    power = np.asarray(power, dtype=np.float64)
    misfit = (1 - heat_weights(bandwidth, len(power) - 1)) ** 2 * power
    sse = squared_errors(power, residual, misfit)
    return f_tests(sse, n_points or min(n_vertices, PUBLISHED_VERTICES))


def select_degree(
    power: Floats,
    residual: float,
    n_vertices: int,
    bandwidth: float,
    alpha: float = 0.01,
    patience: int = 1,
    n_points: int | None = None,
) -> tuple[int, bool]:
    """The chosen degree, and whether the test stopped there rather than ran out of degrees."""
    tests = degree_diagnostics(power, residual, n_vertices, bandwidth, n_points)
    return first_stop(tests.p, alpha, patience)
