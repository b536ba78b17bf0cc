"""Compiled inner loops that resample HC2 statistics, in single precision.

Each variance is lowered by `slack` times its leading term, some ten times its rounding error, so
that a draw that ties with the observed statistic always counts.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit

from morpho.arrays import Floats, Ints
from morpho.stats.models.block import (
    absolute,
    maximum,
    raise_maxima,
    rematched,
    sqrt,
    store,
    weighted,
)
from morpho.stats.models.kernels import eliminate
from morpho.stats.models.tiles import ROWS, WIDTH

_LEAST = np.float32(1e-20)
_STRIP = 128  # points that are refitted together, so that their residuals stay in the cache


@njit(cache=True, nogil=True, inline="always")
def _added(total: Any, tiles: Floats, tile: int, columns: Floats, first: int, span: Any) -> Any:
    """A block plus the squared products with the columns ``span[0]:span[1]``, times ``span[2]``."""
    for column in range(span[0], span[1]):
        product = weighted(tiles, tile, columns, first, column)
        total = total + product * product * np.float32(span[2])
    return total


@njit(cache=True, nogil=True)
def sandwich_heights(
    tiles: Floats, squared: Floats, columns: Floats, weights: Floats, lowering: int, slack: float
) -> Floats:
    """(batch, n_tiles * WIDTH) values of the HC2 t.

    `columns` is (batch, k, n_scans): the tested column, then those of `variance_form`, of which
    the first `lowering` lower the variance. `weights` times `squared` is its leading term.
    """
    heights = np.empty((len(columns), len(tiles), WIDTH), np.float32)
    lower, higher = (1, 1 + lowering, -1), (1 + lowering, columns.shape[1], 1)
    for tile in range(len(tiles)):
        for first in range(0, len(columns), ROWS):
            variance = weighted(squared, tile, weights, first, 0) * np.float32(1 - slack)
            variance = _added(variance, tiles, tile, columns, first, lower)
            variance = _added(variance, tiles, tile, columns, first, higher)
            estimate = weighted(tiles, tile, columns, first, 0)
            store(estimate / sqrt(maximum(variance, _LEAST)), heights, first, tile)
    return heights.reshape(len(columns), -1)


@njit(cache=True, nogil=True)
def sandwich_maxima(
    tiles: Floats,
    squared: Floats,
    columns: Floats,
    weights: Floats,
    lowering: int,
    slack: float,
    direction: int,
    maxima: Floats,
) -> None:
    """Raise (batch,) `maxima` to the largest square of that t: of either sign, or of `direction`.

    The terms that lower the variance give a bound on t. The rest are computed only for the few
    blocks in which that bound passes the largest t so far.
    """
    bounds = np.zeros(len(columns), np.float32)
    lower, higher = (1, 1 + lowering, -1), (1 + lowering, columns.shape[1], 1)
    for tile in range(len(tiles)):
        for first in range(0, len(columns), ROWS):
            variance = weighted(squared, tile, weights, first, 0) * np.float32(1 - slack)
            variance = _added(variance, tiles, tile, columns, first, lower)
            estimate = weighted(tiles, tile, columns, first, 0)
            estimate = estimate * (estimate if direction == 0 else absolute(estimate) * direction)
            raise_maxima(estimate / maximum(variance, _LEAST), bounds, first)
            passed = False
            for row in range(first, min(first + ROWS, len(columns))):
                passed |= bounds[row] > maxima[row]
                bounds[row] = 0
            if passed:
                variance = _added(variance, tiles, tile, columns, first, higher)
                raise_maxima(estimate / maximum(variance, _LEAST), maxima, first)


@njit(cache=True, nogil=True, fastmath=True)
def _accumulate(total: Floats, weights: Floats, rows: Floats) -> None:
    """``total += weights @ rows``, four rows at a time."""
    whole = len(rows) - len(rows) % 4
    for i in range(0, whole, 4):
        a, b, c, d = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for j in range(len(total)):
            total[j] += (
                a * rows[i, j] + b * rows[i + 1, j] + c * rows[i + 2, j] + d * rows[i + 3, j]
            )
    for i in range(whole, len(rows)):
        a = weights[i]
        for j in range(len(total)):
            total[j] += a * rows[i, j]


@njit(cache=True, nogil=True, fastmath=True)
def _refit(
    sources: Floats, places: Ints, factors: Floats, basis: Floats, left: Floats, estimates: Floats
) -> None:
    """Fill `left` (n, m) and `estimates` (p, m) with the residuals and estimates of one draw."""
    for i in range(len(sources)):
        source, target, factor = sources[i], left[places[i]], factors[i]
        for j in range(len(target)):
            target[j] = factor * source[j]
    estimates[:] = 0
    for k in range(len(estimates)):
        _accumulate(estimates[k], basis[:, k], left)
    opposite = -basis
    for i in range(len(left)):
        _accumulate(left[i], opposite[i], estimates)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def wald_statistics(
    sources: Floats, places: Ints, factors: Floats, basis: Floats, rows: Floats, slack: float
) -> Floats:
    """(batch, m) Wald statistics, of several measures or of several tested columns.

    `sources` is (n_measures, n, m), `basis` (n, p), and `rows` (n, rank) the tested columns over
    the root of 1 − h. `places` and `factors`, (batch, n), relabel the sources.
    """
    (count, n, m), rank = sources.shape, rows.shape[1]
    size, wald = count * rank, np.zeros((len(places), m), np.float32)
    weights = np.empty((size, size, n), np.float32)
    for a in range(size):
        for b in range(size):
            weights[a, b] = rows[:, a % rank] * rows[:, b % rank] * (1 - 10 * slack * (a == b))
    for start in range(0, m, _STRIP):
        width = min(_STRIP, m - start)
        strip = np.ascontiguousarray(sources[:, :, start : start + width])
        left, products = np.empty_like(strip), np.empty((n, width), np.float32)
        estimates = np.empty((count, basis.shape[1], width), np.float32)
        sandwich = np.empty((size, size, width), np.float32)
        for draw in range(len(places)):
            for k in range(count):
                _refit(strip[k], places[draw], factors[draw], basis, left[k], estimates[k])
            sandwich[:] = 0
            for a in range(size):
                for b in range(a, size):
                    if count > 1 or b == 0:  # with one measure, all entries share the squares
                        np.multiply(left[a // rank], left[b // rank], products)
                    _accumulate(sandwich[a, b], weights[a, b], products)
            _solve(sandwich, estimates, rank, wald[draw, start : start + width])
    return wald


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _solve(sandwich: Floats, estimates: Floats, rank: int, wald: Floats) -> None:
    """Add bᵀ V⁻¹ b to `wald`, by Gaussian elimination at all points at once, in place."""
    for a in range(len(sandwich)):
        own, inverse = estimates[a // rank, a % rank], sandwich[a, a]
        for j in range(len(wald)):
            inverse[j] = np.float32(1) / max(inverse[j], _LEAST)
            wald[j] += own[j] * own[j] * inverse[j]
        for b in range(a + 1, len(sandwich)):
            eliminate(estimates[b // rank, b % rank], sandwich[a, b], inverse, own)
            for c in range(b, len(sandwich)):
                eliminate(sandwich[b, c], sandwich[a, b], inverse, sandwich[a, c])


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def paired_sandwich_heights(
    pair: Floats, places: Ints, factors: Floats, basis: Floats, slack: float
) -> Floats:
    """(batch, m) values of the HC2 t, where each point has a tested column of its own.

    `pair` is (3, n, m): the sources, the tested columns (of length 1, and orthogonal to the
    nuisance `basis`), and their squares over 1 − h.
    """
    _, n, m = pair.shape
    heights = np.empty((len(places), m), np.float32)
    for start in range(0, m, _STRIP):
        width = min(_STRIP, m - start)
        strip = np.ascontiguousarray(pair[:, :, start : start + width])
        sources, tested, weights = strip[0], strip[1], strip[2]
        left, estimates = np.empty_like(sources), np.empty((basis.shape[1], width), np.float32)
        for draw in range(len(places)):
            _refit(sources, places[draw], factors[draw], basis, left, estimates)
            slope, variance = np.zeros(width, np.float32), np.full(width, _LEAST)
            for i in range(n):
                for j in range(width):
                    slope[j] += tested[i, j] * left[i, j]
            for i in range(n):
                for j in range(width):
                    residual = left[i, j] - slope[j] * tested[i, j]
                    variance[j] += weights[i, j] * residual * residual
            heights[draw, start : start + width] = slope / np.sqrt(variance) * (1 + 10 * slack)
    return heights


@njit(cache=True, nogil=True)
def paired_sums(tiles: Floats, others: Floats, orders: Ints) -> Floats:
    """(batch, n_tiles * WIDTH) sums over scans of `tiles` times the reordered `others`."""
    sums = np.empty((len(orders), len(tiles), WIDTH), np.float32)
    for tile in range(len(tiles)):
        for first in range(0, len(orders), ROWS):
            store(rematched(tiles, others, tile, orders, first), sums, first, tile)
    return sums.reshape(len(orders), -1)
