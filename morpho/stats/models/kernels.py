"""Compiled inner loops of the permutation tests, in single precision.

`tiles` is (n_tiles, n_scans, width): residuals of the nuisance model, each of length 1. `weights`
is (batch, k, n_scans): relabelled orthonormal columns, the `rank` tested ones first. With a and b
the residuals' products with the tested and the nuisance columns, the squared partial correlation
is |a|² / (1 − |b|²). It orders points as |t| and F do, and needs no square root.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from morpho.arrays import Floats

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
def paired_products(first: Floats, second: Floats, orders: np.ndarray) -> Floats:
    """(batch, m) products of each column of `first` with that of `second`, its rows reordered."""
    products = np.zeros((len(orders), first.shape[1]), np.float32)
    for index in range(len(orders)):
        total = products[index]
        for scan in range(len(first)):
            own, other = first[scan], second[orders[index, scan]]
            for point in range(len(total)):
                total[point] += own[point] * other[point]
    return products
