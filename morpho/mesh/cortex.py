"""Tell cortex from the medial wall when the pipeline gives no mask."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from morpho.arrays import Bools, Floats, Ints
from morpho.mesh.basics import adjacency


def cortex_from_gap(white: Floats, pial: Floats, faces: Ints, gap: float = 0.5) -> Bools:
    """(n,) mask of all but the largest patch where paired vertices are under `gap` mm apart."""
    offsets = np.asarray(pial) - np.asarray(white)
    return without_largest_patch(np.einsum("ij,ij->i", offsets, offsets) < gap**2, faces)


def without_largest_patch(marked: Bools, faces: Ints) -> Bools:
    """(n,) mask of all but the largest connected patch of the marked vertices."""
    cortex = np.ones(len(marked), dtype=bool)
    members = np.flatnonzero(marked)
    if len(members):
        near = marked[faces[:, 0]] | marked[faces[:, 1]]  # any edge has one of these ends
        links = adjacency(faces[near], len(marked))[members][:, members]
        patches = connected_components(links, directed=False)[1]
        cortex[members[patches == np.bincount(patches).argmax()]] = False
    return cortex
