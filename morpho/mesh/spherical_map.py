"""A fold-free, quasi area-preserving map of a genus-0 mesh to the unit sphere.

The mesh is collapsed to a tetrahedron, whose map is plain. Vertices then return level by level,
each inside the ring of its neighbours, and move to lower a distortion that grows without bound as
a triangle flattens. So no triangle ever flips, however long or folded the surface is.

A triangle that should have area A and has r·A adds A · (shear / area_weight + r + 1/r), where
the shear is the mean of the two ratios of its principal stretches. Near r = 1 the area term is
the squared error of the area; the shear picks, from the many maps of equal areas, the least skewed.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from morpho.arrays import Floats, Ints
from morpho.errors import InputError
from morpho.mesh.basics import face_areas, signed_volumes, unit, vertex_areas
from morpho.mesh.coarsen import Level, hierarchy, vertex_corners
from morpho.mesh.rotation import best_orthogonal
from morpho.mesh.topology import outward_faces, require_sphere_topology
from morpho.runtime.progress import track

_AREA_WEIGHTS = (4.0, 40.0)  # a long, thin shape needs more shear to keep its areas
_OVERSHOOT = 1.6  # over-relaxation of each vertex's Newton step


def parameterize(vertices: Floats, faces: Ints) -> Floats:
    """(n, 3) unit points, with the handedness of the surface and turned to face the same way."""
    vertices = np.asarray(vertices, dtype=np.float64)
    require_sphere_topology(faces, len(vertices))
    faces = outward_faces(vertices, faces)
    areas = face_areas(vertices, faces)
    if not 0 < areas.sum() < np.inf:
        raise InputError("The mesh has no area to share out over a sphere. Check its vertices.")
    # Triangles without area get a little, or they would be flat on the sphere as well.
    levels = hierarchy(vertices, faces, areas + 1e-3 * areas.mean())

    for area_weight in _AREA_WEIGHTS:
        sphere = _spread(levels, vertices, area_weight)
        ratios = area_ratios(vertices, faces, sphere)
        if np.mean((ratios > 0.5) & (ratios < 2)) >= 0.97:
            break
    if not (signed_volumes(sphere, faces) > 0).all():
        raise InputError(
            "The mesh is too thin or too uneven to be spread over a sphere in double precision. "
            "Remesh it with triangles of more equal size."
        )
    weights = vertex_areas(vertices, faces)
    centred = vertices - weights @ vertices / weights.sum()
    return unit(sphere @ best_orthogonal(sphere * weights[:, None], centred, determinant=1))


def area_ratios(vertices: Floats, faces: Ints, sphere: Floats) -> Floats:
    """(n,) each vertex's share of the sphere over its share of the surface: 1 is ideal."""
    mapped, own = vertex_areas(sphere, faces), vertex_areas(vertices, faces)
    with np.errstate(divide="ignore", invalid="ignore"):
        return mapped / mapped.sum() / (own / own.sum())


def _spread(levels: list[Level], vertices: Floats, area_weight: float) -> Floats:
    sphere = np.zeros_like(vertices)
    base = unit(np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]))
    sphere[levels[-1].members] = base * np.sign(signed_volumes(base, levels[-1].faces)[0])
    for level in track(levels[::-1], "Mapping to the sphere", len(levels)):
        members = level.members
        sphere[members] = _refine(level, vertices[members], sphere[members], area_weight)
    return sphere


def _refine(level: Level, vertices: Floats, points: Floats, area_weight: float) -> Floats:
    """Put back the vertices that this level adds, and relax all."""
    count, faces = len(points), level.faces
    starts, corners = vertex_corners(faces, count)
    face, here = np.divmod(corners, 3)
    after, before = (here + 1) % 3, (here + 2) % 3
    rings = np.column_stack([faces[face, after], faces[face, before]])

    opposite = vertices[faces[:, [1, 2, 0]]] - vertices[faces[:, [2, 0, 1]]]
    squares = np.einsum("ijk,ijk->ij", opposite, opposite)
    squares += 0.01 * (squares.mean(axis=1) + level.areas)[:, None]  # so slivers have a shape
    dots = squares.sum(axis=1, keepdims=True) - 2 * squares
    cotangents = dots / np.sqrt((dots * dots[:, [1, 2, 0]]).sum(axis=1, keepdims=True))
    # Areas are doubled throughout, as the determinant of a small triangle's corners is.
    goals = level.areas * (8 * np.pi / level.areas.sum())
    cotangents /= 2 * area_weight
    shapes = np.column_stack([*(cotangents[face, c] for c in (here, after, before)), goals[face]])

    new = np.flatnonzero(level.merged_into >= 0)
    _insert(points, starts, rings, new, level.merged_into)
    _relax(points, starts, rings, shapes, new, 4, 1.0)
    # Small levels are cheap, and settle the layout at large.
    sweeps = int(np.clip(2500 / np.sqrt(count), 8, 40))
    _relax(points, starts, rings, shapes, np.arange(count), sweeps, _OVERSHOOT)
    return points


@njit(cache=True, nogil=True, error_model="numpy")
def _insert(points: Floats, starts: Ints, rings: Ints, new: Ints, merged_into: Ints) -> None:
    """Move each new vertex off its host, in a direction that opens both triangles between them."""
    normals = np.empty((len(rings), 3))
    for vertex in new:
        host, first, stop = merged_into[vertex], starts[vertex], starts[vertex + 1]
        x = y = z = 0.0
        for i in range(first, stop):
            a, b = points[rings[i, 0]], points[rings[i, 1]]
            nx, ny = a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2]
            nz = a[0] * b[1] - a[1] * b[0]
            normals[i, 0], normals[i, 1], normals[i, 2] = nx, ny, nz
            if rings[i, 0] == host or rings[i, 1] == host:
                length = np.sqrt(nx * nx + ny * ny + nz * nz)
                x, y, z = x + nx / length, y + ny / length, z + nz / length
        hx, hy, hz = points[host, 0], points[host, 1], points[host, 2]
        step = 2 / np.sqrt(x * x + y * y + z * z)
        for i in range(first, stop):
            closing = -(normals[i, 0] * x + normals[i, 1] * y + normals[i, 2] * z)
            if closing > 0 and rings[i, 0] != host and rings[i, 1] != host:
                room = normals[i, 0] * hx + normals[i, 1] * hy + normals[i, 2] * hz
                step = min(step, room / closing)
        x, y, z = hx + 0.4 * step * x, hy + 0.4 * step * y, hz + 0.4 * step * z
        length = np.sqrt(x * x + y * y + z * z)
        points[vertex, 0], points[vertex, 1], points[vertex, 2] = x / length, y / length, z / length


@njit(cache=True, nogil=True, error_model="numpy")
def _relax(
    points: Floats,
    starts: Ints,
    rings: Ints,
    shapes: Floats,
    moving: Ints,
    sweeps: int,
    overshoot: float,
) -> None:
    """Give each vertex in turn a Newton step in its tangent plane, where its energy is convex.

    Neighbours are projected from the centre onto that plane, which keeps great circles straight:
    a triangle's determinant is then linear in the step (s, t), and so is the test for a flip.
    """
    terms = np.empty((np.diff(starts).max(), 7))
    for _ in range(sweeps):
        for vertex in moving:
            x, y, z = points[vertex, 0], points[vertex, 1], points[vertex, 2]
            ux, uy, uz = (-y, x, 0.0) if abs(z) < 0.7 else (0.0, -z, y)
            scale = 1 / np.sqrt(ux * ux + uy * uy + uz * uz)
            ux, uy, uz = ux * scale, uy * scale, uz * scale
            vx, vy, vz = y * uz - z * uy, z * ux - x * uz, x * uy - y * ux
            first, degree = starts[vertex], starts[vertex + 1] - starts[vertex]
            energy = gs = gt = hss = hst = htt = 0.0
            for k in range(degree):
                i = first + k
                a, b = rings[i, 0], rings[i, 1]
                ax, ay, az = points[a, 0] - x, points[a, 1] - y, points[a, 2] - z
                bx, by, bz = points[b, 0] - x, points[b, 1] - y, points[b, 2] - z
                au, av = ax * ux + ay * uy + az * uz, ax * vx + ay * vy + az * vz
                bu, bv = bx * ux + by * uy + bz * uz, bx * vx + by * vy + bz * vz
                aa, bb = ax * ax + ay * ay + az * az, bx * bx + by * by + bz * bz
                area = au * bv - av * bu
                area_s = av * (1 - bb / 2) - bv * (1 - aa / 2)
                area_t = bu * (1 - aa / 2) - au * (1 - bb / 2)
                # The energy is top / area + area, with top quadratic in the step.
                goal = shapes[i, 3]
                wa, wb = goal * shapes[i, 2], goal * shapes[i, 1]
                far = (ax - bx) ** 2 + (ay - by) ** 2 + (az - bz) ** 2
                top = wa * aa + wb * bb + goal * (shapes[i, 0] * far + goal)
                top_s, top_t = -2 * (wa * au + wb * bu), -2 * (wa * av + wb * bv)
                terms[k, 0], terms[k, 1], terms[k, 2] = area, area_s, area_t
                terms[k, 3], terms[k, 4], terms[k, 5] = top, top_s, top_t
                terms[k, 6] = wa * (2 - aa) + wb * (2 - bb)
                inverse = 1 / area
                ratio = top * inverse
                energy += ratio + area
                ds, dt = (top_s - ratio * area_s) * inverse, (top_t - ratio * area_t) * inverse
                gs, gt = gs + ds + area_s, gt + dt + area_t
                hss += 2 * (wa + wb - ds * area_s) * inverse
                htt += 2 * (wa + wb - dt * area_t) * inverse
                hst -= (ds * area_t + dt * area_s) * inverse
            scale = overshoot / (hss * htt - hst * hst)
            s, t = (hst * gt - htt * gs) * scale, (hst * gs - hss * gt) * scale
            for _ in range(8):
                shrink = 1 / np.sqrt(1 + s * s + t * t)
                trial = 0.0
                for k in range(degree):
                    area = (terms[k, 0] + s * terms[k, 1] + t * terms[k, 2]) * shrink
                    top = terms[k, 3] + (s * terms[k, 4] + t * terms[k, 5]) * shrink
                    top += terms[k, 6] * (s * s + t * t) * shrink**2 / (1 + shrink)
                    trial += top / area + area if area > 0 else np.inf
                if trial < energy:
                    points[vertex, 0] = (x + s * ux + t * vx) * shrink
                    points[vertex, 1] = (y + s * uy + t * vy) * shrink
                    points[vertex, 2] = (z + s * uz + t * vz) * shrink
                    break
                s, t = s / 2, t / 2
