"""How far two maps agree: in where they are significant, and in their values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from morpho.arrays import Floats


@dataclass(frozen=True)
class Overlap:
    """Dice coefficients, NaN if both sets are empty, and sizes in the weights' unit."""

    dice: float  # agreeing + opposing
    agreeing: float  # the part of it where the signs are equal
    opposing: float
    first_size: float
    second_size: float
    shared_size: float


def dice(first: Floats, second: Floats, weights: Floats) -> Overlap:
    """The weighted Dice overlap of two thresholded maps.

    Each map is (n,): signed where significant, 0 where not, and NaN where it was not tested.
    Points that either map did not test are left out.
    """
    first, second, weights = _shared(first, second, weights)
    signs = np.sign(first) * np.sign(second)
    sizes = [float(weights[chosen].sum()) for chosen in (first != 0, second != 0, signs != 0)]
    scale = 2 / (sizes[0] + sizes[1]) if sizes[0] + sizes[1] else np.nan
    agreeing, opposing = (scale * float(weights[signs == sign].sum()) for sign in (1, -1))
    return Overlap(scale * sizes[2], agreeing, opposing, *sizes)


def weighted_correlation(first: Floats, second: Floats, weights: Floats) -> float:
    """Pearson's r of two (n,) maps where both are finite; NaN if either is constant there."""
    first, second, weights = _shared(first, second, weights)
    if not len(weights) or not np.ptp(first) or not np.ptp(second):
        return np.nan
    first, second = (values - np.average(values, weights=weights) for values in (first, second))
    spread = np.sqrt(np.sum(weights * first**2) * np.sum(weights * second**2))
    return float(np.clip(np.sum(weights * first * second) / spread, -1, 1))


def _shared(first: Floats, second: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    first, second, weights = (np.asarray(each, np.float64) for each in (first, second, weights))
    kept = np.isfinite(first) & np.isfinite(second) & (weights > 0)
    return first[kept], second[kept], weights[kept]
