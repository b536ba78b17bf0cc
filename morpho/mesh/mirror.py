"""Which point of a template's right hemisphere mirrors each point of its left one."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from morpho.arrays import Floats, Ints
from morpho.mesh.basics import unit
from morpho.mesh.depth import depth_potentials, grid_level, handedness, on_icosphere
from morpho.mesh.diffusion import MaskedSmoother
from morpho.mesh.folds import flipped, unfold
from morpho.mesh.icosphere import icosphere
from morpho.mesh.resample import interpolation_matrix
from morpho.mesh.rotation import best_orthogonal, standardised
from morpho.mesh.warp import Warp

# fsaverage's best orthogonal map is 17 degrees from the reflection in x.
_CONVENTION = np.radians(8)
_SYMMETRIC = 0.005  # RMS gap between mirrored surfaces, in RMS radii: 0.25 mm for a hemisphere
_POSITION_WEIGHT = 5.0  # of coordinates in RMS radii, beside depth of unit variance
_STAGES = ((0.15, 1.0), (0.08, 0.3), (0.0, 0.3))  # blur in radians, stiffness


def mirror_correspondence(
    left_vertices: Floats, right_vertices: Floats, faces: Ints, sphere: Floats
) -> Floats:
    """(n, 3) unit points of the right sphere that match each point of the left sphere.

    Both surfaces are given at the points of one sphere mesh, in a space whose x runs roughly from
    left to right. For a whole-brain surface, give it as both.

    Where the spheres mirror each other in a coordinate plane by convention (fs_LR, CIVET), the
    result is that exact reflection, and the template's own asymmetry is left to be measured. It is
    also an exact orthogonal map wherever one makes the template symmetric. Otherwise (fsaverage)
    it is the best orthogonal map and then a smooth warp that matches depth and position.
    """
    sphere, level = unit(sphere), grid_level(len(sphere))
    grid = icosphere(level)[0]
    mirrored = np.asarray(left_vertices) * [-1, 1, 1]
    left = on_icosphere(mirrored, faces, sphere, level)
    right = on_icosphere(right_vertices, faces, sphere, level)

    def gap(places: Floats, samples: Floats, mesh: tuple[Floats, Ints, Floats]) -> Floats:
        """Offsets from the mirrored left to the right surface, after a similarity transform."""
        found = interpolation_matrix(mesh[2], mesh[1], places) @ mesh[0]
        return (found - _superimposed(samples, found)) / _rms(found - found.mean(axis=0))

    # The orthogonal map is fitted at the mesh's own vertices, where a symmetric template is exact.
    chosen = np.random.default_rng(0).permutation(len(sphere))[:2000]
    probes = (mirrored[chosen], (np.asarray(right_vertices, dtype=np.float64), faces, sphere))
    closest = KDTree(right).query(left)[1]
    start = best_orthogonal(grid, grid[closest], handedness(left, level) * handedness(right, level))
    fit = least_squares(
        lambda turn: gap(sphere[chosen] @ _turned(start, turn), *probes).ravel(),
        np.zeros(3),
        max_nfev=12,
    )
    matrix = _turned(start, fit.x)
    convention = _nearby_convention(matrix)
    for candidate in (convention, matrix):
        if candidate is not None and _rms(gap(sphere[chosen] @ candidate, *probes)) < _SYMMETRIC:
            return sphere @ candidate

    warp = _match(on_icosphere(mirrored, faces, sphere @ matrix, level), right, level)
    if convention is not None:
        # Unless the warp explains nearly all of the gap, the sides differ in shape, not in sphere.
        before = _rms(gap(sphere[chosen] @ convention, *probes))
        if _rms(gap(warp(sphere[chosen] @ matrix), *probes)) > before / 3:
            return sphere @ convention
    places = warp(sphere @ matrix)
    return places if flipped(sphere, faces).any() else unfold(places, faces)


def _match(moving: Floats, fixed: Floats, level: int) -> Warp:
    grid, faces = icosphere(level)
    depths = [standardised(depth_potentials(shape, faces, [0.2])) for shape in (moving, fixed)]
    warp = Warp(level)
    for fwhm, stiffness in _STAGES:
        # The better the points match, the better the two surfaces can be laid over each other.
        aligned = _superimposed(moving, interpolation_matrix(grid, faces, warp.points) @ fixed)
        blur = MaskedSmoother(grid, faces, None, fwhm)
        warp.fit(
            blur(np.hstack([depths[0], _POSITION_WEIGHT * aligned])),
            blur(np.hstack([depths[1], _POSITION_WEIGHT * fixed])),
            stiffness,
        )
    return warp


def _superimposed(points: Floats, target: Floats) -> Floats:
    """The points shifted, turned and scaled to lie over the target."""
    points, centred = points - points.mean(axis=0), target - target.mean(axis=0)
    turned = points @ best_orthogonal(points, centred, determinant=1)
    return turned * (_rms(centred) / _rms(points)) + target.mean(axis=0)


def _nearby_convention(matrix: Floats) -> Floats | None:
    """The map that only changes signs of coordinates, if one is close to this orthogonal map."""
    for signs in product([1.0, -1.0], repeat=3):
        if np.diagonal(matrix) @ signs > 1 + 2 * np.cos(_CONVENTION):
            return np.diag(signs)
    return None


def _turned(matrix: Floats, turn: Floats) -> Floats:
    return matrix @ Rotation.from_rotvec(turn).as_matrix()


def _rms(vectors: Floats) -> float:
    return float(np.sqrt((vectors**2).sum(axis=1).mean()))
