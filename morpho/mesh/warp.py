"""A smooth, fold-free warp of the sphere that brings one set of maps onto another."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import sparse

from morpho.arrays import Floats, Ints
from morpho.errors import InputError
from morpho.mesh.basics import face_vectors, signed_volumes, unit
from morpho.mesh.folds import flipped, unfold
from morpho.mesh.icosphere import icosphere
from morpho.mesh.laplacian import cotangents, factorised, finite_elements
from morpho.mesh.resample import locate

_AREA_WEIGHT = 0.5
_CAPS = (0.04, 0.08, 0.16, 0.32, 0.64)  # radians
_BENDING_LENGTH = 0.05  # radians: the warp resists kinks that are smaller than this


class Warp:
    """Moves the points of an icosphere; any other point moves with the triangle that it is in.

    `fit` lowers the mean squared difference of the maps, plus a stiffness times the mean
    distortion: shear and change of area, both 0 for a rotation and infinite for a flat triangle,
    and the bending of the displacement from the rotation that the warp starts as.
    """

    def __init__(self, level: int, rotation: Floats | None = None) -> None:
        self.grid, self.faces = icosphere(level)
        self.points = self._start = self.grid if rotation is None else self.grid @ rotation
        self._stiffness, masses = finite_elements(self.grid, self.faces)
        self._shares = masses / masses.sum()
        scales = sparse.diags_array(_BENDING_LENGTH**2 / masses.sum() / masses)
        self._bending = self._stiffness @ scales @ self._stiffness
        self._cotangents, areas = cotangents(self.grid, self.faces)
        self._face_shares = areas / areas.sum()
        self._dets = 6 * signed_volumes(self.grid, self.faces)
        self._cotangents /= 4 * areas[:, None]
        corners = self.faces.T.ravel()
        self._collect = sparse.csr_array(
            (np.ones(len(corners)), (corners, np.arange(len(corners))))
        )

    def __call__(self, points: Floats) -> Floats:
        corners, weights = locate(self.grid, self.faces, points)
        return unit(np.einsum("ij,ijk->ik", weights, self.points[corners]))

    def fit(self, moving: Floats, fixed: Floats, stiffness: float, steps: int = 40) -> None:
        """Go on from the present warp until fixed(warp(p)) is like moving(p); both are (n, c)."""
        slopes = self._slopes(fixed)

        def objective(points: Floats) -> tuple[float, Floats]:
            distortion, force = self._distortion(points)
            if not np.isfinite(distortion):
                return np.inf, force
            corners, weights = locate(self.grid, self.faces, points)
            errors = np.einsum("ij,ijc->ic", weights, fixed[corners]) - moving
            pull = np.einsum("ij,ijck->ick", weights, slopes[corners])
            gradient = np.einsum("ic,ick->ik", 2 * self._shares[:, None] * errors, pull)
            cost = self._shares @ (errors**2).sum(axis=1) + stiffness * distortion
            return cost, _tangent(gradient + stiffness * force, points)

        # Steps are taken in a metric like the objective's own curvature, so they are smooth.
        steepness = self._shares @ (slopes**2).sum(axis=(1, 2))
        metric = sparse.diags_array((steepness / 2 + stiffness) * self._shares)
        metric = metric + stiffness * (self._stiffness / (2 * np.pi) + 2 * self._bending)
        self.points = _descend(objective, factorised(metric), self.points, steps)

    def _slopes(self, values: Floats) -> Floats:
        """(n, c, 3) gradients of the maps: the mean over the triangles at each grid point."""
        normals = face_vectors(self.grid, self.faces)
        areas = np.linalg.norm(normals, axis=1)
        sides = self.grid[self.faces[:, [2, 0, 1]]] - self.grid[self.faces[:, [1, 2, 0]]]
        hats = np.cross(unit(normals)[:, None], sides) / 2
        sums = np.einsum("fjc,fjk->fck", values[self.faces], hats).reshape(len(areas), -1)
        means = self._collect @ np.tile(sums, (3, 1)) / (self._collect @ np.tile(areas, 3))[:, None]
        return means.reshape(len(values), -1, 3)

    def _distortion(self, points: Floats) -> tuple[float, Floats]:
        corners = points.T[:, self.faces.T]  # (xyz, corner, face)
        after, before = corners[:, [1, 2, 0]], corners[:, [2, 0, 1]]
        normals = np.cross(after, before, axis=0)
        ratios = (corners[:, 0] * normals[:, 0]).sum(axis=0) / self._dets
        if ratios.min() <= 0:
            return np.inf, points
        sides = after - before
        pulls = sides * self._cotangents.T
        stretch = (pulls * sides).sum(axis=(0, 1))
        each = stretch / ratios - 1 + _AREA_WEIGHT * (ratios + 1 / ratios - 2)
        by_ratio = _AREA_WEIGHT - (stretch + _AREA_WEIGHT) / ratios**2
        forces = (pulls[:, [2, 0, 1]] - pulls[:, [1, 2, 0]]) * (2 * self._face_shares / ratios)
        forces += normals * (by_ratio * self._face_shares / self._dets)
        bent = self._bending @ (points - self._start)
        cost = self._face_shares @ each + (bent * (points - self._start)).sum()
        return cost, self._collect @ forces.reshape(3, -1).T + 2 * bent


def without_folds(sphere: Floats, warped: Floats, faces: Ints) -> Floats:
    """The (n, 3) points to which a warp takes a fold-free sphere, with no triangle flipped.

    The slightest bend flips a sliver, and among other slivers it has no room to turn back. No
    linear map flips any triangle, so the warp is then made linear in ever wider caps round them.
    """
    for radius in _CAPS:
        with suppress(InputError):
            return unfold(warped, faces)
        warped = warped.copy()
        for _ in range(3):
            left = sphere[faces[flipped(warped, faces), 0]]
            while len(left):
                centre = left[np.linalg.norm(left - left[0], axis=1) < radius / 2].mean(axis=0)
                left = left[np.linalg.norm(left - centre, axis=1) > 0.7 * radius]
                share = np.clip(2 - np.linalg.norm(sphere - centre, axis=1) / radius, 0, 1)
                cap = share > 0
                if np.count_nonzero(cap) > 9:
                    linear = unit(sphere[cap] @ np.linalg.lstsq(sphere[cap], warped[cap])[0])
                    share = (share**2 * (3 - 2 * share))[cap, None]
                    warped[cap] = unit(share * linear + (1 - share) * warped[cap])
    return unfold(warped, faces)


def _tangent(vectors: Floats, points: Floats) -> Floats:
    return vectors - points * np.einsum("ij,ij->i", vectors, points)[:, None]


def _descend(
    objective: Callable[[Floats], tuple[float, Floats]],
    precondition: Callable[[Floats], Floats],
    points: Floats,
    steps: int,
) -> Floats:
    """L-BFGS over unit points. SciPy's takes no preconditioner, and stops at an infinite cost."""
    cost, gradient = objective(points)
    history: deque[tuple[Floats, Floats, float]] = deque(maxlen=8)
    for _ in range(steps):
        direction, parts = -gradient, []
        for move, change, curvature in reversed(history):
            parts.append((move * direction).sum() / curvature)
            direction -= parts[-1] * change
        direction = precondition(direction)
        for (move, change, curvature), part in zip(history, reversed(parts), strict=True):
            direction += (part - (change * direction).sum() / curvature) * move
        direction = _tangent(direction, points)
        for halvings in range(12):
            trial = unit(points + direction / 2**halvings)
            trial_cost, trial_gradient = objective(trial)
            if trial_cost < cost:
                break
        else:
            break
        move, change = trial - points, trial_gradient - gradient
        if (curvature := (move * change).sum()) > 0:
            history.append((move, change, curvature))
        settled = cost - trial_cost < 1e-5 * cost
        points, cost, gradient = trial, trial_cost, trial_gradient
        if settled:
            break
    return points
