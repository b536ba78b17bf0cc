"""What is no cortex in one scan, such as its medial wall or a lesion, and how it is kept out.

The scan has no value there. Before its series is smoothed, its pial surface is also *lifted* across
such a place, to the thickness around it. A scan stores that lift, which is fitted on its own mesh.
For scans of the first release it is estimated from their series.
"""

from __future__ import annotations

from functools import cache, lru_cache

import numpy as np
from scipy import sparse

from morpho.arrays import Bools, Floats, Ints
from morpho.harmonics.basis import degree_of
from morpho.mesh.basics import adjacency
from morpho.mesh.icosphere import icosphere
from morpho.schema.scans import STANDARD_LEVEL, StoredScan

# Beside the mask's edge a series cannot tell a thin cortex from a wall that lies a little nearer:
# on a real cortex, moving the edge by 2 mm changes the thickness there by up to 0.9 mm.
_RIM = 2  # rings of the standard icosphere: 0.04 radians, or about 3 mm
_RESOLVES_RIM = 78  # the degree from which a stored series has detail that fine


def standard_points(points: Floats) -> Ints:
    """For (n, 3) points of the sphere, the nearest of those on which masks of cortex lie."""
    standard = icosphere(STANDARD_LEVEL)[0]
    if len(points) <= len(standard) and np.array_equal(points, standard[: len(points)]):
        return np.arange(len(points))
    from morpho.mesh.resample import nearest_vertex

    return nearest_vertex(standard, points)


def eroded(cortex: Bools, level: int, rings: int = 1) -> Bools:
    """A mask on an icosphere, less the points within some rings of its edge."""
    for _ in range(rings):
        cortex = cortex & (_neighbours(level) @ (~cortex).astype(np.float32) == 0)
    return cortex


def without_rim(cortex: Bools, scan: StoredScan) -> Bools:
    """The part of a scan's cortex in which its series' thickness can be trusted."""
    return eroded(cortex, STANDARD_LEVEL, _RIM if scan.entry.degree >= _RESOLVES_RIM else 0)


def lift_of(scan: StoredScan, part: str) -> Floats:
    """(K, 3) coefficients that are added to the pial surface's, in the scan's own space."""
    if (stored := scan.lift(part)) is not None:
        return stored
    gap = scan.coefficients(part, "pial") - scan.coefficients(part, "white")
    return estimated_lift(gap, scan.cortex(part))


def estimated_lift(gap: Floats, cortex: Bools, only: Bools | None = None) -> Floats:
    """The same from the (K, 3) series of pial less white; with `only`, inside that mask alone."""
    if (cortex if only is None else cortex | ~only).all():
        return np.zeros_like(gap)
    from morpho.harmonics.filling import filled

    at = _grid(degree_of(len(gap)))
    return filled(gap, cortex[at], None if only is None else only[at]) - gap


@lru_cache(4)
def _grid(degree: int) -> Ints:
    from morpho.harmonics.filling import grid_points

    return standard_points(grid_points(degree))


@cache
def _neighbours(level: int) -> sparse.csr_array:
    points, faces = icosphere(level)
    return sparse.csr_array(adjacency(faces, len(points)), dtype=np.float32)
