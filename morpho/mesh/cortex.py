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


def continued(values: Floats, cortex: Bools, faces: Ints) -> Floats:
    """(n, c) values, with those outside the cortex carried in from its edge.

    They are filled ring by ring, each with the mean of its neighbours that have a value already.
    """
    outside = np.flatnonzero(~cortex)
    links = adjacency(faces[~cortex[faces].all(axis=1)], len(cortex))[outside]
    used = np.unique(np.r_[outside, links.indices])
    links, own = links[:, used], np.searchsorted(used, outside)
    # The last column says which vertices have a value, and so counts such neighbours.
    known = np.where(cortex[used, None], np.c_[values[used], np.ones(len(used))], 0)
    while len(own):
        sums = links @ known
        if not (reached := sums[:, -1] > 0).any():
            break
        known[own[reached]] = sums[reached] / sums[reached, -1:]
        links, own = links[~reached], own[~reached]
    filled, reached = values.copy(), known[:, -1] > 0
    filled[used[reached]] = known[reached, :-1]
    return filled
