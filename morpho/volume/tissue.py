"""Gray matter as an amount at each point of a surface, laid into voxels without gain or loss."""

from __future__ import annotations

import numpy as np
from numba import njit

from morpho.arrays import Floats, Ints
from morpho.errors import InputError
from morpho.volume.grid import Grid, checked_points

_LAYERS = 3  # places along a point's depth that share its tissue: about 1 mm apart


def local_volumes(white: Floats, pial: Floats, faces: Ints) -> Floats:
    """(n,) mm³ between paired surfaces at each vertex. They sum to the volume between the two.

    A vertex has a third of each adjoining prism. Where the surfaces cross, its volume is negative.
    """
    white, pial = checked_points(white), checked_points(pial)
    volumes = _prisms(white, pial, _checked_faces(faces, min(len(white), len(pial))))
    return -volumes if volumes.sum() < 0 else volumes


def local_areas(points: Floats, faces: Ints) -> Floats:
    """(n,) mm² at each vertex: `mesh.basics.vertex_areas`, compiled for use at every scale."""
    points = checked_points(points)
    return _areas(points, _checked_faces(faces, len(points)))


def deposit(grid: Grid, middle: Floats, links: Floats, amounts: Floats) -> Floats:
    """Tissue per unit of volume, as float32. Its integral is the sum of the amounts.

    Parameters
    ----------
    middle, links : (n, 3) arrays
        Each amount is spread along its link, which is centred on its middle point. In mm.
    amounts : (n,) array
        In mm³. What falls beyond the grid goes to the nearest voxel of its edge.
    """
    middle, links = checked_points(middle), checked_points(links)
    amounts = np.asarray(amounts, dtype=np.float64)
    if not middle.shape == links.shape == (*amounts.shape, 3):
        raise InputError(
            f"There are {len(middle)} points, {len(links)} links and amounts shaped "
            f"{amounts.shape}; give one link and one amount for each point."
        )
    volume = np.zeros(grid.shape, np.float32)
    _deposit(volume, np.linalg.inv(grid.affine), middle, links, amounts / grid.voxel_volume)
    return volume


def _checked_faces(faces: Ints, count: int) -> Ints:
    if faces.ndim != 2 or faces.shape[1] != 3 or not 0 <= faces.min() <= faces.max() < count:
        raise InputError(f"The triangles do not belong to a mesh of {count:,} vertices.")
    return faces


@njit(cache=True, nogil=True, inline="always")
def _face_vector(points: Floats, a: int, b: int, c: int) -> tuple[float, float, float]:
    """A triangle's normal, whose length is twice its area."""
    x, y, z = points[a, 0], points[a, 1], points[a, 2]
    ux, uy, uz = points[b, 0] - x, points[b, 1] - y, points[b, 2] - z
    vx, vy, vz = points[c, 0] - x, points[c, 1] - y, points[c, 2] - z
    return uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx


@njit(cache=True, nogil=True)
def _areas(points: Floats, faces: Ints) -> Floats:
    areas = np.zeros(len(points))
    for face in range(len(faces)):
        x, y, z = _face_vector(points, faces[face, 0], faces[face, 1], faces[face, 2])
        third = np.sqrt(x * x + y * y + z * z) / 6
        for corner in range(3):
            areas[faces[face, corner]] += third
    return areas


@njit(cache=True, nogil=True)
def _prisms(white: Floats, pial: Floats, faces: Ints) -> Floats:
    """A prism's cross-section is quadratic in depth, so Simpson's rule gives its volume exactly."""
    volumes, middle = np.zeros(len(white)), (white + pial) / 2
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        inner, outer = _face_vector(white, a, b, c), _face_vector(pial, a, b, c)
        between, volume = _face_vector(middle, a, b, c), 0.0
        for axis in range(3):
            link = pial[a, axis] + pial[b, axis] + pial[c, axis]
            link -= white[a, axis] + white[b, axis] + white[c, axis]
            volume += (inner[axis] + 4 * between[axis] + outer[axis]) / 12 * link / 3
        for corner in range(3):
            volumes[faces[face, corner]] += volume / 3
    return volumes


@njit(cache=True, nogil=True, inline="always")
def _cell(place: float, length: int) -> tuple[int, int, float]:
    """The voxels on either side of a place, and the upper one's share."""
    place = min(max(place, 0.0), length - 1.0)
    below = int(place)
    return below, min(below + 1, length - 1), place - below


@njit(cache=True, nogil=True)
def _deposit(volume: Floats, inverse: Floats, middle: Floats, links: Floats, dense: Floats) -> None:
    centre, step = np.empty(3), np.empty(3)
    for point in range(len(dense)):
        for axis in range(3):
            centre[axis], step[axis] = inverse[axis, 3], 0.0
            for other in range(3):
                centre[axis] += inverse[axis, other] * middle[point, other]
                step[axis] += inverse[axis, other] * links[point, other]
        for layer in range(_LAYERS):
            depth = (layer + 0.5) / _LAYERS - 0.5
            i0, i1, x = _cell(centre[0] + depth * step[0], volume.shape[0])
            j0, j1, y = _cell(centre[1] + depth * step[1], volume.shape[1])
            k0, k1, z = _cell(centre[2] + depth * step[2], volume.shape[2])
            for i, along_x in ((i0, 1 - x), (i1, x)):
                for j, along_y in ((j0, 1 - y), (j1, y)):
                    share = dense[point] / _LAYERS * along_x * along_y
                    volume[i, j, k0] += share * (1 - z)
                    volume[i, j, k1] += share * z
