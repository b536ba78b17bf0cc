"""Confidence intervals of a t test, its power, and the smallest effect that it would detect.

All arguments are numbers or arrays that broadcast. Degrees of freedom may be infinite.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from morpho.arrays import Floats

POWER = 0.8
_MOST_DF = 1e7


def margin(se: Any, df: Any, level: float = 0.95) -> Floats:
    """Half the width of the two-sided confidence interval."""
    kinds, places = np.unique(np.minimum(df, _MOST_DF), return_inverse=True)
    return se * special.stdtrit(kinds, (1 + level) / 2)[places].reshape(np.shape(df))


def power_of(effect: Any, se: Any, df: Any, threshold: Any, floor: Any = 0.0) -> Floats:
    """The chance that an estimate of `effect` passes ``threshold * sqrt(se² + floor)``."""
    hurdle, spread = _hurdle(se, df, threshold, floor)
    return special.ndtr((np.abs(effect) - hurdle) / spread)


def detectable(se: Any, df: Any, threshold: Any, floor: Any = 0.0, power: float = POWER) -> Floats:
    """The effect at which `power_of` is `power`."""
    hurdle, spread = _hurdle(se, df, threshold, floor)
    return hurdle + special.ndtri(power) * spread


def threshold_at(threshold: Any, df: Any, other_df: Any) -> Floats:
    """The t of other degrees of freedom that has the same uncorrected p."""
    tail = special.stdtr(np.minimum(df, _MOST_DF), -np.asarray(threshold))
    return -special.stdtrit(np.minimum(other_df, _MOST_DF), tail)


def _hurdle(se: Any, df: Any, threshold: Any, floor: Any) -> tuple[Floats, Floats]:
    """The mean of what an estimate must pass, and the standard deviation of their difference.

    The estimated standard error is taken to be normal, with its true mean and variance. That gives
    the noncentral t's power to 0.02 from 5 degrees of freedom on, and needs no iteration.
    """
    variance = np.square(se) + floor
    half = np.minimum(df * np.square(variance / np.square(se)), _MOST_DF) / 2  # a floor is exact
    mean = special.poch(half, 0.5) / np.sqrt(half)
    hurdle = threshold * np.sqrt(variance)
    return hurdle * mean, np.sqrt(np.square(se) + hurdle**2 * np.maximum(1 - mean**2, 0))
