"""Threshold-free cluster enhancement, integrated exactly.

The threshold falls one point at a time; a *step* is a point's place in that order. Clusters merge
only at the saddles between the basins of two peaks. Those are found first, by sweeps in memory
order, so the descent itself never has to look at neighbours.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from morpho.arrays import Floats, Ints
from morpho.stats.domain import Domain
from morpho.stats.tails import toward


def tfce(heights: Floats, domain: Domain, tail: str) -> Floats:
    """(n_points,) integrals over h of extent(h)^E h², each sign apart, and all positive.

    E is 1 on a mesh and 0.5 on a lattice. Extents are in mm² or mm³.
    """
    strength = toward(heights, tail)
    points = np.flatnonzero(strength > 0)
    if strength.dtype == np.float32:
        # Sorting bits with the index packed behind them is several times faster than an argsort.
        keys = strength[points].view(np.int32).astype(np.int64) << 32 | points
        keys.sort()
        falling = keys[::-1].astype(np.uint32)
    else:
        falling = points[np.argsort(-strength[points])].astype(np.uint32)
    enhanced = np.zeros(domain.n_points)
    if len(falling):
        basins, saddles = _watershed(falling, heights > 0, domain.edges.view(np.uint32))
        saddles = saddles[np.argsort(saddles[:, 0])]
        levels = strength.take(falling).astype(np.float64)
        sizes = domain.sizes.take(falling)
        enhanced[falling] = _descend(levels, sizes, basins, saddles, domain.dimension == 3)
    return enhanced


@njit(cache=True, nogil=True)
def _watershed(falling: Ints, positive: np.ndarray, edges: Ints) -> tuple[Ints, Ints]:
    """Each step's basin, and rows of (step, basin, basin) that include every first contact."""
    steps = len(falling)
    step_of = np.full(len(positive), steps, np.int32)  # points that never pass come last
    for step in range(steps):
        step_of[falling[step]] = step
    uphill = step_of.copy()
    for index in range(len(edges)):
        a, b = edges[index, 0], edges[index, 1]
        apart = steps * (positive[a] != positive[b])  # no branch: it would often be mispredicted
        uphill[a] = min(uphill[a], step_of[b] + apart)
        uphill[b] = min(uphill[b], step_of[a] + apart)
    basins, basin_of = np.empty(steps, np.int32), np.full(len(positive), -1, np.int32)
    count = 0
    for step in range(steps):
        above = uphill[falling[step]]
        basins[step] = count if above == step else basins[above]
        basin_of[falling[step]] = basins[step]
        count += above == step

    crossings, found = np.empty(len(edges) + 1, np.uint32), 0
    for index in range(len(edges)):
        a, b = edges[index, 0], edges[index, 1]
        crossings[found] = index
        found += (basin_of[a] != basin_of[b]) & (positive[a] == positive[b])
    # Only a pair's first contact matters. A small cache drops most others; the rest do no harm.
    saddles, kept = np.empty((found, 3), np.int32), 0
    recent = np.full(1 << 14, -1, np.int32)
    for index in crossings[:found]:
        a, b = edges[index, 0], edges[index, 1]
        low, high = min(basin_of[a], basin_of[b]), max(basin_of[a], basin_of[b])
        if low < 0:
            continue
        step, slot = max(step_of[a], step_of[b]), (low * 40503 + high) & (len(recent) - 1)
        row = recent[slot]
        if row >= 0 and saddles[row, 1] == low and saddles[row, 2] == high:
            saddles[row, 0] = min(saddles[row, 0], step)
        else:
            saddles[kept, 0], saddles[kept, 1], saddles[kept, 2] = step, low, high
            recent[slot] = kept
            kept += 1
    return basins, saddles[:kept]


@njit(cache=True, nogil=True, inline="always")
def _find(merged_into: Ints, basin: int) -> int:
    while merged_into[basin] != basin:
        merged_into[basin] = merged_into[merged_into[basin]]
        basin = merged_into[basin]
    return basin


@njit(cache=True, nogil=True)
def _descend(levels: Floats, extent: Floats, basins: Ints, saddles: Ints, root: bool) -> Floats:
    """The integral at each step. `extent` comes as the points' sizes, and is overwritten.

    A step stands for the cluster that its point completes, which lasts until a later step (its
    parent) adds to it. The integral is the sum of those spells along the line of parents.
    """
    steps, next_saddle = len(levels), 0
    merged_into = np.arange(basins.max() + 1)
    latest, parent = np.full(len(merged_into), -1), np.full(steps, -1, np.int32)
    for step in range(steps):
        own = _find(merged_into, basins[step])
        if latest[own] >= 0:
            parent[latest[own]] = step
            extent[step] += extent[latest[own]]
        while next_saddle < len(saddles) and saddles[next_saddle, 0] == step:
            first = _find(merged_into, saddles[next_saddle, 1])
            second = _find(merged_into, saddles[next_saddle, 2])
            next_saddle += 1
            if first != second:
                joining = latest[second if first == own else first]
                parent[joining] = step
                extent[step] += extent[joining]
                own = min(first, second)
                merged_into[max(first, second)] = own
        latest[own] = step
    integral = np.empty(steps)
    for step in range(steps - 1, -1, -1):
        spell, below = levels[step] ** 3, 0.0
        if parent[step] >= 0:
            spell -= levels[parent[step]] ** 3
            below = integral[parent[step]]
        integral[step] = below + (np.sqrt(extent[step]) if root else extent[step]) * spell / 3
    return integral
