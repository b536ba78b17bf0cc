"""Values of a volume at points in space."""

from __future__ import annotations

import numpy as np
from numba import njit

from morpho.arrays import Floats
from morpho.errors import InputError
from morpho.volume.grid import Grid

_ROUNDING = 1e-6  # voxels: a point this near to a plane of centres is on it


def sample(volume: Floats, affine: Floats, points: Floats) -> Floats:
    """(n,) trilinear values at (n, 3) points in mm; NaN beyond the outermost voxel centres.

    Voxels that are not finite are left out, and the other corners' weights are renormalised.
    The value is NaN where no corner with any weight is left.
    """
    grid = Grid(np.shape(volume), affine)
    points = np.asarray(points, dtype=np.float64)
    if points.ndim != 2 or points.shape[1] != 3:
        raise InputError(f"Cannot sample at points of shape {points.shape}; give (n, 3) in mm.")
    precision = np.float32 if volume.dtype == np.float32 else np.float64
    places = np.ascontiguousarray(grid.indices(points).T)
    return _interpolate(np.ascontiguousarray(volume, dtype=precision), places)


@njit(cache=True, nogil=True)
def _cell(place: float, length: int) -> tuple[int, float]:
    """The voxel at or below a place and the way on to the next; voxel -1 outside the axis."""
    if not -_ROUNDING < place < length - 1 + _ROUNDING:
        return -1, 0.0
    below = min(int(place + _ROUNDING), length - 1)
    return below, place - below if place - below > _ROUNDING and below < length - 1 else 0.0


@njit(cache=True, nogil=True)
def _interpolate(volume: Floats, places: Floats) -> Floats:
    values = np.full(places.shape[1], np.nan)
    for point in range(len(values)):
        i, x = _cell(places[0, point], volume.shape[0])
        j, y = _cell(places[1, point], volume.shape[1])
        k, z = _cell(places[2, point], volume.shape[2])
        if min(i, j, k) < 0:
            continue
        total = weights = 0.0
        for corner in range(8):
            a, b, c = corner // 4, corner // 2 % 2, corner % 2
            weight = (x if a else 1 - x) * (y if b else 1 - y) * (z if c else 1 - z)
            if weight > 0 and np.isfinite(volume[i + a, j + b, k + c]):
                total += weight * volume[i + a, j + b, k + c]
                weights += weight
        if weights > 0:
            values[point] = total / weights
    return values
