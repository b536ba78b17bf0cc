"""Continue a series over the part of the sphere where it means nothing, such as the medial wall."""

from __future__ import annotations

import numpy as np
from numba import njit

from morpho.arrays import Bools, Floats
from morpho.harmonics.basis import degree_of
from morpho.harmonics.transforms import from_grid, gauss_rings, to_grid

_CLEAR = 0.1  # a value that owes less than this to the hole is taken as it is
_FAINT = 0.5  # the blur at the hole's edge; less would magnify detail that is no part of the step


def _rings(degree: int) -> int:
    """More than the series needs, since the hole's edge is as fine as the scan's mesh."""
    return max(min(3 * (degree + 1), 160), degree + 1)


def grid_points(degree: int) -> Floats:
    """(n, 3) the points of the sphere at which `filled` takes its mask, for this degree."""
    theta, _, count = gauss_rings(_rings(degree))
    phi, sine = 2 * np.pi * np.arange(count) / count, np.sin(theta)[:, None]
    axes = np.broadcast_arrays(sine * np.cos(phi), sine * np.sin(phi), np.cos(theta)[:, None])
    return np.stack(axes, axis=-1).reshape(-1, 3)


def filled(coefficients: Floats, known: Bools, only: Bools | None = None) -> Floats:
    """A (K, c) series whose values outside `known` are carried in from the nearest known ones.

    `known` is (n,), at `grid_points`. Smoothing the outcome mixes no unknown value into the rest.
    With `only`, the unknown points outside that mask are left as they are.
    """
    changed = ~known if only is None else ~known & only
    if not changed.any() or not known.any():
        return coefficients
    degree = degree_of(len(coefficients))
    rings = _rings(degree)
    values, areas = to_grid(coefficients, rings), gauss_rings(rings)[1][:, None]
    hole = ~known.reshape(values.shape[1:])
    # The series blurs the step at the hole's edge just as it would blur the hole's own outline.
    blur = to_grid(from_grid((hole * areas)[None], degree), rings)[0]
    clear = ~hole & (blur < _CLEAR)
    step = (_continued(values, clear if clear.any() else ~hole) - values) / np.maximum(blur, _FAINT)
    return coefficients + from_grid(step * changed.reshape(hole.shape) * areas, degree)


@njit(cache=True, nogil=True)
def _continued(values: Floats, known: Bools) -> Floats:
    """Fill (c, rings, longitudes) values layer by layer, each point with its neighbours' mean."""
    values, known = values.copy(), known.copy()
    rings, count = known.shape
    waiting, total = np.argwhere(~known), np.zeros(len(values))
    while len(waiting):
        reached = np.zeros(len(waiting), np.bool_)
        for index in range(len(waiting)):
            ring, place = waiting[index, 0], waiting[index, 1]
            total[:], weight = 0, 0
            for near in range(max(ring - 1, 0), min(ring + 2, rings)):
                for beside in (place - 1, place, place + 1 - count):  # negative indices wrap
                    if known[near, beside]:
                        weight += 1
                        for column in range(len(values)):
                            total[column] += values[column, near, beside]
            if weight:
                reached[index] = True
                for column in range(len(values)):
                    values[column, ring, place] = total[column] / weight
        for ring, place in waiting[reached]:
            known[ring, place] = True
        waiting = waiting[~reached]
    return values
