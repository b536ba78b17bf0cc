"""The subdivided icosahedron on which surface measures are evaluated."""

from __future__ import annotations

from functools import cache

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.mesh.basics import edges, unit


@cache
def icosphere(level: int = 6) -> tuple[Floats, Ints]:
    """Read-only unit points and outward faces: 10 · 4**level + 2 points, 40,962 at level 6.

    Each level begins with the points of the level below. The mesh has a vertex at each pole and
    is its own mirror image in y. Stored maps rely on this order, so it must never change.
    """
    points, faces = _icosahedron() if level == 0 else _subdivide(*icosphere(level - 1))
    points.flags.writeable = faces.flags.writeable = False
    return points, faces


def _icosahedron() -> tuple[Floats, Ints]:
    azimuth = np.pi / 5 * np.r_[0:10:2, 1:10:2]
    height = np.repeat([0.5, -0.5], 5)
    belt = np.column_stack([np.cos(azimuth), np.sin(azimuth), height])
    faces = []
    for here in range(5):
        upper, lower = 1 + here, 6 + here
        next_upper, next_lower = 1 + (here + 1) % 5, 6 + (here + 1) % 5
        faces += [
            (0, upper, next_upper),
            (upper, lower, next_upper),
            (next_upper, lower, next_lower),
            (11, next_lower, lower),
        ]
    return unit(np.vstack([[0, 0, 1], belt, [0, 0, -1]])), np.array(faces, dtype=np.int32)


def _subdivide(points: Floats, faces: Ints) -> tuple[Floats, Ints]:
    pairs, count = edges(faces), len(points)
    start, end = faces.astype(np.int64), faces[:, [1, 2, 0]].astype(np.int64)
    codes = np.minimum(start, end) * count + np.maximum(start, end)
    ab, bc, ca = (count + np.searchsorted(pairs[:, 0] * count + pairs[:, 1], codes)).T
    a, b, c = faces.T
    finer = np.array([(a, ab, ca), (ab, b, bc), (ca, bc, c), (ab, bc, ca)], dtype=np.int32)
    middles = unit(points[pairs].sum(axis=1))
    return np.vstack([points, middles]), finer.transpose(2, 0, 1).reshape(-1, 3)
