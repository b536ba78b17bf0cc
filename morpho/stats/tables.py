"""Peaks and clusters of a statistic map. Negating the map mirrors both."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from morpho.arrays import Bools, Floats, Ints
from morpho.stats.domain import Domain
from morpho.stats.tails import toward


def find_peaks(
    stat: Floats,
    domain: Domain,
    tail: str = "two-sided",
    *,
    coordinates: Floats | None = None,
    min_distance: float = 0.0,
    selected: Bools | None = None,
    limit: int | None = None,
) -> Ints:
    """Points that are positive local maxima or negative local minima, strongest first.

    Parameters
    ----------
    stat : (n_points,)
        NaN points are passed over. A plateau counts once, at its first point.
    tail
        "greater" keeps the maxima alone, and "less" the minima.
    coordinates : (n_points, 3), optional
        Positions in mm for `min_distance`; by default the domain's.
    min_distance
        A peak nearer than this to a stronger one is dropped, unless they differ in sign or lie in
        separate pieces of the domain, as two hemispheres do.
    selected : (n_points,), optional
        Only these points are returned.
    limit
        The most peaks to return.
    """
    stat = np.nan_to_num(np.asarray(stat, np.float64))
    strength = np.abs(stat)
    beaten, level = _compare_neighbours(stat, domain.edges)
    beaten |= toward(stat, tail) <= 0
    plateaus = domain.components(level) if level.any() else np.arange(len(stat))
    standing = np.bincount(plateaus, beaten)[plateaus] == 0
    peaks = np.flatnonzero(standing if selected is None else standing & selected)
    peaks = np.sort(peaks[np.unique(plateaus[peaks], return_index=True)[1]])
    peaks = peaks[np.argsort(-strength[peaks], kind="stable")]
    if min_distance > 0 and len(peaks):
        places = domain.coordinates if coordinates is None else np.asarray(coordinates)
        families = 2 * domain.pieces[peaks] + (stat[peaks] > 0)
        peaks = peaks[_spaced(places[peaks], families, min_distance)]
    return peaks[:limit]


def _compare_neighbours(stat: Floats, edges: Ints) -> tuple[Bools, Bools]:
    """Which points have a stronger neighbour of their sign, and which edges lie on a plateau."""
    first, second = edges.T
    a, b = stat.take(first), stat.take(second)
    rising, falling = a < b, a > b
    beaten = np.zeros(len(stat), bool)
    beaten[first.compress(rising & (a > 0) | falling & (a < 0))] = True
    beaten[second.compress(falling & (b > 0) | rising & (b < 0))] = True
    return beaten, (a == b) & (a != 0)


def _spaced(places: Floats, families: Ints, distance: float) -> Bools:
    from scipy.spatial import KDTree

    tree, kept = KDTree(places), np.ones(len(places), bool)
    for index, place in enumerate(places):
        if kept[index]:
            near = np.array(tree.query_ball_point(place, np.nextafter(distance, 0)))
            kept[near[(near > index) & (families[near] == families[index])]] = False
    return kept


def find_clusters(stat: Floats, selected: Bools, domain: Domain) -> Ints:
    """(n_points,) labels of the connected sets of selected points that share a sign.

    Labels run from 1, largest cluster first, and are 0 elsewhere.
    """
    stat = np.asarray(stat)
    inside = np.asarray(selected, bool) & ~np.isnan(stat)
    sign = np.where(inside, np.sign(stat), np.nan)
    pieces = domain.components(sign.take(domain.edges[:, 0]) == sign.take(domain.edges[:, 1]))
    members = np.unique(pieces[inside], return_inverse=True)[1]
    order = np.argsort(-np.bincount(members, domain.sizes[inside]), kind="stable")
    labels = np.zeros(domain.n_points, np.int64)
    labels[inside] = np.argsort(order)[members] + 1
    return labels


@dataclass(frozen=True)
class Clusters:
    """(n_clusters,) arrays; entry i describes the cluster labelled i + 1."""

    size: Floats  # mm² or mm³
    n_points: Ints
    peak: Ints  # the point with the largest absolute statistic


def describe_clusters(stat: Floats, labels: Ints, domain: Domain) -> Clusters:
    """The size and peak of each cluster that `find_clusters` labelled."""
    points = np.flatnonzero(labels)
    points = points[np.argsort(-np.abs(stat[points]), kind="stable")]
    _, strongest, counts = np.unique(labels[points], return_index=True, return_counts=True)
    sizes = np.bincount(labels, domain.sizes)[1:].astype(np.float64)
    return Clusters(sizes, counts, points[strongest])
