"""Resampling an amount per vertex, such as area or volume, so that its sum is kept."""

from __future__ import annotations

import math

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.mesh.basics import face_areas, unit
from morpho.mesh.resample import locate

_PIECES_PER_POINT = 14  # that fall near each target point; fewer would add speckle


def spread_amounts(
    amounts: Floats, source: Floats, faces: Ints, target: Floats, target_faces: Ints
) -> Floats:
    """(n_target,) shares of the (n_source,) amounts, between two meshes of the sphere.

    Each vertex's amount is spread over its triangles, these are cut into small pieces, and each
    piece goes to the corners of the target triangle that it falls in. The sum over any region is
    kept, up to a blur of about one edge. A target that mostly gets NaN is NaN.
    """
    source, valid = unit(source), np.isfinite(amounts)
    areas = face_areas(source, faces) + 1e-30
    around = np.bincount(faces.ravel(), areas.repeat(3), len(source))
    shares = areas[:, None] / around[faces]  # of each corner's amount
    loads = shares * np.where(valid, amounts, 0)[faces], areas[:, None] * (valid[faces] - 0.5)
    cuts = math.ceil(math.sqrt(_PIECES_PER_POINT * len(target) / len(faces)))
    centres, triangles = _piece_centres(cuts), source[faces]
    total, known = np.zeros((2, len(target)))
    for some in np.array_split(centres, max(len(centres) * len(faces) // 2**19, 1)):
        corners, weights = locate(target, target_faces, (some @ triangles).reshape(-1, 3))
        for sums, load in zip((total, known), loads, strict=True):
            pieces = (load @ some.T).reshape(-1, 1) * (3 / len(centres))
            sums += np.bincount(corners.ravel(), (weights * pieces).ravel(), len(target))
    return np.where(known >= 0, total, np.nan)


def _piece_centres(cuts: int) -> Floats:
    """(cuts², 3) barycentric centres of the equal triangles that a triangle is cut into."""
    pairs = [
        (i + offset, j + offset)
        for offset, count in ((1 / 3, cuts), (2 / 3, cuts - 1))
        for i in range(count)
        for j in range(count - i)
    ]
    first_two = np.array(pairs) / cuts
    return np.c_[first_two, 1 - first_two.sum(axis=1)]
