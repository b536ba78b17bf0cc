"""Find and undo folds in a mesh of the sphere."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import InputError
from morpho.mesh.basics import adjacency, signed_volumes, unit
from morpho.mesh.laplacian import factorised
from morpho.mesh.topology import submesh

_RINGS = (1, 2, 3, 5, 8, 12, 18, 27)
_MARGIN = 0.2  # of its former area, that each triangle is pushed to keep


def flipped(sphere: Floats, faces: Ints) -> Bools:
    """(n_faces,) the triangles that are flat, or wound against the sphere as a whole."""
    volumes = signed_volumes(sphere, faces)
    return volumes * np.sign(volumes.sum()) <= 0


def unfold(sphere: Floats, faces: Ints) -> Floats:
    """Unit points without a flipped triangle. Only the vertices near a fold move.

    They are nudged just far enough. Where that fails, a growing patch round the fold is first
    spread out evenly.
    """
    sphere = unit(sphere)
    folds = flipped(sphere, faces)
    if not (count := np.count_nonzero(folds)):
        return sphere
    if signed_volumes(sphere, faces).sum() < 0:
        faces = faces[:, ::-1]
    links = adjacency(faces, len(sphere))
    laplacian = sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)
    for rings in _RINGS:
        patch = _grown(faces[folds], links, rings - 1)
        if patch.mean() > 0.8:
            break
        if rings > 1:
            rows = laplacian[patch]
            sphere[patch] = unit(factorised(rows[:, patch])(-rows[:, ~patch] @ sphere[~patch]))
        _nudge(sphere, faces, _grown(np.flatnonzero(patch), links, 2))
        folds = signed_volumes(sphere, faces) <= 0
        if not folds.any():
            return sphere
    raise InputError(
        f"The sphere has {count:,} flipped triangles of {len(faces):,}, too tangled to unfold. "
        "Check that it belongs to this mesh, or make a new one with Surface.parameterize()."
    )


def _nudge(sphere: Floats, faces: Ints, free: Bools) -> None:
    """Move the free points, in place, to lower the squared shortfall of their triangles' areas."""
    used, faces = submesh(faces[free[faces].any(axis=1)])
    points, free = sphere[used], free[used]
    sizes = np.abs(6 * signed_volumes(points, faces))
    sizes += 0.05 * sizes.mean()
    edge = np.sqrt(sizes.mean())

    def shortfall(shifts: Floats) -> tuple[float, Floats]:
        moved = points.copy()
        moved[free] += edge * shifts.reshape(-1, 3)
        lengths = np.linalg.norm(moved, axis=1, keepdims=True)
        moved /= lengths
        normals = np.cross(moved[faces[:, [1, 2, 0]]], moved[faces[:, [2, 0, 1]]])
        lacking = np.maximum(_MARGIN - (normals[:, 0] * moved[faces[:, 0]]).sum(axis=1) / sizes, 0)
        gradient = np.zeros_like(points)
        np.add.at(gradient, faces, normals * (-2 * edge * lacking / sizes)[:, None, None])
        gradient -= moved * (gradient * moved).sum(axis=1, keepdims=True)
        return lacking @ lacking, (gradient / lengths)[free].ravel()

    start = np.zeros(3 * np.count_nonzero(free))
    fit = minimize(shortfall, start, jac=True, method="L-BFGS-B", options={"maxiter": 300})
    sphere[used[free]] = unit(points[free] + edge * fit.x.reshape(-1, 3))


def _grown(seeds: Ints, links: sparse.csr_array, rings: int) -> Bools:
    patch = np.zeros(links.shape[0], dtype=bool)
    patch[seeds] = True
    for _ in range(rings):
        patch |= links @ patch > 0
    return patch
