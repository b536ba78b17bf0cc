"""Areas, edges and connectivity of a triangle mesh."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from morpho.arrays import Floats, Ints


def unit(points: Floats) -> Floats:
    """Each row divided by its length, in double precision."""
    points = np.asarray(points, dtype=np.float64)
    return points / np.sqrt(np.einsum("ij,ij->i", points, points))[:, None]


def face_vectors(vertices: Floats, faces: Ints) -> Floats:
    """(n_faces, 3) normals whose lengths are the triangles' areas."""
    first = vertices.take(faces[:, 0], axis=0)
    sides = [vertices.take(faces[:, corner], axis=0) - first for corner in (1, 2)]
    return 0.5 * np.cross(sides[0], sides[1])


def face_areas(vertices: Floats, faces: Ints) -> Floats:
    """(n_faces,) areas."""
    vectors = face_vectors(vertices, faces)
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def vertex_areas(vertices: Floats, faces: Ints) -> Floats:
    """(n_vertices,) areas: a third of each adjoining triangle."""
    thirds = np.repeat(face_areas(vertices, faces) / 3, 3)
    return np.bincount(faces.ravel(), thirds, minlength=len(vertices)).astype(np.float64)


def signed_volumes(vertices: Floats, faces: Ints) -> Floats:
    """(n_faces,) volumes of the tetrahedra to the origin; their sum is the enclosed volume."""
    corners = vertices.take(faces[:, 0], axis=0)
    return np.einsum("ij,ij->i", corners, face_vectors(vertices, faces)) / 3


def edges(faces: Ints) -> Ints:
    """(n_edges, 2) vertex pairs, each once, the lower index first."""
    start, end = faces.ravel().astype(np.int64), faces[:, [1, 2, 0]].ravel().astype(np.int64)
    base = int(faces.max(initial=0)) + 1
    codes = np.sort(np.minimum(start, end) * base + np.maximum(start, end))
    return np.column_stack(np.divmod(codes[np.diff(codes, prepend=-1) > 0], base))


def adjacency(faces: Ints, n_vertices: int) -> sparse.csr_array:
    """Symmetric (n_vertices, n_vertices) matrix with a 1 for each edge."""
    low, high = edges(faces).T
    index = (np.concatenate([low, high]), np.concatenate([high, low]))
    return sparse.csr_array((np.ones(2 * len(low)), index), shape=(n_vertices, n_vertices))
