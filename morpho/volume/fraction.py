"""The share of each voxel that lies between the white and pial surfaces.

Rays run through the grid along its last axis. Each is cut where it crosses a surface, and its
stretches in tissue are shared out exactly among its voxels. Tissue is where a part's pial
surface winds around a point more often than its white surface, which stays meaningful when
surfaces cross themselves or each other.

The rays stand on a slanted lattice, n² + 1 to a voxel, so that no two in a voxel share an x or a y
and a wall along the grid is resolved as finely as any other. Whether a ray meets a triangle is
decided in integers, so none slips between two triangles or meets both.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numba import njit

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import InputError
from morpho.runtime.threads import thread_map
from morpho.volume.grid import Grid, checked_points, slabs

_RAY_SPACING = 0.5  # mm, roughly
_BITS = 12  # binary places of a vertex's position among the rays
_FARTHEST = 2.0**29  # keeps products of positions within 64 bits
_DEPTH_BITS = 16  # binary places of a crossing's depth, in voxels
_TAG_BITS = 16  # below its depth, a crossing holds its part and, in the last bit, its direction


def tissue_fraction(grid: Grid, parts: Sequence[tuple[Floats, Floats, Ints, Bools]]) -> Floats:
    """The share of each voxel inside a pial surface and outside its white one, as float32.

    Parameters
    ----------
    parts : sequence of (white, pial, faces, cortex)
        For each hemisphere: (n, 3) paired vertices in mm, the (m, 3) triangles of their closed
        mesh, facing in or out, and an (n,) mask. Outside the mask the tissue has no thickness.

    Notes
    -----
    Where tissue overlaps it counts once, and where the white surface is outside the pial it counts
    as none, so values are within 0 and 1.
    """
    fraction = np.zeros(grid.shape, dtype=np.float32)
    if not parts:
        return fraction
    slant = int(np.clip(round(grid.voxel_size[:2].max() / _RAY_SPACING), 2, 8))
    rays = slant**2 + 1
    shells = [_shell(grid, slant, *part) for part in parts]

    def fill(slab: tuple[int, int]) -> None:
        shape = (slab[1] - slab[0], *grid.shape[1:])
        count, crossings = 0, np.empty((8 * rays * shape[0] * shape[1], 2), np.int64)
        for number, (vertices, faces, cortex, outward) in enumerate(shells):
            for surface, entering in zip(vertices, (not outward, outward), strict=True):
                job = (surface, faces, cortex, 2 * number + entering, slant, slab[0], shape)
                while (end := _cross(*job, crossings, count)) >= len(crossings):
                    crossings = np.vstack([crossings[:count], np.empty((2 * end, 2), np.int64)])
                count = end
        _share_out(crossings[:count], len(parts), rays, fraction[slab[0] : slab[1]])

    list(thread_map(fill, slabs(grid.shape[0])))
    return fraction


def _shell(
    grid: Grid, slant: int, white: Floats, pial: Floats, faces: Ints, cortex: Bools
) -> tuple[list[Ints], Ints, Bools, bool]:
    """A part in the rays' fixed-point coordinates, and whether its triangles face outward there."""
    white, pial = checked_points(white), checked_points(pial)
    faces, cortex = np.ascontiguousarray(faces, np.int32), np.ascontiguousarray(cortex, bool)
    paired = white.shape == pial.shape and cortex.shape == (len(white),)
    triangles = faces.ndim == 2 and faces.shape[1] == 3 and faces.size > 0
    if not (paired and triangles and faces.min() >= 0 and faces.max() < len(white)):
        raise InputError(
            f"White {white.shape}, pial {pial.shape}, faces {faces.shape} and cortex mask "
            f"{cortex.shape} do not match; give all four from one mesh."
        )
    from_corner = np.linalg.inv(grid.affine)[:3]
    from_corner[:, 3] += 0.5
    from_corner[:2, 3] -= 0.5 / (slant**2 + 1)  # centres the rays in their voxel
    to_rays = np.array([[slant, 1, 0], [-1, slant, 0], [0, 0, 2 ** (_DEPTH_BITS - _BITS)]])
    transform = 2**_BITS * to_rays @ from_corner
    inner, outer = (_fixed_point(np.ascontiguousarray(v), transform) for v in (white, pial))
    outward = _faces_outward(outer, faces)
    outer[~cortex] = inner[~cortex]
    return [inner, outer], faces, cortex, outward


@njit(cache=True, nogil=True)
def _fixed_point(points: Floats, transform: Floats) -> Ints:
    fixed = np.empty(points.shape, np.int32)
    for point in range(len(points)):
        for axis in range(3):
            value = transform[axis, 3]
            for other in range(3):
                value += transform[axis, other] * points[point, other]
            fixed[point, axis] = np.rint(min(max(value, -_FARTHEST), _FARTHEST))
    return fixed


@njit(cache=True, nogil=True)
def _faces_outward(vertices: Ints, faces: Ints) -> bool:
    """Whether the enclosed volume, summed as a column under each triangle, is positive."""
    volume = 0.0
    for face in range(len(faces)):
        a, b, c = vertices[faces[face, 0]], vertices[faces[face, 1]], vertices[faces[face, 2]]
        area = (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])
        volume += float(area) * (a[2] + b[2] + c[2])
    return volume >= 0


@njit(cache=True, nogil=True)
def _side(du: int, dv: int, u: int, v: int) -> tuple[int, int]:
    """How far left of an edge (du, dv) a point (u, v) from its start is, and the least that counts.

    A ray exactly on an edge belongs to just one of the two triangles that share it.
    """
    return du * v - dv * u, 0 if dv > 0 or (dv == 0 and du > 0) else 1


@njit(cache=True, nogil=True)
def _cross(
    vertices: Ints,
    faces: Ints,
    cortex: Bools,
    tag: int,
    slant: int,
    first: int,
    shape: tuple[int, ...],
    crossings: Ints,
    count: int,
) -> int:
    """Append a (ray, depth and tag) row for each crossing of a surface in the slab from `first`.

    Returns the new count of rows. If that reaches the length of `crossings`, rows were lost.
    `tag` is that of a triangle facing down the rays. Ray (u, v) stands at x = slant · u − v,
    y = u + slant · v, in units of 1 / (slant² + 1) voxels.
    """
    rays = slant * slant + 1
    nx, ny, nz = shape
    x0, x1, y1 = first * rays, (first + nx) * rays, ny * rays
    u_low, u_high = slant * first, slant * (first + nx) + ny
    v_low, v_high = -(first + nx), slant * ny - first
    per_ray, last = 1.0 / rays, len(crossings) - 1
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        if not (cortex[a] or cortex[b] or cortex[c]):
            continue  # white and pial coincide, and would cancel
        au, av, az = vertices[a, 0], vertices[a, 1], vertices[a, 2]
        bu, bv, bz = vertices[b, 0], vertices[b, 1], vertices[b, 2]
        cu, cv, cz = vertices[c, 0], vertices[c, 1], vertices[c, 2]
        area = (bu - au) * (cv - av) - (bv - av) * (cu - au)
        if area == 0:
            continue
        direction = tag ^ (area > 0)
        if area < 0:
            bu, bv, bz, cu, cv, cz = cu, cv, cz, bu, bv, bz
        per_area = 1.0 / abs(area)
        u0, u1 = max(-(-min(au, bu, cu) >> _BITS), u_low), min(max(au, bu, cu) >> _BITS, u_high)
        v0, v1 = max(-(-min(av, bv, cv) >> _BITS), v_low), min(max(av, bv, cv) >> _BITS, v_high)
        for u in range(u0, u1 + 1):
            for v in range(v0, v1 + 1):
                pu, pv = u << _BITS, v << _BITS
                wa, least_a = _side(cu - bu, cv - bv, pu - bu, pv - bv)
                wb, least_b = _side(au - cu, av - cv, pu - cu, pv - cv)
                wc, least_c = _side(bu - au, bv - av, pu - au, pv - av)
                x, y = slant * u - v, u + slant * v
                inside = (wa - least_a) | (wb - least_b) | (wc - least_c)
                inside |= (x - x0) | (x1 - 1 - x) | y | (y1 - 1 - y)
                depth = az + (float(wb) * (bz - az) + float(wc) * (cz - az)) * per_area
                depth = min(max(depth, 0.0), float(nz << _DEPTH_BITS))
                # Always written and only sometimes kept: a branch here would be unpredictable.
                row = min(count, last)
                crossings[row, 0] = (x - x0) * ny + int((y + 0.5) * per_ray)
                crossings[row, 1] = int(depth) << _TAG_BITS | direction
                count += inside >= 0
    return count


@njit(cache=True, nogil=True)
def _share_out(crossings: Ints, n_parts: int, rays: int, fraction: Floats) -> None:
    """Fill a slab from the crossings of its rays, which number `rays` to a voxel."""
    nx, ny, nz = fraction.shape
    ends = np.zeros(nx * rays * ny + 1, np.int64)
    for row in range(len(crossings)):
        ends[crossings[row, 0] + 1] += 1
    for ray in range(1, len(ends)):
        ends[ray] += ends[ray - 1]
    by_ray = np.empty(len(crossings), np.int64)
    for row in range(len(crossings)):
        by_ray[ends[crossings[row, 0]]] = crossings[row, 1]
        ends[crossings[row, 0]] += 1

    voxel = 1 << _DEPTH_BITS
    winding = np.zeros(n_parts, np.int64)
    steps = np.zeros((ny, nz + 2), np.int64)  # changes of the length in tissue, voxel to voxel
    start = 0
    for i in range(nx):
        for ray in range(i * rays * ny, (i + 1) * rays * ny):
            stop = ends[ray]
            for unsorted in range(start + 1, stop):
                place, crossing = unsorted, by_ray[unsorted]
                while place > start and by_ray[place - 1] > crossing:
                    by_ray[place] = by_ray[place - 1]
                    place -= 1
                by_ray[place] = crossing
            j, around = ray % ny, 0  # `around` counts the parts whose tissue the ray is in
            for place in range(start, stop):
                depth, tag = by_ray[place] >> _TAG_BITS, by_ray[place] & (1 << _TAG_BITS) - 1
                before, was_in = winding[tag >> 1], int(around > 0)
                winding[tag >> 1] = after = before + 2 * (tag & 1) - 1
                around += int(after > 0) - int(before > 0)
                change, k, within = int(around > 0) - was_in, depth >> _DEPTH_BITS, depth % voxel
                steps[j, k] += change * (voxel - within)
                steps[j, k + 1] += change * within
            for part in range(n_parts):
                winding[part] = 0
            start = stop
        for j in range(ny):
            length = 0
            for k in range(nz):
                length += steps[j, k]
                fraction[i, j, k] = length / (rays * voxel)
        steps[:] = 0
