"""The extent or mass of the clusters in a map of heights, fast enough to permute.

Positive and negative heights never share a cluster, and all evidence is positive.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from morpho.arrays import Floats, Ints
from morpho.stats.domain import Domain
from morpho.stats.tails import toward


def cluster_evidence(
    heights: Floats, domain: Domain, tail: str, threshold: float, mass: bool
) -> tuple[Ints, Floats]:
    """The points beyond the threshold, and each one's cluster's size or mass.

    Mass is the integral over the cluster of the height in excess of the threshold.
    """
    points = np.flatnonzero(toward(heights, tail) > threshold)
    beyond = heights[points].astype(np.float64)
    return points, _clusters(points, beyond, *domain.neighbours, domain.sizes, threshold, mass)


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
