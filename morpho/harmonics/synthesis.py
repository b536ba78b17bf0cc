"""The values of a series at points of the sphere, by whichever transform is quicker."""

from __future__ import annotations

import numpy as np

from morpho.arrays import Floats
from morpho.harmonics.transforms import angles, scattered_values

# Fewer points gain little from a stencil. More are a scan's own mesh, which is seldom used again.
_STENCIL_SIZES = range(10_000, 70_000)


def synthesize(coefficients: Floats, points: Floats) -> Floats:
    """(n, c) values of a (K, c) series at (n, 3) points of the sphere; (n,) for a (K,) series.

    Read-only ``points``, as many as a template has, get a stencil that is kept for the next call.
    The error is about 1e-8 of a column's largest value.
    """
    columns = np.asarray(coefficients, dtype=np.float64).reshape(len(coefficients), -1)
    points = np.asarray(points)
    if not len(points) or not columns.size:
        values: Floats = np.empty((len(points), columns.shape[1]))
    elif len(points) in _STENCIL_SIZES and not points.flags.writeable:
        from morpho.harmonics.stencil import stencil_values

        values = stencil_values(columns, points)
    else:
        values = scattered_values(columns, angles(points))
    return values.reshape(len(points), *np.shape(coefficients)[1:])
