"""The medial wall of a hemisphere whose pipeline does not mark it, taken from fsaverage's."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.spatial import KDTree

from morpho.arrays import Bools, Floats, Ints
from morpho.io.affines import MNI305_TO_MNI152
from morpho.io.fsaverage import read_fsaverage5
from morpho.mesh.basics import adjacency, unit
from morpho.mesh.cortex import cortex_from_gap, without_largest_patch

# A real wall has 4 to 9 % of a hemisphere's vertices. Surfaces that touch this widely mark it.
_MARKED_SHARE = 0.03


def cortex_in_mni152(white: Floats, pial: Floats, faces: Ints, part: str) -> Bools:
    """(n,) cortex flags for stereotaxic surfaces, from the nearest point of fsaverage's."""
    own = cortex_from_gap(white, pial, faces)
    return own if _marked(own) else own & cortex_by_place((white + pial) / 2, faces, part)


def cortex_by_place(middle: Floats, faces: Ints, part: str) -> Bools:
    """(n,) cortex flags for one surface in MNI152."""
    wall, by_place, _ = _fsaverage(part)
    return without_largest_patch(wall[by_place.query(middle)[1]], faces)


def cortex_on_fsaverage(
    white: Floats, pial: Floats, faces: Ints, sphere: Floats, part: str
) -> Bools:
    """(n,) cortex flags for surfaces whose sphere is registered to fsaverage's."""
    own = cortex_from_gap(white, pial, faces)
    if _marked(own) or not np.linalg.norm(sphere, axis=1).all():
        return own
    wall, _, by_direction = _fsaverage(part)
    return own & ~wall[by_direction.query(unit(sphere))[1]]


def _marked(cortex: Bools) -> bool:
    return bool(1 - cortex.mean() >= _MARKED_SHARE)


@cache
def _fsaverage(part: str) -> tuple[Bools, KDTree, KDTree]:
    """fsaverage5's wall, and searches among its middle surface's and its sphere's points."""
    (white, faces), (pial, _) = (read_fsaverage5(name, part) for name in ("white", "pial"))
    wall, neighbours = ~cortex_from_gap(white, pial, faces, gap=1.0), adjacency(faces, len(white))
    for _ring in range(2):  # averaging has blurred its edge; this gives it about its usual size
        wall |= neighbours @ wall > 0
    middle = (white + pial) / 2 @ MNI305_TO_MNI152[:3, :3].T + MNI305_TO_MNI152[:3, 3]
    return wall, KDTree(middle), KDTree(unit(read_fsaverage5("sphere", part)[0]))
