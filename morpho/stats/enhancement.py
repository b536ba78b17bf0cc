"""Cluster extent, cluster mass and threshold-free cluster enhancement (TFCE) of height maps.

Positive and negative heights never share a cluster, and all evidence is positive.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from morpho.arrays import Floats, Ints
from morpho.stats.domain import Domain


def cluster_evidence(
    heights: Floats, domain: Domain, tail: str, threshold: float, mass: bool
) -> Floats:
    """(n_points,) size of each point's cluster, or its integral of height above the threshold."""
    evidence = np.zeros(domain.n_points)
    points = _beyond(heights, tail, threshold)
    evidence[points] = _clusters(
        points,
        heights[points].astype(np.float64),
        *domain.neighbours,
        domain.sizes,
        threshold,
        mass,
    )
    return evidence


def largest_cluster(
    heights: Floats, domain: Domain, tail: str, threshold: float, mass: bool
) -> float:
    """The maximum of `cluster_evidence`."""
    points = _beyond(heights, tail, threshold)
    evidence = _clusters(
        points,
        heights[points].astype(np.float64),
        *domain.neighbours,
        domain.sizes,
        threshold,
        mass,
    )
    return float(evidence.max(initial=0))


def tfce(heights: Floats, domain: Domain, tail: str) -> Floats:
    """(n_points,) integrals over h of extent(h)^E h², exactly: there is no step size.

    E is 1 on a mesh and 0.5 on a lattice. Extents are in mm² or mm³.
    """
    points = _beyond(heights, tail, 0.0)
    size = np.abs(heights[points])
    if size.dtype == np.float32:
        # Sorting bits with the index packed behind them is several times faster than an argsort.
        keys = size.view(np.int32).astype(np.int64) << 32 | points
        keys.sort()
        rising = keys.astype(np.int32)
    else:
        rising = points[np.argsort(size)].astype(np.int32)
    exact = heights.astype(np.float64)
    return _tfce(rising, exact, *domain.neighbours, domain.sizes, domain.dimension == 3)


def _beyond(heights: Floats, tail: str, threshold: float) -> Ints:
    if tail == "less":
        return np.flatnonzero(heights < -threshold)
    return np.flatnonzero((heights if tail == "greater" else np.abs(heights)) > threshold)


@njit(cache=True, nogil=True)
def _clusters(
    points: Ints,
    heights: Floats,
    starts: Ints,
    neighbours: Ints,
    sizes: Floats,
    threshold: float,
    mass: bool,
) -> Floats:
    """Flood fill over the sorted `points`, whose heights these are."""
    evidence = np.zeros(len(points))
    waiting = np.zeros(len(sizes), np.int8)  # a point's sign until it is reached, then 0
    for index in range(len(points)):
        waiting[points[index]] = 1 if heights[index] > 0 else -1
    queue = np.empty(len(points), np.int64)
    for seed in range(len(points)):
        sign = waiting[points[seed]]
        if sign == 0:
            continue
        waiting[points[seed]] = 0
        queue[0], done, found, total = seed, 0, 1, 0.0
        while done < found:
            point = points[queue[done]]
            total += sizes[point] * (abs(heights[queue[done]]) - threshold if mass else 1.0)
            done += 1
            for link in range(starts[point], starts[point + 1]):
                if waiting[neighbours[link]] == sign:
                    waiting[neighbours[link]] = 0
                    queue[found] = np.searchsorted(points, neighbours[link])
                    found += 1
        for index in range(found):
            evidence[queue[index]] = total
    return evidence


@njit(cache=True, nogil=True)
def _tfce(
    rising: Ints, heights: Floats, starts: Ints, neighbours: Ints, sizes: Floats, root: bool
) -> Floats:
    """Lower the threshold point by point, and record the tree of clusters that this makes.

    Each point stands for the cluster that it completes, which lasts until the next point (its
    parent) touches it. A point's integral is the sum of those spells along its line of parents.
    """
    count = len(sizes)
    state = np.zeros(count, np.int8)  # the sign of the points above the threshold
    leader = np.empty(count, np.int32)  # union-find, towards a cluster's newest point
    parent = np.full(count, -1, np.int32)
    extent = np.empty(count)
    for rank in range(len(rising) - 1, -1, -1):
        point = rising[rank]
        sign = 1 if heights[point] > 0 else -1
        leader[point], total = point, sizes[point]
        for link in range(starts[point], starts[point + 1]):
            other = neighbours[link]
            if state[other] != sign:
                continue
            while leader[other] != other:
                leader[other] = leader[leader[other]]
                other = leader[other]
            if other != point:
                leader[other] = parent[other] = point
                total += extent[other]
        state[point], extent[point] = sign, total
    enhanced = np.zeros(count)
    for point in rising:
        weight = (np.sqrt(extent[point]) if root else extent[point]) / 3
        spell, below = abs(heights[point]) ** 3, 0.0
        if parent[point] >= 0:
            spell -= abs(heights[parent[point]]) ** 3
            below = enhanced[parent[point]]
        enhanced[point] = below + weight * spell
    return enhanced
