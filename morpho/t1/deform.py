"""Move a mesh along its normals, while it stays smooth, even and free of crossings."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numba import njit
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from morpho.arrays import Bools, Floats, Ints
from morpho.mesh.basics import adjacency
from morpho.t1.collisions import held_back

Push = Callable[[Floats, Floats], Floats]  # from (n, 3) vertices and normals to (n,) steps in mm

_STEPS_PER_CHECK = 3  # for crossings
_LONGEST_STEP = 0.45  # of the spacing of vertices: a longer one folds triangles where they crowd
_EVENING = 0.55  # the power of its area by which a neighbour attracts a vertex


class Sheet:
    """The triangles of a closed, outward mesh, whatever the places of its vertices."""

    def __init__(self, faces: Ints) -> None:
        self.faces = faces
        self._links = adjacency(faces, int(faces.max()) + 1)
        self._mean = sparse.csr_array(self._links / self._links.sum(axis=1)[:, None])

    def averaged(self, values: Floats, times: int = 1) -> Floats:
        """(n,) or (n, c) values, each replaced by the mean of its neighbours."""
        for _ in range(times):
            values = self._mean @ values
        return values

    def frame(self, vertices: Floats) -> tuple[Floats, Floats]:
        """(n, 3) smooth unit normals, and (n,) areas."""
        vectors, areas = _area_vectors(vertices, self.faces)
        vectors = self.averaged(vectors, 3)
        return vectors / np.sqrt(_dot(vectors, vectors) + 1e-30)[:, None], areas

    def settled(
        self, vertices: Floats, push: Push, steps: int, free: Floats, tension: float = 0.0
    ) -> Floats:
        """Vertices after so many pushes, of which each takes its (n,) `free` share.

        Bumps are flattened relative to the curvature round them, which shrinks no gyrus. In
        hollows, `tension` is a share of plain smoothing, which keeps them from creasing.
        """
        clear = vertices
        for left in reversed(range(steps)):
            normals, areas = self.frame(vertices)
            weights = areas**_EVENING + 1e-6
            pull = self.averaged(vertices * weights[:, None]) / self.averaged(weights)[:, None]
            pull -= vertices
            most = _LONGEST_STEP * self.averaged(np.sqrt(areas))
            step = np.clip(push(vertices, normals), -most, most)
            hollow = self.averaged(_dot(pull, normals))
            step += self.averaged(step) - hollow + tension * np.maximum(hollow, 0)
            vertices = vertices + (pull + step[:, None] * normals) * (0.5 * free)[:, None]
            if left % _STEPS_PER_CHECK == 0:
                vertices = clear = held_back(clear, vertices, self.faces)
        return vertices

    def largest(self, chosen: Bools) -> Bools:
        """(n,) the largest connected patch of the chosen vertices."""
        members, patch = np.flatnonzero(chosen), np.zeros(len(chosen), bool)
        if len(members):
            pieces = connected_components(self._links[members][:, members], directed=False)[1]
            patch[members[pieces == np.bincount(pieces).argmax()]] = True
        return patch

    def solid_patch(self, chosen: Bools, rings: int) -> Bools:
        """(n,) the largest patch of chosen vertices, without holes or gaps of 2 × `rings`."""
        rest = self.largest(~self.largest(self.averaged(1.0 * chosen, rings) > 0))
        return self.averaged(1.0 * rest, rings) == 0


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("ij,ij->i", first, second)


@njit(cache=True, nogil=True)
def _area_vectors(vertices: Floats, faces: Ints) -> tuple[Floats, Floats]:
    vectors, areas = np.zeros_like(vertices), np.zeros(len(vertices))
    normal = np.empty(3)
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        for axis in range(3):
            j, k = (axis + 1) % 3, (axis + 2) % 3
            normal[axis] = (vertices[b, j] - vertices[a, j]) * (vertices[c, k] - vertices[a, k])
            normal[axis] -= (vertices[b, k] - vertices[a, k]) * (vertices[c, j] - vertices[a, j])
        third = np.sqrt(normal[0] ** 2 + normal[1] ** 2 + normal[2] ** 2) / 6
        for vertex in (a, b, c):
            areas[vertex] += third
            for axis in range(3):
                vectors[vertex, axis] += normal[axis]
    return vectors, areas
