"""A difference in gray matter, split into what thickness, area and position each account for."""

from __future__ import annotations

import numpy as np

from morpho.arrays import Floats
from morpho.stats.power import margin

CAUSES = ("thickness", "area", "position")
_SURE = 1 - 0.05 / len(CAUSES)  # so that a cause is named by chance in one region of twenty


def split_product(own: Floats, usual: Floats) -> Floats:
    """(3,) parts of ``own.prod(0).sum() - usual.prod(0).sum()``, for (3, n) factors at n points.

    Each factor's part is the mean, over the six orders in which the factors can be changed from
    `usual` to `own`, of what its change adds (its Shapley value). The parts sum to the whole
    exactly, and a factor that does not change has none.
    """
    mean, change = (own + usual) / 2, own - usual
    first, second = [1, 2, 0], [2, 0, 1]
    others = mean[first] * mean[second] + change[first] * change[second] / 12
    return np.einsum("ij,ij->i", change, others)


def leading_causes(effect: Floats, se: Floats, df: Floats | float) -> list[int]:
    """Those of (3,) parts that surely differ from 0, the one with the largest sure amount first.

    A part's sure amount is the end of its interval that lies nearer to 0. Ranking by the estimate
    would favour position, whose noise is by far the largest.
    """
    sure = np.nan_to_num(np.abs(effect) - margin(se, df, _SURE))
    return [int(index) for index in np.argsort(-sure) if sure[index] > 0]
