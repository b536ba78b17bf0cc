"""A block of single-precision numbers, `ROWS` relabellings by `WIDTH` points, for compiled kernels.

A block takes + − × ÷, `absolute`, `maximum`, `sqrt` and `copysign`, with blocks or with numbers.
The functions take `first`, the block's first relabelling. Rows past the end of a batch repeat its
last one. Here a block is an array; where `block_llvm.py` works, that takes their place.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit

from morpho.runtime.vectors import vector_code
from morpho.stats.models.tiles import ROWS, WIDTH
from morpho.stats.models.tiles import tiled as tiled

absolute, maximum, sqrt, copysign = np.abs, np.maximum, np.sqrt, np.copysign


@njit
def weighted(tiles: Any, tile: int, weights: Any, first: int, column: int) -> Any:
    """``weights[first:, column] @ tiles[tile]``, for weights shaped (batch, k, n_scans)."""
    block = filled(0)
    for row in range(ROWS):
        np.dot(weights[min(first + row, len(weights) - 1), column], tiles[tile], block[row])
    return block


@njit
def rematched(tiles: Any, others: Any, tile: int, orders: Any, first: int) -> Any:
    """Sums over scans of ``tiles[tile] * others[tile][order]``, for the rows of `orders`."""
    block = filled(0)
    for row in range(ROWS):
        for scan, other in enumerate(orders[min(first + row, len(orders) - 1)]):
            for point in range(WIDTH):
                block[row, point] += tiles[tile, scan, point] * others[tile, other, point]
    return block


@njit
def filled(number: Any) -> Any:
    """A block of one number."""
    return np.full((ROWS, WIDTH), number, np.float32)


@njit
def store(block: Any, maps: Any, first: int, tile: int) -> None:
    """``maps[first:, tile] = block``, for maps shaped (batch, n_tiles, WIDTH)."""
    for row in range(min(ROWS, len(maps) - first)):
        for point in range(WIDTH):
            maps[first + row, tile, point] = block[row, point]


@njit
def raise_maxima(block: Any, maxima: Any, first: int) -> None:
    """Raise ``maxima[first:]`` to the largest number in each of the block's rows."""
    for row in range(min(ROWS, len(maxima) - first)):
        maxima[first + row] = max(maxima[first + row], block[row].max())


if _fast := vector_code("morpho.stats.models.block_llvm"):
    weighted, rematched, filled = _fast.weighted, _fast.rematched, _fast.filled
    store, raise_maxima = _fast.store, _fast.raise_maxima
    absolute, maximum, sqrt, copysign = _fast.absolute, _fast.maximum, _fast.sqrt, _fast.copysign
