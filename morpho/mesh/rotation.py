"""Rigid alignment of point sets, and of maps on the sphere."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from morpho.arrays import Floats
from morpho.mesh.icosphere import icosphere
from morpho.mesh.resample import interpolation_matrix

_ROWS = 96  # of the latitude-longitude table in which a turned map is looked up
_TRIALS = 6000  # leaves any rotation within about 10 degrees of a trial
_FINALISTS = 6


def best_orthogonal(source: Floats, target: Floats, determinant: int | None = None) -> Floats:
    """The (3, 3) orthogonal matrix that brings ``source @ matrix`` closest to the target."""
    left, _, right = np.linalg.svd(source.T @ target)
    if determinant is not None and np.linalg.det(left @ right) * determinant < 0:
        left[:, 2] *= -1
    return left @ right


def best_rotation(moving: Floats, fixed: Floats, level: int) -> tuple[Floats, float]:
    """Search all rotations for the one under which two smooth maps correlate best.

    Both are (n, c) values on the icosphere of this level, 3 or more. The moving map at p is
    matched with the fixed one at ``p @ matrix``. Returns the matrix and the mean correlation.
    """
    polar, azimuth = np.meshgrid(
        np.linspace(0, np.pi, _ROWS + 1), np.linspace(-np.pi, np.pi, 2 * _ROWS + 1), indexing="ij"
    )
    nodes = np.stack(
        [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], axis=-1
    )
    table = interpolation_matrix(*icosphere(level), nodes.reshape(-1, 3)) @ fixed
    table = table.reshape(*polar.shape, -1)

    def mismatch(matrices: Floats, sample_level: int) -> Floats:
        points = icosphere(sample_level)[0]
        found = standardised(_look_up(table, points @ matrices))
        return -(found * standardised(moving[: len(points)])).mean(axis=(-2, -1))

    trials = Rotation.from_quat(np.random.default_rng(0).normal(size=(_TRIALS, 4)))
    scores = np.concatenate([mismatch(part, 2) for part in np.split(trials.as_matrix(), 12)])
    outcomes = []
    for _ in range(_FINALISTS):
        start = trials[int(scores.argmin())]
        scores[(trials * start.inv()).magnitude() < 0.5] = np.inf
        fit = minimize(
            lambda turn, first: mismatch(first @ Rotation.from_rotvec(turn).as_matrix(), 3),
            np.zeros(3),
            args=(start.as_matrix(),),
            method="Nelder-Mead",
            options={"initial_simplex": 0.1 * np.eye(4, 3), "xatol": 1e-3, "fatol": 1e-5},
        )
        outcomes.append((start.as_matrix() @ Rotation.from_rotvec(fit.x).as_matrix(), -fit.fun))
    return max(outcomes, key=lambda outcome: outcome[1])


def standardised(values: Floats) -> Floats:
    """(..., n, c) values with mean 0 and variance 1 over n. A constant map becomes zeros."""
    centred = values - values.mean(axis=-2, keepdims=True)
    return centred / np.sqrt((centred**2).mean(axis=-2, keepdims=True) + 1e-24)


def _look_up(table: Floats, points: Floats) -> Floats:
    scale = _ROWS / np.pi * (1 - 1e-12)
    row = np.arccos(np.clip(points[..., 2], -1, 1)) * scale
    column = (np.arctan2(points[..., 1], points[..., 0]) + np.pi) * scale
    i, j = row.astype(int), column.astype(int)
    down, across = (row - i)[..., None], (column - j)[..., None]
    upper = table[i, j] * (1 - across) + table[i, j + 1] * across
    lower = table[i + 1, j] * (1 - across) + table[i + 1, j + 1] * across
    return upper * (1 - down) + lower * down
