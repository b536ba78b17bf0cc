"""Residuals laid out for the compiled kernels, `WIDTH` points at a time."""

from __future__ import annotations

import numpy as np

from morpho.arrays import Floats
from morpho.runtime.vectors import has_avx512

ROWS = 4
WIDTH = 64 if has_avx512() else 16  # a block of ROWS × WIDTH fills half of the registers
_CACHE_LINE = 64


def tiled(columns: Floats) -> Floats:
    """(n, m) columns as (n_tiles, n, WIDTH) in single precision, padded with zeros."""
    n, m = columns.shape
    whole, count = m // WIDTH, -(-m // WIDTH)
    # A load that straddles two cache lines costs double.
    spare = np.zeros(count * n * WIDTH + _CACHE_LINE // 4, np.float32)
    start = -spare.ctypes.data % _CACHE_LINE // 4
    tiles = spare[start : start + count * n * WIDTH].reshape(count, n, WIDTH)
    tiles[:whole] = columns[:, : whole * WIDTH].reshape(n, whole, WIDTH).swapaxes(0, 1)
    tiles[whole:, :, : m % WIDTH] = columns[:, whole * WIDTH :]
    return tiles
