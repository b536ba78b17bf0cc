"""The size of a search region in resolution elements, where smoothness may vary with place.

Each point is moved to its vector of normalised residuals. The noise is equally smooth everywhere
in that space, so the resels are the intrinsic volumes of the moved mesh or lattice (Worsley et al.
1999; Taylor and Worsley 2007). Those follow from edge lengths alone, by inclusion and exclusion
over points, edges, triangles and tetrahedra.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from morpho.arrays import Bools, Floats, Ints
from morpho.stats.domain import Domain


def count_resels(
    domain: Domain, tested: Bools, places: Floats, scale: float
) -> tuple[Floats, Floats]:
    """Intrinsic volumes of the tested points, with each moved to its row of `places`.

    `scale` turns squared distances between places into squared FWHMs. Returns the resels,
    (dimension + 1,), and each point's share of the last of them, (n_points,).
    """
    if domain.dimension == 2:
        volumes, shares = _mesh(domain, tested, places)
    else:
        cubes = domain.cubes()
        cubes[~tested[cubes] | ~tested[:, None]] = -1
        pairs = np.column_stack([np.repeat(cubes[:, 0], 8), cubes.ravel()])
        volumes, shares = _lattice(cubes, _squared_lengths(places, pairs).reshape(-1, 8))
    factors = np.sqrt(scale) ** np.arange(len(volumes))
    return volumes * factors, shares * factors[-1]


def measure_region(domain: Domain, tested: Bools) -> float:
    """The mm² or mm³ of the triangles or tetrahedra that `count_resels` counts."""
    if domain.voxel_size is None:
        return float(_mesh(domain, tested, domain.coordinates)[0][-1])
    cubes = domain.cubes()
    inside = ((cubes >= 0) & tested[cubes]).T
    paths = [(1, 3), (1, 5), (2, 3), (2, 6), (4, 5), (4, 6)]
    count = sum(np.count_nonzero(inside[0] & inside[b] & inside[c] & inside[7]) for b, c in paths)
    return float(count * domain.voxel_size.prod() / 6)


def _mesh(domain: Domain, tested: Bools, places: Floats) -> tuple[Floats, Floats]:
    edges, (corners, sides) = domain.edges, domain.triangles
    squared = _squared_lengths(places, edges)
    lengths = np.sqrt(squared)
    kept = tested[edges[:, 0]] & tested[edges[:, 1]]
    if not kept.all():
        whole = kept[sides[:, 0]] & kept[sides[:, 1]]
        corners, sides = corners[whole], sides[whole]
    a, b, c = squared[sides.T]
    areas = np.sqrt(np.maximum(4 * a * b - (a + b - c) ** 2, 0)) / 4
    open_sides = kept * (1 - np.bincount(sides.ravel(), minlength=len(edges)) / 2)
    euler = tested.sum() - kept.sum() + len(corners)
    shares = np.bincount(corners.ravel(), np.repeat(areas / 3, 3), domain.n_points)
    return np.array([euler, (lengths * open_sides).sum(), areas.sum()]), shares.astype(np.float64)


@njit(cache=True, nogil=True, fastmath=True)
def _squared_lengths(places: Floats, pairs: Ints) -> Floats:
    """Squared distances between pairs of rows; 0 where the second index is -1."""
    squared = np.zeros(len(pairs))
    for index in range(len(pairs)):
        if pairs[index, 1] >= 0:
            first, second = places[pairs[index, 0]], places[pairs[index, 1]]
            total = 0.0
            for axis in range(len(first)):
                step = np.float64(first[axis] - second[axis])
                total += step * step
            squared[index] = total
    return squared


@njit(cache=True, nogil=True)
def _area(a: float, b: float, c: float) -> float:
    """Of a triangle, from its squared sides."""
    return np.sqrt(max(4 * a * b - (a + b - c) ** 2, 0.0)) / 4


@njit(cache=True, nogil=True)
def _edge_term(ab: float, ac: float, ad: float, bc: float, bd: float, cd: float) -> float:
    """The length of a tetrahedron's edge ab times its exterior angle, from the squared edges."""
    u, v, w = (ab + ac - bc) / 2, (ab + ad - bd) / 2, (ac + ad - cd) / 2
    norms = (ab * ac - u * u) * (ab * ad - v * v)
    cosine = (ab * w - u * v) / np.sqrt(norms) if norms > 0 else 0.0
    return np.sqrt(ab) * (np.pi - np.arccos(min(max(cosine, -1.0), 1.0)))


@njit(cache=True, nogil=True)
def _lattice(cubes: Ints, squared: Floats) -> tuple[Floats, Floats]:
    """Cut each cube into six tetrahedra around its diagonal, and sum over all simplices.

    The simplices that start at a point are the chains of corners 0 < b < c < 7 in which each
    corner's bits include those of the one before.
    """
    volumes, shares = np.zeros(4), np.zeros(len(cubes))
    for point in range(len(cubes)):
        cube = cubes[point]
        if cube[0] < 0:
            continue
        volumes[0] += 1
        for b in range(1, 8):
            if cube[b] < 0:
                continue
            ab = squared[point, b]
            volumes[0] -= 1
            volumes[1] += np.sqrt(ab)
            for c in range(b + 1, 8):
                if c & b != b or cube[c] < 0:
                    continue
                ac, bc = squared[point, c], squared[cube[b], c ^ b]
                volumes[0] += 1
                volumes[1] -= (np.sqrt(ab) + np.sqrt(ac) + np.sqrt(bc)) / 2
                volumes[2] += _area(ab, ac, bc)
                if c == 7 or cube[7] < 0:
                    continue
                ad, bd, cd = squared[point, 7], squared[cube[b], 7 ^ b], squared[cube[c], 7 ^ c]
                volumes[0] -= 1
                volumes[1] += (
                    _edge_term(ab, ac, ad, bc, bd, cd)
                    + _edge_term(ac, ab, ad, bc, cd, bd)
                    + _edge_term(ad, ab, ac, bd, cd, bc)
                    + _edge_term(bc, ab, bd, ac, cd, ad)
                    + _edge_term(bd, ab, bc, ad, cd, ac)
                    + _edge_term(cd, ac, bc, ad, bd, ab)
                ) / (2 * np.pi)
                volumes[2] -= (
                    _area(ab, ac, bc) + _area(ab, ad, bd) + _area(ac, ad, cd) + _area(bc, bd, cd)
                ) / 2
                u, v, w = (ab + ac - bc) / 2, (ab + ad - bd) / 2, (ac + ad - cd) / 2
                gram = ab * ac * ad + 2 * u * v * w - ab * w * w - ac * v * v - ad * u * u
                volume = np.sqrt(max(gram, 0.0)) / 6
                volumes[3] += volume
                for corner in (0, b, c, 7):
                    shares[cube[corner]] += volume / 4
    return volumes, shares
