"""Exact distances from points to a triangle mesh, and the thickness that they give."""

from __future__ import annotations

import numpy as np
from numba import njit

from morpho.arrays import Floats, Ints
from morpho.runtime.threads import thread_map

_LEAF = 6  # triangles
_DEPTH = 128


def minimum_distance(white: Floats, pial: Floats, faces: Ints) -> Floats:
    """(n,) closest-point thickness in mm, as FreeSurfer defines it but without its 5 mm cap.

    It is the mean of the distance from the white vertex to the pial surface and that from the
    pial vertex to the white surface.
    """
    outward, inward = thread_map(
        lambda pair: distance_to_mesh(pair[0], pair[1], faces), [(white, pial), (pial, white)]
    )
    return (outward + inward) / 2


def distance_to_mesh(points: Floats, vertices: Floats, faces: Ints) -> Floats:
    """(n_points,) distance to the closest point of any triangle."""
    corners = np.asarray(vertices, dtype=np.float64).take(faces, axis=0)
    order, spans = _split(corners[:, 0] + corners[:, 1] + corners[:, 2])
    corners = corners.take(order, axis=0)
    points = np.require(points, np.float64, ["C", "W"])
    return _search(points, corners, spans, _boxes(corners, spans))


@njit(cache=True, nogil=True)
def _split(centres: Floats) -> tuple[Ints, Ints]:
    """A tree that halves space. A node is (start, stop) in the order, and its first child or 0."""
    order = np.arange(len(centres))
    spans = np.zeros((2 * len(centres), 3), np.int64)
    levels = np.zeros(len(spans), np.int32)
    spans[0, 1], node, count = len(centres), -1, 1
    while node + 1 < count:
        node += 1
        start, stop = spans[node, 0], spans[node, 1]
        if stop - start <= _LEAF or levels[node] >= _DEPTH - 2:
            continue
        widest, width, middle = 0, -1.0, 0.0
        for axis in range(3):
            low, high = np.inf, -np.inf
            for i in range(start, stop):
                low, high = min(low, centres[i, axis]), max(high, centres[i, axis])
            if high - low > width:
                widest, width, middle = axis, high - low, (low + high) / 2
        cut = start
        for i in range(start, stop):
            if centres[i, widest] < middle:
                order[i], order[cut] = order[cut], order[i]
                for axis in range(3):
                    centres[i, axis], centres[cut, axis] = centres[cut, axis], centres[i, axis]
                cut += 1
        if start < cut < stop:
            spans[node, 2] = count
            spans[count, 0], spans[count, 1] = start, cut
            spans[count + 1, 0], spans[count + 1, 1] = cut, stop
            levels[count] = levels[count + 1] = levels[node] + 1
            count += 2
    return order, spans[:count]


@njit(cache=True, nogil=True)
def _boxes(corners: Floats, spans: Ints) -> Floats:
    boxes = np.empty((len(spans), 6))
    for node in range(len(spans) - 1, -1, -1):
        child = spans[node, 2]
        for axis in range(3):
            low, high = np.inf, -np.inf
            if child:
                low = min(boxes[child, axis], boxes[child + 1, axis])
                high = max(boxes[child, axis + 3], boxes[child + 1, axis + 3])
            else:
                for i in range(spans[node, 0], spans[node, 1]):
                    low = min(low, corners[i, 0, axis], corners[i, 1, axis], corners[i, 2, axis])
                    high = max(high, corners[i, 0, axis], corners[i, 1, axis], corners[i, 2, axis])
            boxes[node, axis], boxes[node, axis + 3] = low, high
    return boxes


@njit(cache=True, nogil=True, inline="always")
def _to_box(boxes: Floats, node: int, x: float, y: float, z: float) -> float:
    dx = max(boxes[node, 0] - x, x - boxes[node, 3], 0.0)
    dy = max(boxes[node, 1] - y, y - boxes[node, 4], 0.0)
    dz = max(boxes[node, 2] - z, z - boxes[node, 5], 0.0)
    return dx * dx + dy * dy + dz * dz


@njit(cache=True, nogil=True, error_model="numpy")
def _to_triangle(corners: Floats, face: int, x: float, y: float, z: float) -> float:
    """Squared distance: to the plane if the foot lies inside, else to the nearest side."""
    ax, ay, az = corners[face, 0, 0], corners[face, 0, 1], corners[face, 0, 2]
    ux, uy, uz = corners[face, 1, 0] - ax, corners[face, 1, 1] - ay, corners[face, 1, 2] - az
    vx, vy, vz = corners[face, 2, 0] - ax, corners[face, 2, 1] - ay, corners[face, 2, 2] - az
    x, y, z = x - ax, y - ay, z - az
    uu, vv, uv = ux**2 + uy**2 + uz**2, vx**2 + vy**2 + vz**2, ux * vx + uy * vy + uz * vz
    pp, pu, pv = x * x + y * y + z * z, x * ux + y * uy + z * uz, x * vx + y * vy + z * vz
    area, s, t = uu * vv - uv * uv, vv * pu - uv * pv, uu * pv - uv * pu
    if min(s, t, area - s - t) >= 0 and area > 1e-12 * uu * vv:
        return max(pp - (s * pu + t * pv) / area, 0.0)
    ww, pw = uu + vv - 2 * uv, pv - pu - uv + uu
    s = min(max(pu / (uu + 1e-300), 0.0), 1.0)
    t = min(max(pv / (vv + 1e-300), 0.0), 1.0)
    r = min(max(pw / (abs(ww) + 1e-300), 0.0), 1.0)
    third = uu - 2 * pu + r * (r * ww - 2 * pw)
    return max(pp + min(s * (s * uu - 2 * pu), t * (t * vv - 2 * pv), third), 0.0)


@njit(cache=True, nogil=True)
def _search(points: Floats, corners: Floats, spans: Ints, boxes: Floats) -> Floats:
    distances = np.empty(len(points))
    nodes, bounds = np.empty(_DEPTH, np.int32), np.empty(_DEPTH)
    closest = len(corners) - 1
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        best = _to_triangle(corners, closest, x, y, z)  # the last point's is often close
        nodes[0], bounds[0], height = 0, 0.0, 1
        while height:
            height -= 1
            if bounds[height] >= best:
                continue
            node = nodes[height]
            child = spans[node, 2]
            if child:
                first, second = _to_box(boxes, child, x, y, z), _to_box(boxes, child + 1, x, y, z)
                swap = first < second  # the nearer child goes on top
                nodes[height], bounds[height] = child + swap, max(first, second)
                nodes[height + 1], bounds[height + 1] = child + 1 - swap, min(first, second)
                height += 2
            else:
                for face in range(spans[node, 0], spans[node, 1]):
                    squared = _to_triangle(corners, face, x, y, z)
                    if squared < best:
                        best, closest = squared, face
        distances[i] = np.sqrt(best)
    return distances
