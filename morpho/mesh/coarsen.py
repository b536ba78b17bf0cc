"""Collapse a genus-0 mesh, level by level, to a tetrahedron."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numba import njit

from morpho.arrays import Bools, Floats, Ints
from morpho.mesh.basics import face_areas


@dataclass(frozen=True)
class Level:
    """One mesh of the hierarchy, over a part of the original vertices."""

    members: Ints  # (n,) indices in the original mesh
    faces: Ints  # (n_faces, 3) indices into members
    areas: Floats  # (n_faces,) the original area that each triangle stands for
    merged_into: Ints  # (n,) the neighbour that takes a vertex's place one level down, or -1


def hierarchy(vertices: Floats, faces: Ints, areas: Floats) -> list[Level]:
    """Levels from the mesh itself to four vertices. Neighbours never leave at the same level."""
    levels = []
    members, faces = np.arange(len(vertices)), faces.astype(np.int64)
    while len(members) > 4:
        points = vertices[members]
        merged_into, patches = _collapses(points, faces)
        levels.append(Level(members, faces, areas, merged_into))

        stays = merged_into < 0
        faces, alive = _merged(faces, merged_into)
        # The triangles that remain round a removed vertex share all the area that was there.
        totals, patches = np.bincount(patches, areas), patches[alive]
        sizes = face_areas(points, faces)
        sizes += 0.05 * totals[patches]
        areas = totals[patches] * sizes / np.bincount(patches, sizes)[patches]
        members, faces = members[stays], (np.cumsum(stays) - 1)[faces]
    return [*levels, Level(members, faces, areas, np.full(4, -1))]


def coarsened(vertices: Floats, faces: Ints) -> tuple[Floats, Ints]:
    """A mesh of the same topology without its shortest edges: about a fifth fewer vertices."""
    merged_into = _collapses(vertices, faces.astype(np.int64))[0]
    stays = merged_into < 0
    return vertices[stays], (np.cumsum(stays) - 1)[_merged(faces, merged_into)[0]]


def _collapses(points: Floats, faces: Ints) -> tuple[Ints, Ints]:
    starts, corners = vertex_corners(faces, len(points))
    lengths = np.linalg.norm(points[faces] - points[faces[:, [1, 2, 0]]], axis=2).ravel()
    # Short edges and sparsely connected vertices go first, which keeps the levels even.
    order = np.argsort(lengths * (2 + np.diff(starts)[faces.ravel()]), kind="stable")
    return _choose_collapses(faces, starts, corners, order)


def _merged(faces: Ints, merged_into: Ints) -> tuple[Ints, Bools]:
    """The triangles that outlast the collapses, and which of the old ones they are."""
    faces = np.where(merged_into < 0, np.arange(len(merged_into)), merged_into)[faces]
    alive = (faces != faces[:, [1, 2, 0]]).all(axis=1)
    return faces[alive], alive


def vertex_corners(faces: Ints, n_vertices: int) -> tuple[Ints, Ints]:
    """The corners (indices in ``faces.ravel()``) at vertex v are corners[starts[v]:starts[v+1]]."""
    counts = np.bincount(faces.ravel(), minlength=n_vertices)
    return np.r_[0, np.cumsum(counts)], np.argsort(faces.ravel(), kind="stable")


@njit(cache=True, nogil=True)
def _choose_collapses(faces: Ints, starts: Ints, corners: Ints, order: Ints) -> tuple[Ints, Ints]:
    """Edges to collapse, and for each face a label shared by all faces round a removed vertex."""
    count = len(starts) - 1
    merged_into, seen = np.full(count, -1), np.full(count, -1)
    locked, patches = np.zeros(count, np.bool_), np.arange(len(faces))
    left = count
    for rank, side in enumerate(order):
        if left == 4 or (left < count and 2 * rank > len(order)):
            break
        leaving, staying = faces[side // 3, side % 3], faces[side // 3, (side + 1) % 3]
        if locked[leaving] or locked[staying]:
            continue
        ring = corners[starts[leaving] : starts[leaving + 1]]
        for corner in ring:
            seen[faces[corner // 3, (corner + 1) % 3]] = rank
        shared = 0
        for corner in corners[starts[staying] : starts[staying + 1]]:
            shared += seen[faces[corner // 3, (corner + 1) % 3]] == rank
        if shared != 2:  # a third common neighbour: the collapse would pinch the surface
            continue
        merged_into[leaving], locked[leaving] = staying, True
        left -= 1
        for corner in ring:
            locked[faces[corner // 3, (corner + 1) % 3]] = True
            patches[corner // 3] = side // 3
    return merged_into, patches
