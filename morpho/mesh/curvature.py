"""Normals and curvature of a mesh, from each vertex's neighbours."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from morpho.arrays import Floats, Ints
from morpho.errors import InputError
from morpho.mesh.basics import adjacency, edges, face_vectors
from morpho.mesh.topology import outward_faces


class Curvature(NamedTuple):
    """Curvature at each vertex: positive where the surface is convex, NaN where it is undefined.

    Attributes
    ----------
    mean : (n,), 1/mm. A sphere of radius r has +1/r; FreeSurfer's ``curv`` has the other sign.
    gaussian : (n,), 1/mm²
    principal : (n, 2), 1/mm, the larger first
    """

    mean: Floats
    gaussian: Floats
    principal: Floats


def vertex_normals(vertices: Floats, faces: Ints, method: str = "angle") -> Floats:
    """(n, 3) unit normals; NaN at a vertex without a triangle that has area.

    They point out of a closed mesh, and follow the winding of an open one. "angle" averages the
    triangles' normals by their angles at the vertex; "pca" takes the direction in which the
    vertex and its neighbours spread least.
    """
    if method not in ("angle", "pca"):
        raise InputError(f"The method for normals is {method!r}. Give 'angle' or 'pca'.")
    vertices, count = np.asarray(vertices, dtype=np.float64), len(vertices)
    if 2 * len(edges(faces)) == faces.size:
        faces = outward_faces(vertices, faces)
    vectors, corners = face_vectors(vertices, faces), vertices[faces]
    areas = np.linalg.norm(vectors, axis=1, keepdims=True)
    dots = ((corners[:, [1, 2, 0]] - corners) * (corners[:, [2, 0, 1]] - corners)).sum(axis=2)
    # The normal of a triangle with no area to speak of is rounding error.
    sound = areas > 1e-12 * dots.sum(axis=1, keepdims=True)
    weights = np.arctan2(2 * areas, dots) / np.where(sound, areas, np.inf)
    index = (faces.ravel(), np.arange(faces.size) // 3)
    normals = sparse.csr_array((weights.ravel(), index), shape=(count, len(faces))) @ vectors
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    normals /= np.where(lengths > 0, lengths, np.nan)
    if method == "angle":
        return normals
    centre, other = adjacency(faces, count).nonzero()
    offsets = vertices[other] - vertices[centre]
    moments = _sums_of_products(centre, np.column_stack([offsets, np.ones(len(offsets))]), count)
    sums, sizes = moments[:, :3, 3], moments[:, 3:, 3:] + 1
    scatter = moments[:, :3, :3] - sums[:, :, None] * sums[:, None] / sizes
    least = np.linalg.eigh(scatter)[1][:, :, 0]
    agreement = (least * normals).sum(axis=1, keepdims=True)
    return least * np.where(agreement == 0, 1, np.sign(agreement))


def curvature(vertices: Floats, faces: Ints, rings: int = 2, normals: str = "angle") -> Curvature:
    """Fit a quadratic height over each tangent plane to the vertices within `rings` edges."""
    if isinstance(rings, bool) or not isinstance(rings, int | np.integer) or rings < 1:
        raise InputError(f"rings is {rings!r}. Give a whole number of edges, 1 or more.")
    vertices, count = np.asarray(vertices, dtype=np.float64), len(vertices)
    up = vertex_normals(vertices, faces, normals)
    defined = np.isfinite(up[:, 0])
    up[~defined] = 0, 0, 1
    east = np.cross(up, np.eye(3)[np.abs(up).argmin(axis=1)])
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    frames = np.stack([east, np.cross(up, east), up], axis=1)

    step = adjacency(faces, count) + sparse.eye_array(count, format="csr")
    fitted = np.full((count, 5), np.nan)
    pending = np.flatnonzero(defined)
    for reach in range(rings, rings + 3):  # a vertex with too few neighbours looks further
        for part in np.array_split(pending, len(pending) * reach**2 // 50_000 + 1):
            near = step[part]
            for _ in range(reach - 1):
                near = near @ step
            centre, other = near.nonzero()
            offsets = vertices[other] - vertices[part[centre]]
            local = np.einsum("ijk,ik->ij", frames[part[centre]], offsets)
            fitted[part] = _fit_heights(centre, local, len(part))
        pending = pending[np.isnan(fitted[pending, 0])]

    slope_u, slope_v, uu, uv, vv = fitted.T
    tilt = 1 + slope_u**2 + slope_v**2
    mean = 2 * slope_u * slope_v * uv - uu * (1 + slope_v**2) - vv * (1 + slope_u**2)
    mean, gaussian = mean / tilt**1.5, 4 * (uu * vv - uv**2) / tilt**2
    spread = np.sqrt(np.maximum(mean**2 - gaussian, 0))
    return Curvature(mean, gaussian, np.column_stack([mean + spread, mean - spread]))


def _fit_heights(centre: Ints, local: Floats, count: int) -> Floats:
    """(count, 5) coefficients of u, v, u², 2uv and v²; NaN where the points do not fix them."""
    sizes = np.bincount(centre, (local**2).sum(axis=1), count) / np.bincount(centre, None, count)
    sizes = np.sqrt(np.maximum(sizes, 1e-300))
    u, v, height = (local / sizes[centre, None]).T
    columns = np.column_stack([u, v, u * u, 2 * u * v, v * v, height])
    moments = _sums_of_products(centre, columns, count)
    spectrum = np.linalg.eigvalsh(moments[:, :5, :5])
    fixed = spectrum[:, 0] > 1e-6 * spectrum[:, -1]
    fitted = np.full((count, 5), np.nan)
    fitted[fixed] = np.linalg.solve(moments[fixed, :5, :5], moments[fixed, :5, 5:])[:, :, 0]
    fitted[:, 2:] /= sizes[:, None]
    return fitted


def _sums_of_products(groups: Ints, columns: Floats, count: int) -> Floats:
    """(count, c, c) sums of the rows' outer products in each group."""
    width = columns.shape[1]
    sums = np.empty((count, width, width))
    for i, j in zip(*np.triu_indices(width), strict=True):
        sums[:, i, j] = sums[:, j, i] = np.bincount(groups, columns[:, i] * columns[:, j], count)
    return sums
