"""Exact distances from voxel centres to the nearest of many points, up to a cap.

Each point lowers the squared distances in the ball around it, a tile of voxels at a time.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import InputError
from morpho.runtime.threads import thread_map
from morpho.runtime.vectors import vector_code
from morpho.volume.grid import Grid, checked_points, slabs

SIDE = 4
LANES = SIDE * SIDE


@njit
def lower_tile(target: Any, start: int, base: Any, y: Any, dy: Any, z: Any, dz: Any) -> None:
    """Lower the squared distances of a tile. Where `distance_llvm.py` works, that does it."""
    for j in range(SIDE):
        for k in range(SIDE):
            at, to_y, to_z = start + j * SIDE + k, y + np.float32(j) * dy, z + np.float32(k) * dz
            target[at] = min(target[at], to_y * to_y + to_z * to_z + base)


if _fast := vector_code("morpho.volume.distance_llvm"):
    lower_tile = _fast.lower_tile


def nearest_distance(grid: Grid, points: Floats, cap: float = 10.0) -> Floats:
    """Each voxel centre's distance to the nearest of (n, 3) points, or `cap` if that is less.

    Lengths are in mm; the volume is float32. Points may lie outside the grid. The grid's axes must
    be at right angles. Time grows with the cube of `cap`.
    """
    if not 0 < cap < np.inf:
        raise InputError(f"The distance cap is {cap}; give a positive length in mm.")
    size = grid.voxel_size
    axes = grid.affine[:3, :3] / size
    if not np.allclose(axes.T @ axes, np.eye(3), atol=1e-5):
        raise InputError("Distances need a grid whose axes are at right angles; resample it first.")
    places = np.ascontiguousarray(grid.indices(checked_points(points)).T)
    distance = np.empty(grid.shape, dtype=np.float32)

    def fill(slab: tuple[int, int]) -> None:
        _fill(distance[slab[0] : slab[1]], slab[0], places, size, float(cap))

    list(thread_map(fill, slabs(grid.shape[0])))
    return distance


def near(grid: Grid, points: Floats, radius: float) -> Bools:
    """The voxels whose centre is at most `radius` mm from one of (n, 3) points."""
    return nearest_distance(grid, points, cap=radius * 1.01) <= np.float32(radius)


@njit(cache=True, nogil=True)
def _in_cache_order(places: Floats, low: Floats, high: Floats) -> Ints:
    """Indices of the (3, n) places inside a box, sorted so that neighbours touch the same tiles."""
    width = int(high[1] - low[1]) + 1
    cells = np.zeros(places.shape[1], np.int64)
    starts = np.zeros((int(high[0] - low[0]) + 1) * width + 2, np.int64)
    for point in range(len(cells)):
        x, y, z = places[0, point], places[1, point], places[2, point]
        if low[0] < x < high[0] and low[1] < y < high[1] and low[2] < z < high[2]:
            cells[point] = 1 + int(x - low[0]) * width + int(y - low[1])
            starts[cells[point] + 1] += 1
    for cell in range(1, len(starts)):
        starts[cell] += starts[cell - 1]
    order = np.empty(starts[-1], np.int64)
    for point in range(len(cells)):
        if cells[point]:
            order[starts[cells[point]]] = point
            starts[cells[point]] += 1
    return order


@njit(cache=True, nogil=True)
def _fill(distance: Floats, first: int, places: Floats, size: Floats, cap: float) -> None:
    """Fill a slab that starts at plane `first`. Places are (3, n) voxel indices."""
    nx, ny, nz = distance.shape
    tiles_y, tiles_z = -(-ny // SIDE), -(-nz // SIDE)
    # Laid out as (tiles_y, tiles_z, nx, SIDE, SIDE), with each tile in one cache line.
    squared = np.full((tiles_y * tiles_z * nx + 1) * LANES, cap * cap * 1.01, np.float32)
    squared = squared[-np.int64(squared.ctypes.data // 4) % LANES :]
    reach, low, high = np.empty(3), np.empty(3), np.empty(3)
    for axis in range(3):
        start = first if axis == 0 else 0
        reach[axis] = cap / size[axis]
        low[axis] = start - reach[axis]
        high[axis] = start + distance.shape[axis] - 1 + reach[axis]
    along_x = np.empty(nx, np.float32)
    size_y, size_z = np.float32(size[1]), np.float32(size[2])

    for point in _in_cache_order(places, low, high):
        x, y, z = places[0, point], places[1, point], places[2, point]
        i0, i1 = max(int(x - reach[0] + 1), first), min(int(x + reach[0]) + 1, first + nx)
        j0, j1 = max(int(y - reach[1] + 1), 0), min(int(y + reach[1]), ny - 1)
        k0, k1 = max(int(z - reach[2] + 1), 0), min(int(z + reach[2]), nz - 1)
        for i in range(i1 - i0):
            along_x[i] = ((i0 + i - x) * size[0]) ** 2
        for tile_y in range(j0 // SIDE, j1 // SIDE + 1):
            to_y = np.float32((tile_y * SIDE - y) * size[1])
            for tile_z in range(k0 // SIDE, k1 // SIDE + 1):
                to_z = np.float32((tile_z * SIDE - z) * size[2])
                start = ((tile_y * tiles_z + tile_z) * nx + i0 - first) * LANES
                for i in range(i1 - i0):
                    lower_tile(squared, start + i * LANES, along_x[i], to_y, size_y, to_z, size_z)

    for i in range(nx):
        for j in range(ny):
            row = squared[(j // SIDE * tiles_z * nx + i) * LANES + j % SIDE * SIDE :]
            for k in range(nz):
                distance[i, j, k] = row[np.uint64(k // SIDE * nx * LANES + k % SIDE)]
            for k in range(nz):
                distance[i, j, k] = min(np.sqrt(distance[i, j, k]), np.float32(cap))
