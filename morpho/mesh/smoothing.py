"""Smooth a map on a mesh by any of the three methods."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from morpho.arrays import Floats, Ints
from morpho.errors import InputError
from morpho.mesh.diffusion import MaskedSmoother
from morpho.mesh.eigenfunctions import EigenSmoother
from morpho.mesh.heat_kernel import HeatKernelSmoother
from morpho.mesh.masking import checked_mask, checked_values

# The sets of arguments that each method can be given.
_ARGUMENTS = {
    "diffusion": [["fwhm"]],
    "heat-kernel": [["fwhm"], ["sigma", "iterations"]],
    "eigenfunctions": [["fwhm"], ["fwhm", "terms"]],
}


class SmoothedMap(NamedTuple):
    """Smoothed values, NaN where masked or missing, and the FWHM really reached, in mm."""

    values: Floats
    fwhm: float


def smooth_map(
    vertices: Floats,
    faces: Ints,
    values: ArrayLike,
    method: str,
    mask: ArrayLike | None,
    **settings: float | None,
) -> SmoothedMap:
    """Smooth (n,) or (n, c) values. The settings are those in `_ARGUMENTS`; None is not given."""
    if not isinstance(method, str) or method not in _ARGUMENTS:
        raise InputError(f"The method is {method!r}. Give {', '.join(map(repr, _ARGUMENTS))}.")
    given: dict = {name: value for name, value in settings.items() if value is not None}
    if set(given) not in map(set, _ARGUMENTS[method]):
        raise InputError(
            f"Smoothing by {method!r} was given {' and '.join(given) or 'no width'}. "
            f"Give {', or '.join(' and '.join(names) for names in _ARGUMENTS[method])}."
        )
    values = checked_values(values, len(vertices))
    known = np.isfinite(values.reshape(len(values), -1)).any(axis=1)
    region = (vertices, faces, checked_mask(mask, len(vertices)) & known)
    if not region[2].any():
        raise InputError("The map has no finite value inside the mask. Check the map and the mask.")
    smoother: MaskedSmoother | HeatKernelSmoother | EigenSmoother
    if method == "diffusion":
        smoother = MaskedSmoother(*region, **given)
    elif method == "eigenfunctions":
        smoother = EigenSmoother(*region, **given)
    elif "fwhm" in given:
        smoother = HeatKernelSmoother.reaching(*region, **given)
    else:
        smoother = HeatKernelSmoother(*region, **given)
    return SmoothedMap(smoother(values), smoother.fwhm)
