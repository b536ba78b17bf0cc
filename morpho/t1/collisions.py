"""Keep a moving mesh from passing through itself."""

from __future__ import annotations

import numpy as np
from numba import njit

from morpho.arrays import Floats, Ints
from morpho.mesh.basics import face_vectors

_CELL = 1.5  # mm, about two triangles wide


def held_back(before: Floats, after: Floats, faces: Ints) -> Floats:
    """(n, 3) the vertices of `after`, but those of `before` wherever triangles would cross."""
    return _retreat(before, after.copy(), faces, _candidates(before, after, faces))


def crossings(vertices: Floats, faces: Ints) -> int:
    """The number of pairs of triangles that pass through each other."""
    return _count(vertices, faces, _candidates(vertices, vertices, faces))


def _candidates(before: Floats, after: Floats, faces: Ints) -> Ints:
    normals = face_vectors(after, faces)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-30
    low, high = np.minimum(before, after), np.maximum(before, after)
    origin = low.min(axis=0)
    return _near_pairs((low - origin) / _CELL, (high - origin) / _CELL, faces, normals)


@njit(cache=True, nogil=True)
def _count(points: Floats, faces: Ints, pairs: Ints) -> int:
    count = 0
    for row in range(len(pairs)):
        count += _cross(points, faces, pairs[row, 0], pairs[row, 1])
    return count


@njit(cache=True, nogil=True)
def _near_pairs(low: Floats, high: Floats, faces: Ints, normals: Floats) -> Ints:
    """Triangles whose boxes overlap. Those that face the same way are one sheet, and left out."""
    boxes = np.empty((len(faces), 9), np.float32)
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        for k in range(3):
            boxes[face, k] = min(low[a, k], low[b, k], low[c, k])
            boxes[face, 3 + k] = max(high[a, k], high[b, k], high[c, k])
            boxes[face, 6 + k] = normals[face, k]
    nx, ny, nz = int(high[:, 0].max()) + 2, int(high[:, 1].max()) + 2, int(high[:, 2].max()) + 2
    starts, members = np.zeros(nx * ny * nz + 1, np.int64), np.empty(0, np.int32)
    for placing in (False, True):  # a counting sort of the triangles into the cells they touch
        for face in range(len(faces)):
            for x in range(int(boxes[face, 0]), int(boxes[face, 3]) + 1):
                for y in range(int(boxes[face, 1]), int(boxes[face, 4]) + 1):
                    for z in range(int(boxes[face, 2]), int(boxes[face, 5]) + 1):
                        cell = (x * ny + y) * nz + z
                        starts[cell] += -1 if placing else 1
                        if placing:
                            members[starts[cell]] = face
        if not placing:
            starts = np.cumsum(starts)
            members = np.empty(starts[-1], np.int32)

    pairs = [(np.int32(0), np.int32(0))][:0]
    for cell in range(len(starts) - 1):
        if starts[cell + 1] - starts[cell] < 2:
            continue
        here = members[starts[cell] : starts[cell + 1]]
        own = boxes[here]
        for i in range(len(here)):
            for j in range(i):
                if own[i, 6] * own[j, 6] + own[i, 7] * own[j, 7] + own[i, 8] * own[j, 8] > 0.7:
                    continue
                u, v = max(own[i, 0], own[j, 0]), max(own[i, 1], own[j, 1])
                w = max(own[i, 2], own[j, 2])
                if (
                    u <= min(own[i, 3], own[j, 3])
                    and v <= min(own[i, 4], own[j, 4])
                    and w <= min(own[i, 5], own[j, 5])
                    and (int(u) * ny + int(v)) * nz + int(w) == cell  # each pair once
                ):
                    pairs.append((here[i], here[j]))
    found = np.empty((len(pairs), 2), np.int32)
    for row, (first, second) in enumerate(pairs):
        found[row, 0], found[row, 1] = first, second
    return found


@njit(cache=True, nogil=True)
def _retreat(before: Floats, points: Floats, faces: Ints, pairs: Ints) -> Floats:
    held, changed = np.zeros(len(points), np.bool_), np.ones(len(faces), np.bool_)
    while changed.any():
        fresh = np.zeros(len(points), np.bool_)
        for row in range(len(pairs)):
            one, other = pairs[row, 0], pairs[row, 1]
            if (
                (changed[one] or changed[other])
                and _cross(points, faces, one, other)
                and not _cross(before, faces, one, other)  # these are free to come apart
            ):
                for corner in range(3):
                    for vertex in (faces[one, corner], faces[other, corner]):
                        fresh[vertex] = not held[vertex]
        for vertex in np.flatnonzero(fresh):
            points[vertex], held[vertex] = before[vertex], True
        for face in range(len(faces)):
            changed[face] = fresh[faces[face, 0]] or fresh[faces[face, 1]] or fresh[faces[face, 2]]
    return points


@njit(cache=True, nogil=True)
def _cross(points: Floats, faces: Ints, one: int, other: int) -> bool:
    return _pierces(points, faces, one, other) or _pierces(points, faces, other, one)


@njit(cache=True, nogil=True, inline="always")
def _pierces(points: Floats, faces: Ints, one: int, other: int) -> bool:
    """Whether a side of one triangle passes through the other."""
    a, b, c = faces[other, 0], faces[other, 1], faces[other, 2]
    for corner in range(3):
        p, q = faces[one, corner], faces[one, (corner + 1) % 3]
        if p in (a, b, c) or q in (a, b, c):
            continue
        if _above(points, a, b, c, p) != _above(points, a, b, c, q):
            turn = _above(points, p, q, a, b)
            if turn == _above(points, p, q, b, c) and turn == _above(points, p, q, c, a):
                return True
    return False


@njit(cache=True, nogil=True, inline="always")
def _above(points: Floats, a: int, b: int, c: int, d: int) -> bool:
    x, y, z = points[a, 0], points[a, 1], points[a, 2]
    ux, uy, uz = points[b, 0] - x, points[b, 1] - y, points[b, 2] - z
    vx, vy, vz = points[c, 0] - x, points[c, 1] - y, points[c, 2] - z
    wx, wy, wz = points[d, 0] - x, points[d, 1] - y, points[d, 2] - z
    return wx * (uy * vz - uz * vy) + wy * (uz * vx - ux * vz) + wz * (ux * vy - uy * vx) > 0
