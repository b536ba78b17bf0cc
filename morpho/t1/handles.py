"""Make a solid a ball in topology, by cutting or plugging each handle, whichever changes less.

A ball that grows through the solid, surest voxels first, and never changes its topology, leaves
out the weakest section of each handle: the cuts. The background, grown in the same way, leaves out
the weakest sheet across each hole: the plugs. Voxels have the 14 neighbours that marching
tetrahedra give them, so the mesh has the topology of the voxels.
"""

from __future__ import annotations

from functools import cache
from itertools import product

import numpy as np
from numba import njit
from scipy import ndimage

from morpho.arrays import Bools, Floats, Ints
from morpho.t1.volume import filled, largest_piece

_AHEAD = np.array(list(product((0, 1), repeat=3))[1:])
_NEIGHBOURS = np.concatenate([_AHEAD, -_AHEAD])
_RANKS = 64
# Mends are made in order of their cost: the sum of the field over the voxels that they change.
_COSTS = (0.5, 1.5, 4.0, 12.0, 40.0, np.inf)


def without_handles(field: Floats) -> Bools:
    """The (i, j, k) ball that is most like ``field > 0``. The field runs from -0.5 to 0.5."""
    field = np.pad(field, 2, constant_values=-0.5)
    sureness = field + 3 * ndimage.gaussian_filter(field, 1.5)
    solid = filled(largest_piece(field > 0))
    rim = np.pad(np.zeros(np.array(field.shape) - 4, bool), 2, constant_values=True)
    for most in _COSTS:
        core = np.zeros_like(solid)
        core.flat[np.where(solid, sureness, -np.inf).argmax()] = True
        cuts = solid & ~_grown(core, solid, sureness)
        solid &= ~_cheap(cuts, field, most)
        if not (cuts & solid).any():
            break
        solid |= _cheap(~solid & ~_grown(rim, ~solid, -sureness), field, most)
    return solid[2:-2, 2:-2, 2:-2]


def euler_number_of(solid: Bools) -> int:
    """The Euler number of a solid's boundary: twice its points − edges + triangles − tetrahedra."""
    solid = np.pad(solid, (0, 1))
    total = 0
    # Each simplex is a path from a voxel that steps along every axis at most once.
    paths = [(solid, np.zeros(3, int), 1)]
    while paths:
        whole, end, sign = paths.pop()
        total += sign * int(np.count_nonzero(whole))
        for step in _AHEAD[_AHEAD @ end == 0]:
            paths.append((whole & np.roll(solid, -(end + step), (0, 1, 2)), end + step, -sign))
    return 2 * total


def _cheap(mends: Bools, field: Floats, most: float) -> Bools:
    pieces = ndimage.label(mends, np.ones((3, 3, 3)))[0][mends]
    chosen = np.zeros_like(mends)
    chosen[mends] = np.bincount(pieces, np.abs(field[mends]) + 0.05)[pieces] <= most
    return chosen


def _grown(seed: Bools, within: Bools, sureness: Floats) -> Bools:
    ranks = np.clip((sureness + 2) * (_RANKS / 4), 0, _RANKS - 1).astype(np.uint8)
    steps = _NEIGHBOURS @ [seed.shape[1] * seed.shape[2], seed.shape[2], 1]
    reached = _grow(seed.flatten(), (within & ~seed).ravel(), ranks.ravel(), steps, _harmless())
    return reached.reshape(seed.shape)


@cache
def _harmless() -> Bools:
    """For each set of neighbours, as bits: whether it and the rest are one piece each."""
    gaps = _NEIGHBOURS[:, None] - _NEIGHBOURS
    touching = (gaps[:, :, None] == _NEIGHBOURS).all(axis=3).any(axis=2).astype(np.float32)
    members = (np.arange(2**14)[:, None] >> np.arange(14)) & 1 > 0
    reached = members & (members.cumsum(axis=1) == 1)
    for _ in range(13):
        reached |= members & (reached @ touching > 0)
    whole = (reached == members).all(axis=1) & members.any(axis=1)
    return whole & whole[::-1]


@njit(cache=True, nogil=True)
def _grow(reached: Bools, free: Bools, ranks: Ints, steps: Ints, harmless: Bools) -> Bools:
    """Take free voxels by rank, from queues that are linked lists. No free voxel is at the edge."""
    first, last = np.full(_RANKS, -1), np.full(_RANKS, -1)
    after, queued = np.full(len(free), -1, np.int32), np.zeros(len(free), np.bool_)

    def enqueue(voxel: int) -> None:
        rank = ranks[voxel]
        if first[rank] < 0:
            first[rank] = voxel
        else:
            after[last[rank]] = voxel
        last[rank], after[voxel], queued[voxel] = voxel, -1, True

    for voxel in np.flatnonzero(free):
        for step in steps:
            if reached[voxel + step]:
                enqueue(int(voxel))
                break
    top = _RANKS - 1
    while top >= 0:
        voxel = first[top]
        if voxel < 0:
            top -= 1
            continue
        first[top], queued[voxel] = after[voxel], False
        pattern = 0
        for bit in range(14):
            pattern |= reached[voxel + steps[bit]] << bit
        if harmless[pattern]:
            reached[voxel], free[voxel] = True, False
            for step in steps:
                if free[voxel + step] and not queued[voxel + step]:
                    enqueue(voxel + step)
                    top = max(top, int(ranks[voxel + step]))
    return reached
