"""Affine maps between surfaces, found and applied on their coefficients.

A shape is (n_surfaces, K, 3). By Parseval's identity, least squares on coefficients is least
squares over the whole sphere.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from scipy.linalg import polar

from morpho.arrays import Floats
from morpho.harmonics.basis import SPHERE_AREA

_CONSTANT = np.sqrt(SPHERE_AREA)  # the degree-0 coefficient of the function 1
_TOLERANCE = 1e-5  # of the shape's size
_MOST_PASSES = 12


def moved(shape: Floats, affine: Floats) -> Floats:
    """The coefficients after a (4, 4) affine map; also of one (K, 3) surface."""
    result = shape @ affine[:3, :3].T
    result[..., 0, :] += _CONSTANT * affine[:3, 3]
    return result


def rms(shape: Floats) -> float:
    """Root mean square length over all points of all surfaces, in mm."""
    return float(np.sqrt(np.vdot(shape, shape) / (SPHERE_AREA * len(shape))))


def centre_of(shape: Floats) -> Floats:
    """(3,) the mean of all points of all surfaces."""
    return shape[:, 0].mean(axis=0) / _CONSTANT


def radius_of(shape: Floats) -> float:
    """Root mean square distance of the points from their centre, in mm."""
    return rms(_centred(shape)[0].reshape(shape.shape))


def _centred(shape: Floats) -> tuple[Floats, Floats]:
    centre = centre_of(shape)
    rows = shape.copy()
    rows[:, 0] -= _CONSTANT * centre
    return rows.reshape(-1, 3), centre


def best_affine(shape: Floats, target: Floats) -> Floats:
    """The affine map that brings a shape nearest to a target."""
    (ours, start), (theirs, end) = _centred(shape), _centred(target)
    affine = np.eye(4)
    affine[:3, :3] = np.linalg.lstsq(ours.T @ ours, ours.T @ theirs, rcond=None)[0].T
    affine[:3, 3] = end - affine[:3, :3] @ start
    return affine


def procrustes_target(shapes: Callable[[], Iterable[tuple[Floats, float]]]) -> Floats:
    """The target of generalised affine Procrustes, from passes over (shape, weight) pairs.

    Any affine image of a solution is one too. This is the one that on average neither
    stretches, turns nor shifts the shapes, so millimetres keep their meaning and none is favoured.
    """
    target = None
    for _ in range(_MOST_PASSES):
        total, mean, centre = 0.0, np.zeros(3), np.zeros(3)
        turn, stretch = np.zeros((3, 3)), np.zeros((3, 3))
        for shape, weight in shapes():
            target = shape if target is None else target
            affine = best_affine(shape, target)
            rotation, scaling = polar(np.linalg.pinv(affine[:3, :3]))
            total += weight
            mean = mean + weight * moved(shape, affine)
            turn, stretch = turn + weight * rotation, stretch + weight * scaling
            centre = centre + weight * centre_of(shape)
        assert target is not None
        average = mean / total
        gauge = np.eye(4)
        gauge[:3, :3] = polar(turn)[0] @ stretch / total
        gauge[:3, 3] = centre / total - gauge[:3, :3] @ _centred(average)[1]
        previous, target = target, moved(average, gauge)
        if rms(target - previous) < _TOLERANCE * radius_of(target):
            break
    # Regression shrinks each shape a little, so this target is a little larger than their mean.
    return moved(previous, gauge)
