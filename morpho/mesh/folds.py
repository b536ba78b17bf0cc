"""Find and undo folds in a mesh of the sphere."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import InputError
from morpho.mesh.basics import adjacency, signed_volumes, unit

_MOST_RINGS = 60


def flipped(sphere: Floats, faces: Ints) -> Bools:
    """(n_faces,) the triangles that are flat, or wound against the sphere as a whole."""
    volumes = signed_volumes(sphere, faces)
    return volumes * np.sign(volumes.sum()) <= 0


def unfold(sphere: Floats, faces: Ints) -> Floats:
    """Unit points without a flipped triangle. Only the vertices near a fold move.

    Each of them goes to the mean of its neighbours, in a patch that grows until the fold is gone.
    """
    sphere = unit(sphere)
    folds = flipped(sphere, faces)
    if not folds.any():
        return sphere
    count = np.count_nonzero(folds)
    links = adjacency(faces, len(sphere))
    laplacian = sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)
    free = np.zeros(len(sphere), dtype=bool)
    for rings in range(_MOST_RINGS):
        patch = np.zeros(len(sphere), dtype=bool)
        patch[faces[folds]] = True
        for _ in range(rings):
            patch |= links @ patch > 0
        free |= patch
        if free.mean() > 0.5:
            break
        rows = laplacian[free]
        sphere[free] = unit(spsolve(rows[:, free].tocsc(), -rows[:, ~free] @ sphere[~free]))
        folds = flipped(sphere, faces)
        if not folds.any():
            return sphere
    raise InputError(
        f"The sphere has {count:,} flipped triangles of {len(faces):,}, too tangled to unfold. "
        "Check that it belongs to this mesh, or make a new one with Surface.parameterize()."
    )
