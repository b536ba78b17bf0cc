"""How well the folds of two surfaces fall on the same places of the sphere.

Everything here takes (K, 3) coefficients, and does not depend on a surface's position, orientation
or size in space. Folds are degrees 6 to 16: the main sulci, which a registration aligns.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from morpho.arrays import Floats
from morpho.harmonics.basis import SPHERE_AREA, degrees, generators, resized
from morpho.harmonics.transforms import rotate

FOLD_DEGREE = 16
_FOLDS = (6, FOLD_DEGREE)
_BANDS = ((2, 5), (4, 10), _FOLDS)  # broad shapes still overlap after a large turn
_CLOSE = 0.6  # a match that leaves only a small turn to find
_STEPS = 6


def _band(series: Floats, band: tuple[int, int]) -> Floats:
    """Some degrees, weighted as the surface's slope weights them, at unit length."""
    ell = degrees(band[1])
    rows = resized(series, band[1]) * np.where(ell >= band[0], ell, 0)[:, None]
    return rows / max(float(np.linalg.norm(rows)), 1e-300)


def fold_depth(series: Floats) -> float:
    """The root mean square size of the folds, in mm: about 4 for an adult's cortex."""
    rows = series[_FOLDS[0] ** 2 : (FOLD_DEGREE + 1) ** 2]
    return float(np.linalg.norm(rows) / np.sqrt(SPHERE_AREA))


def fold_match(series: Floats, reference: Floats) -> float:
    """The correlation of two surfaces' folds: 1 if they are the same, about 0.1 if unrelated."""
    return float(np.linalg.norm(_band(series, _FOLDS).T @ _band(reference, _FOLDS), "nuc"))


def sphere_turn(series: Floats, reference: Floats) -> tuple[float, float]:
    """The degrees by which a sphere must turn for its folds to match best, and that match.

    The search is local, and finds turns of up to about 40 degrees.
    """
    series, start = resized(series, FOLD_DEGREE), fold_match(series, reference)
    turn = Rotation.identity()
    for band in _BANDS[-1:] if start > _CLOSE else _BANDS:
        own, wanted = _band(series, band), _band(reference, band)
        for _ in range(_STEPS):
            step = _step(rotate(own, turn.as_matrix()), wanted, band[1])
            turn = Rotation.from_rotvec(step) * turn
            if np.linalg.norm(step) < np.radians(0.2):
                break
    match = fold_match(rotate(series, turn.as_matrix()), reference)
    return (float(np.degrees(turn.magnitude())), match) if match > start else (0.0, start)


def _step(own: Floats, wanted: Floats, degree: int) -> Floats:
    """A Gauss–Newton step for the sphere's rotation vector, with the pose in space taken out."""
    left, match, right = np.linalg.svd(own.T @ wanted)
    own = own @ left @ right
    slopes = [-(each @ own) for each in generators(degree)]
    slopes += [np.cross(axis, own) for axis in np.eye(3)]
    design = np.reshape(slopes, (6, -1)).T
    step = np.linalg.lstsq(design, (wanted - match.sum() * own).ravel(), rcond=1e-6)[0]
    return step[:3] / max(match.sum(), 0.5)
