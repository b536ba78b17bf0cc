"""Single numbers for how folded a surface is."""

from __future__ import annotations

import numpy as np
from numba import njit
from scipy.spatial import ConvexHull, QhullError

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import InputError
from morpho.mesh.basics import face_areas

_FINEST = 128  # boxes along the surface's length
_OCTAVES = 5


def gyrification_index(vertices: Floats, faces: Ints) -> float:
    """The area of the surface over that of its convex hull: 1 for a convex surface."""
    vertices = np.asarray(vertices, dtype=np.float64)
    used = np.bincount(faces.ravel(), minlength=len(vertices)) > 0
    try:
        hull = ConvexHull(vertices[used])
    except QhullError:
        raise InputError(
            "The surface is flat, so it has no convex hull and no gyrification index. "
            "Give a closed surface, such as the pial one."
        ) from None
    return float(face_areas(vertices, faces).sum() / hull.area)


def fractal_dimension(vertices: Floats, faces: Ints) -> float:
    """Box-counting dimension of the surface: 2 if it is smooth, towards 3 as it fills space.

    It is the slope of the log number of boxes that any triangle meets, over sizes from 1/8 to
    1/128 of the surface's length (about 21 to 1.3 mm for a hemisphere). The grid lies along the
    principal axes, so position, orientation and size do not matter.
    """
    corners = np.asarray(vertices, dtype=np.float64)[faces]
    areas = face_areas(np.asarray(vertices, dtype=np.float64), faces)
    if not areas.sum() > 0:
        raise InputError("The surface has no area, so no fractal dimension. Check its vertices.")
    corners -= areas @ corners.mean(axis=1) / areas.sum()
    # The exact second moments of the triangles, whatever their size.
    nodes = np.concatenate([corners, corners.sum(axis=1, keepdims=True)], axis=1).reshape(-1, 3)
    axes = np.linalg.eigh((nodes * np.repeat(areas, 4)[:, None]).T @ nodes)[1]
    flat = axes.T @ corners.reshape(-1, 3).T
    low, high = flat.min(axis=1, keepdims=True), flat.max(axis=1, keepdims=True)
    # The small shift keeps a flat sheet from lying exactly between two layers of boxes.
    flat = ((flat - (low + high) / 2) / (high - low).max() * (1 - 1e-6) + 0.5 + 1e-7) * _FINEST
    met = _boxes_met(np.ascontiguousarray(flat.T).reshape(-1, 3, 3), _FINEST)
    counts = []
    for _ in range(_OCTAVES):
        counts.append(np.count_nonzero(met))
        met = met[::2] | met[1::2]
        met = met[:, ::2] | met[:, 1::2]
        met = met[:, :, ::2] | met[:, :, 1::2]
    return float(-np.polyfit(np.arange(_OCTAVES), np.log2(counts), 1)[0])


@njit(cache=True, nogil=True)
def _boxes_met(corners: Floats, size: int) -> Bools:
    """Mark the unit boxes that meet a triangle: those that no axis separates from it."""
    met = np.zeros((size, size, size), np.bool_)
    first, last = np.empty(3, np.int64), np.empty(3, np.int64)
    axes, lows, highs = np.zeros((10, 3)), np.empty(10), np.empty(10)
    for t in corners:
        for d in range(3):
            first[d] = int(min(t[0, d], t[1, d], t[2, d]))
            last[d] = int(max(t[0, d], t[1, d], t[2, d]))
            e, f = (d + 1) % 3, (d + 2) % 3
            for side in range(3):  # each side crossed with each direction of the grid
                axes[3 * d + side, e] = t[side, f] - t[side - 1, f]
                axes[3 * d + side, f] = t[side - 1, e] - t[side, e]
            axes[9, d] = (t[1, e] - t[0, e]) * (t[2, f] - t[0, f])
            axes[9, d] -= (t[1, f] - t[0, f]) * (t[2, e] - t[0, e])
        for a in range(10):
            x, y, z = axes[a, 0], axes[a, 1], axes[a, 2]
            p = x * t[0, 0] + y * t[0, 1] + z * t[0, 2]
            q = x * t[1, 0] + y * t[1, 1] + z * t[1, 2]
            r = x * t[2, 0] + y * t[2, 1] + z * t[2, 2]
            reach = (abs(x) + abs(y) + abs(z)) / 2
            lows[a], highs[a] = min(p, q, r) - reach, max(p, q, r) + reach
        for i in range(first[0], last[0] + 1):
            for j in range(first[1], last[1] + 1):
                for k in range(first[2], last[2] + 1):
                    a = 9
                    while a >= 0 and not met[i, j, k]:
                        at = axes[a, 0] * (i + 0.5) + axes[a, 1] * (j + 0.5)
                        if not lows[a] <= at + axes[a, 2] * (k + 0.5) <= highs[a]:
                            break
                        a -= 1
                    if a < 0:
                        met[i, j, k] = True
    return met
