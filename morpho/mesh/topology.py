"""Whether a mesh can be mapped to the sphere."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from morpho.arrays import Floats, Ints
from morpho.errors import InputError
from morpho.mesh.basics import adjacency, edges, signed_volumes


def euler_number(faces: Ints, n_vertices: int) -> int:
    """Vertices minus edges plus faces: 2 for a sphere, and 2 less for each handle."""
    return n_vertices - len(edges(faces)) + len(faces)


def pieces(faces: Ints, n_vertices: int) -> Ints:
    """(n_vertices,) number of the connected piece that each vertex is in."""
    return connected_components(adjacency(faces, n_vertices), directed=False)[1]


def submesh(faces: Ints) -> tuple[Ints, Ints]:
    """The vertices that these faces use, and the faces in terms of only those."""
    used, renumbered = np.unique(faces, return_inverse=True)
    return used, renumbered.reshape(-1, 3)


def outward_faces(vertices: Floats, faces: Ints) -> Ints:
    """The faces of a closed mesh, all reversed if they wind clockwise as seen from outside."""
    inward = signed_volumes(vertices - vertices.mean(axis=0), faces).sum() < 0
    return np.ascontiguousarray(faces[:, ::-1] if inward else faces)


def require_sphere_topology(faces: Ints, n_vertices: int, name: str = "The mesh") -> None:
    """Refuse a mesh that is not one closed, consistently wound manifold of genus 0."""
    fault = topology_fault(faces, n_vertices)
    if fault:
        raise InputError(
            f"{name} cannot be mapped to a sphere: {fault}. Its Euler number is "
            f"{euler_number(faces, n_vertices)}, and one closed surface of genus 0, with Euler "
            "number 2, is needed. Repair it (FreeSurfer's mris_fix_topology does so for cortex), "
            "or model the boundary anew with Surface.from_mask or Surface.from_points."
        )


def topology_fault(faces: Ints, n_vertices: int) -> str | None:
    """What keeps the mesh from being a topological sphere, in words, or None."""
    start, end = faces.ravel().astype(np.int64), faces[:, [1, 2, 0]].ravel().astype(np.int64)
    if count := np.count_nonzero((start == end).reshape(-1, 3).any(axis=1)):
        return f"{count:,} of its triangles name a vertex twice"
    if count := np.count_nonzero(np.bincount(start, minlength=n_vertices) == 0):
        return f"{count:,} of its vertices belong to no triangle"
    codes = np.minimum(start, end) * n_vertices + np.maximum(start, end)
    uses = np.unique(codes, return_counts=True)[1]
    if count := np.count_nonzero(uses == 1):
        return f"it is open along {count:,} edges"
    if count := np.count_nonzero(uses > 2):
        return f"more than two triangles meet at {count:,} of its edges"
    one, twin = np.argsort(codes).reshape(-1, 2).T
    if count := np.count_nonzero(start[one] == start[twin]):
        return f"neighbouring triangles wind in opposite senses at {count:,} edges"
    if (count := pieces(faces, n_vertices).max(initial=0) + 1) > 1:
        return f"it has {count:,} separate pieces"
    # Crossing an edge and turning to the next side circles the vertex that the edge starts at.
    here, across = np.r_[one, twin], np.r_[twin, one]
    turns = sparse.csr_array(
        (np.ones(len(here)), (here, across - across % 3 + (across + 1) % 3)), shape=(len(here),) * 2
    )
    if count := connected_components(turns, directed=False)[0] - n_vertices:
        return f"it is pinched to a single vertex in {count:,} place{'s' * int(count > 1)}"
    if handles := (2 - n_vertices + len(uses) - len(faces)) // 2:
        return f"it has {handles:,} handle{'s' * (handles > 1)}"
    return "it has fewer than 4 vertices" if n_vertices < 4 else None
