"""Compiled inner loops of the permutation tests, mostly in single precision.

`tiles` is (n_tiles, n_scans, width): residuals of the nuisance model, each of length 1. `weights`
is (batch, k, n_scans): relabelled orthonormal columns, the `rank` tested ones first. With a and b
the residuals' products with the tested and the nuisance columns, the squared partial correlation
is |a|² / (1 − |b|²). It orders points as |t| and F do, and needs no square root.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from morpho.arrays import Floats, Ints

_WHOLE = np.float32(1 - 1e-6)  # a residual's squared length, rounded down
_LEAST = np.float32(1e-7)
_ZERO = np.float32(0)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy", inline="always")
def _remainder(products: Floats, first: int, last: int, left: Floats) -> None:
    """1 − |b|² over the rows first to last."""
    if first == last:
        return  # `left` starts whole
    for point in range(len(left)):
        left[point] = _WHOLE - products[first, point] * products[first, point]
    for row in range(first + 1, last):
        for point in range(len(left)):
            left[point] -= products[row, point] * products[row, point]


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy", inline="always")
def _combine(products: Floats, first: int, last: int) -> None:
    """Replace the first of these rows by their length."""
    for point in range(products.shape[1]):
        products[first, point] *= products[first, point]
    for row in range(first + 1, last):
        for point in range(products.shape[1]):
            products[first, point] += products[row, point] * products[row, point]
    for point in range(products.shape[1]):
        products[first, point] = np.sqrt(products[first, point])


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def linear_maxima(tiles: Floats, weights: Floats, rank: int, direction: int) -> Floats:
    """(batch,) largest squared partial correlations: of either sign, or of the sign `direction`."""
    batch, k, n = weights.shape
    width = tiles.shape[2]
    stacked = weights.reshape(batch * k, n)
    products = np.empty((batch * k, width), np.float32)
    left = np.full(width, _WHOLE)
    ratios = np.empty(width, np.float32)
    # Floats that are not negative sort as their bits do, and a maximum of integers vectorises.
    bits, largest = ratios.view(np.int32), np.zeros(batch, np.int32)
    sign, either = np.float32(direction), np.float32(direction == 0)
    for tile in range(len(tiles)):
        np.dot(stacked, tiles[tile], products)
        for index in range(batch):
            first = index * k
            _remainder(products, first + rank, first + k, left)
            if rank > 1:
                _combine(products, first, first + rank)
            for point in range(width):
                a = products[first, point]
                ratios[point] = a * (either * a + sign * abs(a)) / max(left[point], _LEAST)
            best = largest[index]
            for point in range(width):
                best = max(best, bits[point])
            largest[index] = best
    return largest.view(np.float32)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def linear_heights(
    tiles: Floats, weights: Floats, rank: int, signed: bool, df_ratio: float, slack: float
) -> Floats:
    """(batch, n_tiles * width) values of t, or of the square root of F."""
    batch, k, n = weights.shape
    width = tiles.shape[2]
    stacked = weights.reshape(batch * k, n)
    products = np.empty((batch * k, width), np.float32)
    left = np.full(width, _WHOLE)
    heights = np.empty((batch, len(tiles), width), np.float32)
    root, extra, one, tiny = np.array([np.sqrt(df_ratio), slack, 1.0, 1e-20], np.float32)
    for tile in range(len(tiles)):
        np.dot(stacked, tiles[tile], products)
        for index in range(batch):
            first = index * k
            _remainder(products, first + rank, first + k, left)
            if not signed:
                _combine(products, first, first + rank)
            for point in range(width):
                a = products[first, point]
                r = abs(a) / np.sqrt(max(left[point], _LEAST)) + extra
                height = root * r / np.sqrt(max(one - r * r, tiny))
                heights[index, tile, point] = -height if a < _ZERO else height
    return heights.reshape(batch, len(tiles) * width)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def paired_correlations(first: Floats, second: Floats, orders: Ints, nuisance: Floats) -> Floats:
    """(batch, n_tiles * width) partial correlations of two sets of tiles, the second reordered.

    `nuisance` is (batch, k, n_scans): the nuisance columns in the same orders.
    """
    (batch, k, n), width = nuisance.shape, first.shape[2]
    correlations = np.zeros((batch, len(first), width), np.float32)
    refitted, left = np.empty((batch * k, width), np.float32), np.full(width, _WHOLE)
    for tile in range(len(first)):
        own, other = first[tile], second[tile]
        if k:
            np.dot(nuisance.reshape(batch * k, n), own, refitted)
        for index in range(batch):
            total = correlations[index, tile]
            for scan in range(n):
                partner = np.uint32(orders[index, scan])
                for point in range(width):
                    total[point] += own[scan, point] * other[partner, point]
            _remainder(refitted, index * k, (index + 1) * k, left)
            for point in range(width):
                total[point] /= np.sqrt(max(left[point], _LEAST))
    return correlations.reshape(batch, len(first) * width)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def multiple_correlations(products: Floats) -> Floats:
    """(batch, m) roots of aᵀ (I − BᵀB)⁻¹ a, by Gaussian elimination at all points at once.

    `products` is (n_measures, batch, k, m): a, then the rows of B. It is overwritten.
    """
    count, batch, k, m = products.shape
    explained, left = np.zeros((batch, m), np.float32), np.empty((count, count, m), np.float32)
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
                _eliminate(products[j, index, 0], left[i, j], inverse, tested)
                for later in range(j, count):
                    _eliminate(left[j, later], left[i, j], inverse, left[i, later])
    return np.sqrt(explained)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _eliminate(target: Floats, entry: Floats, inverse: Floats, source: Floats) -> None:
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
            first, second = min(max(first, -limit), limit), min(max(second, -limit), limit)
            odds[index, point] = (1 + first) * (1 - second) / ((1 - first) * (1 + second))
    return odds
