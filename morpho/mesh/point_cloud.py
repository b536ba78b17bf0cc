"""Points on a boundary, with outward normals: from a mask, or estimated for bare points."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import InputError
from morpho.mesh.basics import unit


def mask_boundary(mask: Bools, affine: Floats) -> tuple[Floats, Floats]:
    """The centres of the voxel faces round a mask, in mm, and outward normals as long as areas."""
    padded = np.pad(mask, 1).astype(np.int8)
    duals = np.linalg.inv(affine[:3, :3]) * abs(np.linalg.det(affine[:3, :3]))
    points, normals = [], []
    for axis in range(3):
        steps = np.diff(padded, axis=axis)
        points.append(np.argwhere(steps) - 1 + np.eye(3)[axis] / 2)
        normals.append(-steps[steps != 0][:, None] * duals[axis])
    return np.concatenate(points) @ affine[:3, :3].T + affine[:3, 3], np.concatenate(normals)


def spread_sample(points: Floats, count: int) -> tuple[Ints, float]:
    """Up to `count` points, each farthest from those before, and the widest gap that is left."""
    rows = np.ascontiguousarray(points.T)
    gaps, chosen = np.full(len(points), np.inf), [0]
    while True:
        np.minimum(gaps, ((rows - rows[:, chosen[-1], None]) ** 2).sum(axis=0), out=gaps)
        if len(chosen) == count or not gaps.any():
            return np.array(chosen), float(np.sqrt(gaps.max()))
        chosen.append(int(gaps.argmax()))


def pooled(
    points: Floats, normals: Floats, count: int, facing: Floats | None = None
) -> tuple[Floats, Floats]:
    """At most `count` evenly spread sites with unit normals: each the mean of the points round it.

    Points pool only with those that face the same way, so both sides of a thin part are kept.
    """
    if len(points) <= count and facing is None:
        return points, unit(normals)
    reach = spread_sample(points, min(count, len(points) // 2))[1]
    places = np.hstack([points, reach * (unit(normals) if facing is None else facing)])
    sites = KDTree(places[spread_sample(places, count)[0]]).query(places)[1]
    weights = np.linalg.norm(normals, axis=1)
    pool = sparse.csr_array((np.ones(len(sites)), (sites, np.arange(len(sites)))))
    centres = pool @ (points * weights[:, None]) / (pool @ weights)[:, None]
    directions = pool @ normals
    kept = np.linalg.norm(directions, axis=1) > 0.2 * (pool @ weights)
    return centres[kept], unit(directions[kept])


def oriented_sample(points: Floats, count: int) -> tuple[Floats, Floats]:
    """Up to `count` evenly spread points of one closed surface, and their outward unit normals.

    A normal is the direction in which a point's neighbours spread least. Points that are dense
    along contours are thinned until their neighbours lie all round them.
    """
    points = points[spread_sample(points, count)[0]]
    while True:
        size = min(max(len(points) // 4, 5), 11)
        near = KDTree(points).query(points, size)[1]
        patches = points[near] - points[near].mean(axis=1, keepdims=True)
        spreads, axes = np.linalg.eigh(patches.transpose(0, 2, 1) @ patches)
        links = (np.repeat(near[:, 0], size - 1), near[:, 1:].ravel())
        graph = sparse.csr_array((np.ones(len(links[0])), links), shape=(len(points),) * 2)
        clusters = csgraph.connected_components(graph, directed=False)[0]
        in_line = np.mean(spreads[:, 1] < 0.15 * spreads[:, 2])
        if len(points) < 60 or (clusters == 1 and in_line < 0.05):
            break
        points = points[: int(0.7 * len(points))]
    if clusters > 1:
        raise InputError(
            f"The points fall into {clusters} separate clusters. Give points that cover one "
            "closed surface."
        )
    normals = _agreeing(points, axes[:, :, 0], *links)
    # By the divergence theorem, outward normals enclose a positive volume.
    volume = spreads.sum(axis=1) @ ((points - points.mean(axis=0)) * normals).sum(axis=1)
    return points, normals if volume > 0 else -normals


def _agreeing(points: Floats, normals: Floats, start: Ints, end: Ints) -> Floats:
    """Give the normals one sense. Patches merge by the vote of all links between them."""
    # Mirroring a normal in the plane between two points predicts the other's, even round a rim.
    chords = unit(points[end] - points[start])
    rise, fall = (normals[start] * chords).sum(axis=1), (normals[end] * chords).sum(axis=1)
    votes = ((normals[start] * normals[end]).sum(axis=1) - 2 * rise * fall) ** 3
    votes *= 1.001 - np.abs(rise * fall)
    patches, signs = np.arange(len(points)), np.ones(len(points))
    while (between := patches[start] != patches[end]).any():
        start, end, votes = start[between], end[between], votes[between]
        pairs = np.sort([patches[start], patches[end]], axis=0).T @ [len(points), 1]
        pairs, which = np.unique(pairs, return_inverse=True)
        totals = np.bincount(which, votes * signs[start] * signs[end])
        merged = np.zeros(len(points), dtype=bool)
        for best in np.argsort(-np.abs(totals))[: len(pairs) // 10 + 1]:
            one, other = divmod(pairs[best], len(points))
            if not (merged[one] or merged[other]):
                merged[[one, other]] = True
                signs[patches == other] *= -1 if totals[best] < 0 else 1
                patches[patches == other] = one
    return normals * signs[:, None]
