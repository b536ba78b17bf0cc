"""Carry maps from one mesh of the sphere to other points of the sphere."""

from __future__ import annotations

import numpy as np
from numba import njit
from scipy import sparse
from scipy.spatial import ConvexHull, KDTree, QhullError

from morpho.arrays import Floats, Ints
from morpho.errors import InputError
from morpho.mesh.basics import unit

# How far outside a triangle, in barycentric units, rounding may put a point of its edge.
_SLACK = 1e-7


def interpolation_matrix(source: Floats, faces: Ints, target: Floats) -> sparse.csr_array:
    """(n_target, n_source) barycentric weights of each target in the triangle that it falls in.

    Points are directions: their lengths do not matter, nor does the winding of the faces. Where
    a fold lays triangles on top of each other, the one that holds the target best is used. A
    target in a hole of the mesh takes the nearest vertex if that is within a typical edge length;
    otherwise its row is empty, which `resample` turns into NaN.
    """
    corners, weights = locate(source, faces, target)
    starts = np.arange(0, corners.size + 1, 3, dtype=np.int32)
    shape = (len(target), len(source))
    matrix = sparse.csr_array((weights.ravel(), corners.ravel(), starts), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def locate(source: Floats, faces: Ints, target: Floats) -> tuple[Ints, Floats]:
    """The rows of `interpolation_matrix`, as (n_target, 3) vertex indices and their weights."""
    source, target = _directions(source), _directions(target)
    faces = np.require(faces, np.int32, ["C", "W"])
    if faces.size == 0 or faces.min() < 0 or faces.max() >= len(source):
        raise InputError(
            f"The triangles do not belong to this sphere of {len(source):,} points. "
            "Give the sphere and the triangles of one mesh."
        )
    cells = int(np.clip(np.sqrt(len(target)) / 3, 1, 128))
    corners, weights = _scan_triangles(source, faces, target, cells)
    lost = np.flatnonzero(corners[:, 0] < 0)
    if len(lost):
        distances, nearest = KDTree(source).query(target[lost])
        edge = np.median(np.linalg.norm(source[faces[:, 0]] - source[faces[:, 1]], axis=1))
        corners[lost] = nearest[:, None]
        weights[lost, 0] = distances <= edge
    return corners, weights


def resample(values: Floats, matrix: sparse.csr_array) -> Floats:
    """Interpolate (n_source,) or (n_source, c) values. Those that are not finite enter nothing.

    The other weights are renormalised; a target with under half of its weight valid is NaN.
    """
    values = np.asarray(values, dtype=np.float64)
    if values.ndim not in (1, 2) or len(values) != matrix.shape[1]:
        raise InputError(
            f"The map has shape {values.shape} but its sphere has {matrix.shape[1]:,} points. "
            "Give one value, or one row, for each point."
        )
    valid = np.isfinite(values)
    total, share = matrix @ np.where(valid, values, 0.0), matrix @ valid.astype(np.float64)
    return np.divide(total, share, out=np.full_like(total, np.nan), where=share >= 0.5 - 1e-12)


def nearest_vertex(source: Floats, target: Floats) -> Ints:
    """(n_target,) index of the source point closest in direction to each target: for labels."""
    tree = KDTree(_directions(source), balanced_tree=False, compact_nodes=False)
    return tree.query(_directions(target))[1]


def sphere_faces(points: Floats) -> Ints:
    """Outward (n_faces, 3) Delaunay triangles for a sphere that is given as bare points."""
    points = _directions(points)
    try:
        hull = ConvexHull(points)
    except (QhullError, ValueError):
        hull = None
    if hull is None or hull.equations[:, 3].max() >= 0:
        raise InputError(
            f"The {len(points):,} points do not surround the origin, so they are not a sphere. "
            "Give the points of the whole sphere, centred on the origin."
        )
    faces = hull.simplices.astype(np.int32)
    inward = np.linalg.det(points[faces]) < 0
    faces[inward] = faces[inward, ::-1]
    return faces


def _directions(points: Floats) -> Floats:
    with np.errstate(invalid="ignore", divide="ignore"):
        directions = np.ascontiguousarray(unit(points))
    if not np.isfinite(directions.sum()):
        raise InputError(
            "Some points of the sphere are at the origin or not finite, so they have no "
            "direction. Give points of a sphere that is centred on the origin."
        )
    return directions


@njit(cache=True, nogil=True, error_model="numpy")
def _scan_triangles(source: Floats, faces: Ints, target: Floats, cells: int) -> tuple[Ints, Floats]:
    """Sort the targets into a cubic grid, then let each triangle claim those in its cells."""
    count, half, last = len(target), cells / 2, cells - 1
    keys = np.zeros(count, np.int32)
    starts = np.zeros(cells**3 + 2, np.int32)
    for i in range(count):
        for axis in range(3):
            keys[i] = keys[i] * cells + min(int((target[i, axis] + 1) * half), last)
        starts[keys[i] + 2] += 1
    for cell in range(2, len(starts)):
        starts[cell] += starts[cell - 1]
    order, points = np.empty(count, np.int32), np.empty((count, 3))
    for i in range(count):
        slot = starts[keys[i] + 1]
        starts[keys[i] + 1] += 1
        order[slot] = i
        for axis in range(3):
            points[slot, axis] = target[i, axis]

    corners, weights = np.full((count, 3), -1, np.int32), np.zeros((count, 3))
    depth = np.full(count, -_SLACK)
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        ax, ay, az = source[a, 0], source[a, 1], source[a, 2]
        bx, by, bz = source[b, 0], source[b, 1], source[b, 2]
        cx, cy, cz = source[c, 0], source[c, 1], source[c, 2]
        x0, y0, z0 = min(ax, bx, cx), min(ay, by, cy), min(az, bz, cz)
        x1, y1, z1 = max(ax, bx, cx), max(ay, by, cy), max(az, bz, cz)
        # The sphere bulges over the flat triangle by at most a third of its longest side squared.
        bulge = ((x1 - x0) ** 2 + (y1 - y0) ** 2 + (z1 - z0) ** 2) / 3 + 1e-9
        x0, y0, z0 = x0 - bulge, y0 - bulge, z0 - bulge
        x1, y1, z1 = x1 + bulge, y1 + bulge, z1 + bulge
        bottom, top = max(int((z0 + 1) * half), 0), min(int((z1 + 1) * half), last)
        for i in range(max(int((x0 + 1) * half), 0), min(int((x1 + 1) * half), last) + 1):
            for j in range(max(int((y0 + 1) * half), 0), min(int((y1 + 1) * half), last) + 1):
                column = (i * cells + j) * cells
                for slot in range(starts[column + bottom], starts[column + top + 1]):
                    x, y, z = points[slot, 0], points[slot, 1], points[slot, 2]
                    if max(x0 - x, x - x1, y0 - y, y - y1, z0 - z, z - z1) > 0:
                        continue
                    # Corners relative to the target, so that tiny triangles keep their digits.
                    px, py, pz = ax - x, ay - y, az - z
                    qx, qy, qz = bx - x, by - y, bz - z
                    rx, ry, rz = cx - x, cy - y, cz - z
                    u = x * (qy * rz - qz * ry) + y * (qz * rx - qx * rz) + z * (qx * ry - qy * rx)
                    v = x * (ry * pz - rz * py) + y * (rz * px - rx * pz) + z * (rx * py - ry * px)
                    w = x * (py * qz - pz * qy) + y * (pz * qx - px * qz) + z * (px * qy - py * qx)
                    total = u + v + w
                    if abs(total) < 1e-12 * bulge:
                        continue
                    u, v, w = u / total, v / total, w / total
                    if min(u, v, w) <= depth[slot]:
                        continue
                    facing = u * (ax * x + ay * y + az * z) + v * (bx * x + by * y + bz * z)
                    if facing + w * (cx * x + cy * y + cz * z) <= 0:
                        continue
                    depth[slot] = min(u, v, w)
                    u, v, w = u * (u > 1e-12), v * (v > 1e-12), w * (w > 1e-12)
                    row, total = order[slot], u + v + w
                    corners[row, 0], corners[row, 1], corners[row, 2] = a, b, c
                    weights[row, 0], weights[row, 1] = u / total, v / total
                    weights[row, 2] = w / total
    return corners, weights
