"""Exact distances from points to a triangle mesh, and the thickness that they give.

Neighbouring points go down a tree of boxes together, so that the processor's vector lanes take
them at once and each branch is decided once for all.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from morpho.arrays import Floats, Ints
from morpho.runtime.threads import thread_map

_LEAF = 16  # triangles
_PACKET = 32  # points
_DEPTH = 128
_TINY, _FAR = 1e-100, 1e100  # mm²; fast arithmetic must meet no infinity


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
    order, spans = _split(corners[:, 0] + corners[:, 1] + corners[:, 2], _LEAF)
    corners = corners.take(order, axis=0)
    points = np.array(points, np.float64, order="C")
    places, packets = _split(points, _PACKET)
    distances = np.empty(len(points))
    leaves = packets[packets[:, 2] == 0]
    leaves = leaves[np.argsort(leaves[:, 0])]
    distances[places] = _search(points, leaves, corners, spans, _boxes(corners, spans))
    return distances


@njit(cache=True, nogil=True)
def _split(centres: Floats, leaf: int) -> tuple[Ints, Ints]:
    """A tree that halves space, and the order into which it sorts the centres in place.

    A node is (start, stop) in that order, and its first child or 0.
    """
    order = np.arange(len(centres))
    spans = np.zeros((2 * len(centres) + 1, 3), np.int64)
    levels = np.zeros(len(spans), np.int32)
    spans[0, 1], node, count = len(centres), -1, 1
    while node + 1 < count:
        node += 1
        start, stop = spans[node, 0], spans[node, 1]
        if stop - start <= leaf or levels[node] >= _DEPTH - 2:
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


@njit(cache=True, nogil=True, fastmath=True, inline="always")
def _may_gain(boxes: Floats, node: int, xs: Floats, ys: Floats, zs: Floats, best: Floats) -> bool:
    """Whether the box is nearer to any point than that point's best triangle so far."""
    count = 0
    for i in range(len(best)):
        count += _to_box(boxes, node, xs[i], ys[i], zs[i]) < best[i]
    return count > 0


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy", inline="always")
def _lower(corners: Floats, face: int, xs: Floats, ys: Floats, zs: Floats, best: Floats) -> None:
    """Lower squared distances: to the plane if the foot lies inside, else to the nearest side."""
    ax, ay, az = corners[face, 0, 0], corners[face, 0, 1], corners[face, 0, 2]
    ux, uy, uz = corners[face, 1, 0] - ax, corners[face, 1, 1] - ay, corners[face, 1, 2] - az
    vx, vy, vz = corners[face, 2, 0] - ax, corners[face, 2, 1] - ay, corners[face, 2, 2] - az
    uu, vv, uv = ux**2 + uy**2 + uz**2, vx**2 + vy**2 + vz**2, ux * vx + uy * vy + uz * vz
    area, ww = uu * vv - uv * uv, uu + vv - 2 * uv
    area = area if area > 1e-12 * uu * vv else -1.0  # no foot lies inside a flat triangle
    per_area, per_u, per_v = 1 / area, 1 / max(uu, _TINY), 1 / max(vv, _TINY)
    per_w = 1 / max(ww, _TINY)
    for i in range(len(best)):
        x, y, z = xs[i] - ax, ys[i] - ay, zs[i] - az
        pp, pu, pv = x * x + y * y + z * z, x * ux + y * uy + z * uz, x * vx + y * vy + z * vz
        s, t = vv * pu - uv * pv, uu * pv - uv * pu
        inside, plane = min(s, t, area - s - t) >= 0, -(s * pu + t * pv) * per_area
        pw = pv - pu - uv + uu
        s, t = min(max(pu * per_u, 0.0), 1.0), min(max(pv * per_v, 0.0), 1.0)
        r = min(max(pw * per_w, 0.0), 1.0)
        third = uu - 2 * pu + r * (r * ww - 2 * pw)
        side = min(s * (s * uu - 2 * pu), t * (t * vv - 2 * pv), third)
        best[i] = min(best[i], pp + (plane if inside else side))


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _search(points: Floats, packets: Ints, corners: Floats, spans: Ints, boxes: Floats) -> Floats:
    distances = np.empty(len(points))
    nodes, lanes = np.empty(_DEPTH, np.int32), np.empty((4, _PACKET))
    for packet in range(len(packets)):
        for start in range(packets[packet, 0], packets[packet, 1], _PACKET):
            count = min(packets[packet, 1] - start, _PACKET)
            width = -(-count // 8) * 8  # whole vectors; the last point fills them
            xs, ys, zs = lanes[0, :width], lanes[1, :width], lanes[2, :width]
            best = lanes[3, :width]
            for i in range(width):
                at = start + min(i, count - 1)
                xs[i], ys[i], zs[i], best[i] = points[at, 0], points[at, 1], points[at, 2], _FAR
            x, y, z = xs.mean(), ys.mean(), zs.mean()
            nodes[0], height = 0, 1
            while height:
                height -= 1
                node = nodes[height]
                if not _may_gain(boxes, node, xs, ys, zs, best):
                    continue
                child = spans[node, 2]
                if child:  # the nearer child goes on top
                    swap = _to_box(boxes, child, x, y, z) < _to_box(boxes, child + 1, x, y, z)
                    nodes[height], nodes[height + 1] = child + swap, child + 1 - swap
                    height += 2
                else:
                    for face in range(spans[node, 0], spans[node, 1]):
                        _lower(corners, face, xs, ys, zs, best)
            for i in range(count):
                distances[start + i] = np.sqrt(max(best[i], 0.0))
    return distances
