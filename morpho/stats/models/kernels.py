"""Compiled inner loops of the permutation tests, mostly in single precision.

`tiles` is (n_tiles, n_scans, WIDTH): residuals of the nuisance model, each of length 1. `weights`
is (batch, k, n_scans): relabelled orthonormal columns, the `rank` tested ones first. With a and b
the residuals' products with the tested and the nuisance columns, the squared partial correlation
is |a|² / (1 − |b|²). It orders points as |t| and F do, and needs no square root.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit

from morpho.arrays import Floats, Ints
from morpho.stats.models.block import (
    absolute,
    copysign,
    filled,
    maximum,
    raise_maxima,
    rematched,
    sqrt,
    store,
    weighted,
)
from morpho.stats.models.tiles import ROWS, WIDTH

_WHOLE = np.float32(1 - 1e-6)  # a residual's squared length, rounded down
_LEAST = np.float32(1e-7)
_ZERO = np.float32(0)


@njit(cache=True, nogil=True, inline="always")
def _remainder(tiles: Floats, tile: int, weights: Floats, first: int, rank: int) -> Any:
    """The block of 1 − |b|², from the columns after the first `rank`."""
    left = filled(_WHOLE)
    for column in range(rank, weights.shape[1]):
        b = weighted(tiles, tile, weights, first, column)
        left = left - b * b
    return maximum(left, _LEAST)


@njit(cache=True, nogil=True, inline="always")
def _tested(tiles: Floats, tile: int, weights: Floats, first: int, rank: int) -> Any:
    """The block of a, or of its length if several columns are tested."""
    a = weighted(tiles, tile, weights, first, 0)
    if rank == 1:
        return a
    total = a * a
    for column in range(1, rank):
        a = weighted(tiles, tile, weights, first, column)
        total = total + a * a
    return sqrt(total)


@njit(cache=True, nogil=True, inline="always")
def _squared(a: Any, left: Any, direction: int) -> Any:
    """Squared partial correlations, negative where their sign is not that of `direction`."""
    return a * (a if direction == 0 else absolute(a) * direction) / left


@njit(cache=True, nogil=True, inline="always")
def _heights(a: Any, left: Any, df_ratio: float, slack: float) -> Any:
    r = absolute(a) / sqrt(left) + slack
    return copysign(r * sqrt(df_ratio) / sqrt(maximum(filled(1) - r * r, 1e-20)), a)


@njit(cache=True, nogil=True)
def linear_maxima(tiles: Floats, weights: Floats, rank: int, direction: int) -> Floats:
    """(batch,) largest squared partial correlations: of either sign, or of the sign `direction`."""
    maxima = np.zeros(len(weights), np.float32)
    for tile in range(len(tiles)):
        for first in range(0, len(weights), ROWS):
            left = _remainder(tiles, tile, weights, first, rank)
            a = _tested(tiles, tile, weights, first, rank)
            raise_maxima(_squared(a, left, direction), maxima, first)
    return maxima


@njit(cache=True, nogil=True)
def linear_heights(
    tiles: Floats, weights: Floats, rank: int, signed: bool, df_ratio: float, slack: float
) -> Floats:
    """(batch, n_tiles * WIDTH) values of t, or of the square root of F."""
    heights = np.empty((len(weights), len(tiles), WIDTH), np.float32)
    for tile in range(len(tiles)):
        for first in range(0, len(weights), ROWS):
            left = _remainder(tiles, tile, weights, first, rank)
            a = _tested(tiles, tile, weights, first, rank)
            store(
                _heights(a if signed else absolute(a), left, df_ratio, slack), heights, first, tile
            )
    return heights.reshape(len(weights), -1)


@njit(cache=True, nogil=True)
def paired_maxima(
    tiles: Floats, others: Floats, orders: Ints, nuisance: Floats, direction: int
) -> Floats:
    """As `linear_maxima`, with the reordered `others` as each point's own tested column.

    `nuisance` is (batch, k, n_scans): the nuisance columns in the same orders.
    """
    maxima = np.zeros(len(orders), np.float32)
    for tile in range(len(tiles)):
        for first in range(0, len(orders), ROWS):
            left = _remainder(tiles, tile, nuisance, first, 0)
            a = rematched(tiles, others, tile, orders, first)
            raise_maxima(_squared(a, left, direction), maxima, first)
    return maxima


@njit(cache=True, nogil=True)
def paired_heights(
    tiles: Floats, others: Floats, orders: Ints, nuisance: Floats, df: float, slack: float
) -> Floats:
    """(batch, n_tiles * WIDTH) values of t for the same correlations."""
    heights = np.empty((len(orders), len(tiles), WIDTH), np.float32)
    for tile in range(len(tiles)):
        for first in range(0, len(orders), ROWS):
            left = _remainder(tiles, tile, nuisance, first, 0)
            a = rematched(tiles, others, tile, orders, first)
            store(_heights(a, left, df, slack), heights, first, tile)
    return heights.reshape(len(orders), -1)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def multiple_correlations(products: Floats) -> Floats:
    """(batch, m) roots of aᵀ (I − BᵀB)⁻¹ a, by Gaussian elimination at all points at once.

    `products` is (n_measures, batch, k, m): a, then the rows of B. It is overwritten.
    """
    count, batch, k, m = products.shape
    explained, left = (np.zeros((batch, m), np.float32), np.empty((count, count, m), np.float32))
    for index in range(batch):
        for i in range(count):
            for j in range(i, count):
                for point in range(m):
                    left[i, j, point] = _WHOLE if i == j else _ZERO
                for row in range(1, k):
                    own, other = products[i, index, row], products[j, index, row]
                    for point in range(m):
                        left[i, j, point] -= own[point] * other[point]
        for i in range(count):
            tested, inverse = products[i, index, 0], left[i, i]
            for point in range(m):
                inverse[point] = np.float32(1) / max(inverse[point], _LEAST)
                explained[index, point] += tested[point] * tested[point] * inverse[point]
            for j in range(i + 1, count):
                eliminate(products[j, index, 0], left[i, j], inverse, tested)
                for later in range(j, count):
                    eliminate(left[j, later], left[i, j], inverse, left[i, later])
    return np.sqrt(explained)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def eliminate(target: Floats, entry: Floats, inverse: Floats, source: Floats) -> None:
    """One step of Gaussian elimination, at every point."""
    for point in range(len(target)):
        target[point] -= entry[point] * inverse[point] * source[point]


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def correlation_odds(
    sums: Floats, totals: Floats, first_score: Floats, second_score: Floats, limit: float
) -> Floats:
    """(batch, m) values of exp(2 (artanh r₁ − artanh r₂)), in double precision.

    `sums` (2, batch, m) holds the first group's products and squares, and `totals` (2, m) both
    groups'. The scores are (batch,) sums of squares. Correlations are kept within ±`limit`.
    """
    _, batch, m = sums.shape
    odds = np.empty((batch, m))
    for index in range(batch):
        for point in range(m):
            product, square = sums[0, index, point], sums[1, index, point]
            first = product / np.sqrt(max(square * first_score[index], 1e-100))
            product, square = totals[0, point] - product, totals[1, point] - square
            second = product / np.sqrt(max(square * second_score[index], 1e-100))
            first, second = (min(max(first, -limit), limit), min(max(second, -limit), limit))
            odds[index, point] = (1 + first) * (1 - second) / ((1 - first) * (1 + second))
    return odds
