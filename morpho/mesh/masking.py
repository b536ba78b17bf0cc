"""What all smoothers share: checked arguments, and masked or missing values that enter nothing."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from morpho.arrays import Bools, Floats
from morpho.errors import InputError


def is_number(value: object) -> bool:
    """Whether an argument is one finite, real number."""
    real = isinstance(value, int | float | np.integer | np.floating)
    return real and not isinstance(value, bool) and bool(np.isfinite(np.asarray(value, float)))


def diffusion_time(fwhm: float) -> float:
    """The time (mm²) after which heat from a point is a Gaussian of this FWHM (mm)."""
    if not (is_number(fwhm) and fwhm >= 0):
        raise InputError(f"fwhm is {fwhm!r}. Give the width of the smoothing in mm, 0 or more.")
    return float(float(fwhm) ** 2 / (16 * np.log(2)))


def checked_mask(mask: ArrayLike | None, n_vertices: int) -> Bools:
    """A boolean copy of the mask; None stands for every vertex."""
    if mask is None:
        return np.ones(n_vertices, dtype=bool)
    mask = np.asarray(mask)
    if mask.shape != (n_vertices,) or not ((mask == 0) | (mask == 1)).all():
        raise InputError(
            f"The mask has shape {mask.shape} and type {mask.dtype}. Give True or False for each "
            f"of the {n_vertices:,} vertices, not indices or weights."
        )
    return mask.astype(bool)


def checked_values(values: ArrayLike, n_vertices: int) -> Floats:
    """(n_vertices,) or (n_vertices, c) doubles, with NaN for the gaps of a masked array."""
    try:
        values = np.ma.asarray(values, dtype=np.float64).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The map must hold numbers, one for each vertex: {error}.") from None
    if values.ndim not in (1, 2) or len(values) != n_vertices:
        raise InputError(
            f"The map has shape {values.shape} but the mesh has {n_vertices:,} vertices. "
            "Give one value for each vertex, or one column for each map."
        )
    return values


def smooth_inside(values: Floats, mask: Bools, operator: Callable[[Floats], Floats]) -> Floats:
    """Apply a linear smoother of the vertices in the mask; all other vertices come back NaN.

    So do values that are not finite: the kernel is renormalised over the rest.
    """
    values = checked_values(values, len(mask))
    result = np.full(values.shape, np.nan)
    inside = values[mask]
    valid = np.isfinite(inside)
    if not valid.any():
        return result
    if valid.all():
        result[mask] = operator(inside)
    else:
        total, share = operator(np.where(valid, inside, 0.0)), operator(valid.astype(np.float64))
        result[mask] = np.divide(total, share, out=np.full_like(total, np.nan), where=valid)
    return result
