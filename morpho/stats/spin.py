"""The spin test: is the correlation of two surface maps more than their smoothness explains?"""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from numba import njit

from morpho.arrays import Floats, Ints
from morpho.errors import InputError
from morpho.mesh.basics import unit
from morpho.runtime.resources import workers
from morpho.runtime.threads import thread_map
from morpho.stats.overlap import weighted_correlation

_BATCH = 50
_MIRROR = np.outer([-1.0, 1, 1], [-1.0, 1, 1])  # turns a rotation into its mirror image in x

Maps = Mapping[str, Floats]


def spin_test(
    first: Maps, second: Maps, sphere: Maps, weights: Maps, permutations: int = 1000, seed: int = 0
) -> tuple[float, float]:
    """The weighted correlation of two maps, and its two-sided p under random rotations.

    All arguments are by part: (n,) values, (n, 3) points of the sphere and (n,) areas. The part
    "right" turns as the mirror image of the others. NaN marks the medial wall, which turns with
    its map: each rotation is judged where both maps then have cortex. Both results are NaN if
    either map is constant.
    """
    _check(first, second, sphere, weights, permutations)
    joined = [np.concatenate([maps[part] for part in first]) for maps in (first, second, weights)]
    observed = weighted_correlation(*joined)
    if np.isnan(observed):
        return np.nan, np.nan
    null = spin_null(first, second, sphere, weights, permutations, seed)
    null = null[~np.isnan(null)]  # a small region may be turned wholly off the other
    return observed, float((1 + np.sum(np.abs(null) >= abs(observed) - 1e-6)) / (1 + len(null)))


def spin_null(
    first: Maps, second: Maps, sphere: Maps, weights: Maps, permutations: int, seed: int
) -> Floats:
    """(permutations,) correlations of the rotated first map with the second."""
    from scipy.spatial.transform import Rotation

    first, second = _standardised(first), _standardised(second)
    parts = []
    for part in sorted(first):
        points = unit(np.asarray(sphere[part], np.float64))
        kept = np.isfinite(second[part]) & (np.asarray(weights[part]) > 0)
        arguments = (
            first[part].astype(np.float32)[_nearest_table(points.tobytes())],
            np.ascontiguousarray(points[kept].T, np.float32),
            second[part][kept],
            np.asarray(weights[part], np.float64)[kept],
        )
        parts.append((_MIRROR if part == "right" else 1.0, arguments))

    def correlate(start: int) -> Floats:
        # A normal vector in four dimensions points to a uniformly random rotation.
        draws = np.random.default_rng([seed, start]).standard_normal((_BATCH, 4))
        turns = Rotation.from_quat(draws[: permutations - start]).as_matrix()
        sums = [_moments((turns * side).astype(np.float32), *rest) for side, rest in parts]
        total, *moments = np.sum(sums, axis=0).T
        x, y, xx, yy, xy = np.array(moments) / np.where(total > 0, total, np.nan)
        spread = (xx - x * x) * (yy - y * y)
        return (xy - x * y) / np.sqrt(np.where(spread > 1e-12, spread, np.nan))

    return np.concatenate(list(thread_map(correlate, range(0, permutations, _BATCH))))


def _check(first: Maps, second: Maps, sphere: Maps, weights: Maps, permutations: int) -> None:
    if permutations < 1:
        raise InputError(f"permutations is {permutations!r}; give a whole number, 1 or more.")
    if not first or set(first) != set(second) or not set(first) <= set(sphere) & set(weights):
        raise InputError(
            f"The maps have the parts {sorted(first)} and {sorted(second)}, and the spheres "
            f"{sorted(sphere)}; a spin test needs both maps, a sphere and areas for each part."
        )
    for part in first:
        shapes = [np.shape(maps[part]) for maps in (first, second, weights, sphere)]
        if shapes != [shapes[3][:1]] * 3 + [(*shapes[3][:1], 3)]:
            raise InputError(
                f"The {part} maps, areas and sphere are shaped {shapes}; give values at every "
                "point of one sphere, with NaN outside the cortex."
            )


def _standardised(maps: Maps) -> dict[str, Floats]:
    joined = np.concatenate(list(maps.values())).astype(np.float64)
    finite = joined[np.isfinite(joined)]
    return {
        part: np.where(np.isfinite(values), (values - finite.mean()) / finite.std(), np.nan)
        for part, values in maps.items()
    }


@lru_cache(maxsize=2)
def _nearest_table(packed: bytes) -> Ints:
    """(6, side, side): the point nearest to each cell of a cube around the sphere.

    Cells are under half as wide as the points are apart, so a look-up misses the nearest point
    only near a tie, and then gives the next nearest. The points come as bytes, so that a study's
    tests on one sphere share a table.
    """
    from scipy.spatial import KDTree

    points = np.frombuffer(packed).reshape(-1, 3)
    side = max(64, round(1.25 * len(points) ** 0.5))
    centres = (np.arange(side) + 0.5) * 2 / side - 1
    u, v = np.meshgrid(centres, centres, indexing="ij")
    faces = [
        np.roll(np.stack([np.full_like(u, sign), u, v], axis=-1), axis, axis=-1)
        for axis in range(3)
        for sign in (1.0, -1.0)
    ]
    nearest = KDTree(points).query(unit(np.reshape(faces, (-1, 3))), workers=workers())[1]
    return nearest.reshape(6, side, side)


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"})
def _moments(turns: Floats, table: Floats, points: Floats, fixed: Floats, areas: Floats) -> Floats:
    """(len(turns), 6) weighted sums of 1, x, y, x², y² and xy, with x looked up in the table."""
    side, count = table.shape[1], len(fixed)
    half, values = np.float32(side / 2), table.ravel()
    sums, cells = np.zeros((len(turns), 6)), np.empty(count, np.uint32)
    looked_up = np.empty(count, np.float32)
    for index in range(len(turns)):
        (a, b, c), (d, e, f), (g, h, i) = turns[index, 0], turns[index, 1], turns[index, 2]
        for point in range(count):
            p, q, r = points[0, point], points[1, point], points[2, point]
            x, y, z = a * p + b * q + c * r, d * p + e * q + f * r, g * p + h * q + i * r
            axis, depth, u, v = 0, x, y, z
            if abs(y) > abs(depth):
                axis, depth, u, v = 1, y, z, x
            if abs(z) > abs(depth):
                axis, depth, u, v = 2, z, x, y
            scale = half / abs(depth)
            row = min(np.int32(u * scale + half), side - 1)
            column = min(np.int32(v * scale + half), side - 1)
            cells[point] = ((2 * axis + (depth < 0)) * side + row) * side + column
        for point in range(count):
            looked_up[point] = values[cells[point]]
        total = sx = sy = sxx = syy = sxy = 0.0
        for point in range(count):
            spun, still = np.float64(looked_up[point]), fixed[point]
            area = areas[point] if spun == spun else 0.0
            spun = spun if spun == spun else np.float64(0)
            total += area
            sx += area * spun
            sy += area * still
            sxx += area * spun * spun
            syy += area * still * still
            sxy += area * spun * still
        sums[index] = total, sx, sy, sxx, syy, sxy
    return sums
