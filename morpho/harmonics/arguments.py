"""Check the arrays and words that a user hands to a series."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from morpho.arrays import Floats
from morpho.errors import InputError
from morpho.mesh.basics import unit
from morpho.mesh.icosphere import icosphere


def check_choice(name: str, value: object, choices: tuple[str, str]) -> None:
    """Refuse anything but one of two words."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r:.40}; give {choices[0]!r} or {choices[1]!r}.")


def checked_columns(values: ArrayLike, name: str) -> Floats:
    """A read-only copy with one or two axes and finite entries."""
    try:
        array = np.ma.array(values, dtype=np.float64, copy=True).filled(np.nan)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is a {type(values).__name__}; give an array of numbers."
        ) from None
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{name} has shape {array.shape}; give an array with one or two axes.")
    if not np.isfinite(array).all():
        raise InputError(
            f"{name} holds {np.count_nonzero(~np.isfinite(array)):,} NaN, masked or infinite "
            "numbers; all must be finite. Fill them in first."
        )
    array.flags.writeable = False
    return array


def directions(points: ArrayLike | None) -> Floats:
    """(n, 3) unit points; for ``None``, those of the 40,962-vertex icosphere."""
    if points is None or points is icosphere()[0]:
        return icosphere()[0]
    array = checked_columns(points, "points")
    if array.shape[1:] != (3,):
        raise InputError(f"points has shape {array.shape}; give (n, 3) points of the sphere.")
    if not array.any(axis=1).all():
        raise InputError("points holds (0, 0, 0), which has no place on the sphere. Leave it out.")
    return unit(array)
