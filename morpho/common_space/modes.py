"""The principal components of a cohort's smoothed shapes."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np

from morpho.arrays import Floats
from morpho.common_space import coefficients
from morpho.common_space.coefficients import Named
from morpho.common_space.frame import Frame
from morpho.errors import InputError
from morpho.schema.ledger import Row

_NEGLIGIBLE = 1e-9  # of the first mode's variance
_LEAST_VARIANCE = 1e-9  # mm², the rounding of stored coefficients
_COLUMNS_AT_ONCE = 4096


class Components(NamedTuple):
    steps: Floats  # (count, n_surfaces, K, 3) one standard deviation, before the kernel's weights
    scores: Floats  # (n_scans, count) in standard deviations
    variances: Floats  # (count,) mm², the mean over points and surfaces
    total: float  # of all components


def principal_components(
    frame: Frame, rows: Sequence[Row], surfaces: Sequence[Named], count: int
) -> Components:
    """Of the subjects' mean shapes; fewer than ``count`` if no more vary."""
    if not isinstance(count, Integral) or count < 1:
        raise InputError(f"count is {count!r}; give a whole number from 1.")
    shapes = coefficients.deviations(frame, rows, surfaces)
    scans = shapes.reshape(len(rows), -1)
    people = coefficients.subject_means(scans, rows)
    weights = coefficients.distance_weights(frame, len(surfaces))
    squares = np.broadcast_to(weights**2, shapes.shape[1:]).ravel()
    blocks = [slice(i, i + _COLUMNS_AT_ONCE) for i in range(0, len(squares), _COLUMNS_AT_ONCE)]

    # There are far fewer subjects than coefficients, so their inner products are decomposed.
    products = sum((scans[:, at] * squares[at]) @ people[:, at].T for at in blocks)
    freedom = len(people) - 1
    values, vectors = np.linalg.eigh(coefficients.subject_means(np.array(products), rows))
    variances, vectors = values[::-1] / freedom, vectors[:, ::-1]
    real = int((variances > max(_NEGLIGIBLE * variances[0], _LEAST_VARIANCE)).sum())
    if not (count := min(count, real, freedom)):
        raise InputError("All subjects have one shape in the common space, so it has no modes.")
    mixes = vectors[:, :count] / np.sqrt(freedom)
    steps = np.hstack([mixes.T @ people[:, at] for at in blocks])
    # A mode's sign is arbitrary. This one does not depend on the order of the subjects.
    signs = np.sign(steps[np.arange(count), np.abs(steps * np.sqrt(squares)).argmax(axis=1)])
    return Components(
        (signs[:, None] * steps).reshape(count, *shapes.shape[1:]),
        products @ (mixes * signs) / variances[:count],
        variances[:count],
        float(variances.sum()),
    )
