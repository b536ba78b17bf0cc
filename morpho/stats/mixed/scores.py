"""Each subject's share of the generalised least squares estimates, at given variances."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from morpho.arrays import Floats
from morpho.stats.mixed.layout import Layout


class Scores:
    """The map from values to ``L⁻¹ Xᵢᵀ Vᵢ⁻¹ yᵢ`` for each subject i, where ``L Lᵀ = Xᵀ V⁻¹ X``.

    Summed over subjects, these are the fixed effects with their correlation taken out: the last
    ones are the contrast in units of its standard error, for an error variance of 1.

    Parameters
    ----------
    ratios : (m, 3) the entries D00, D01 and D11 at each point
    """

    def __init__(self, layout: Layout, ratios: Floats) -> None:
        self._layout = layout
        r00, r01, r11 = layout.triangles
        d00, d01, d11 = ratios.T[:, :, None]
        v00 = r00**2 * d00 + 2 * r00 * r01 * d01 + r01**2 * d11
        v01 = r11 * (r00 * d01 + r01 * d11)
        v11 = r11**2 * d11
        determinant = 1 + v00 + v11 + np.maximum(d00 * d11 - d01**2, 0) * (r00 * r11) ** 2
        self._inverse = np.array([1 + v11, -v01, 1 + v00]) / determinant  # (3, m, subjects)

        rank = layout.rank
        mean, slope = layout.between[:, :, :, None]
        across = mean * slope.mT
        products = np.array([mean * mean.mT, across + across.mT, slope * slope.mT])
        information = (self._inverse @ products.reshape(3, -1, rank * rank)).sum(axis=0)
        information = information.reshape(-1, rank, rank) + layout.within.T @ layout.within
        self.whitener = np.linalg.inv(np.linalg.cholesky(information))  # (m, p, p), L⁻¹

        rows = np.arange(rank) * layout.count + layout.groups[:, None]
        scans = np.repeat(np.arange(layout.scans), rank)
        self._sum_within = sparse.csr_array(
            (layout.within.ravel(), (rows.ravel(), scans)), (rank * layout.count, layout.scans)
        )

    def __call__(self, values: Floats) -> Floats:
        """(m, p, subjects) scores of (n, m) values."""
        layout = self._layout
        points = values.shape[1]
        mean, slope = (layout.project @ values).reshape(2, layout.count, points).mT
        scores = (self._sum_within @ values).T.reshape(points, layout.rank, layout.count).copy()
        for row in range(1 + layout.has_slopes):
            weighted = self._inverse[row] * mean + self._inverse[row + 1] * slope
            scores += weighted[:, None, :] * layout.between[row].T.copy()
        return self.whitener @ scores

    def fitted(self, effects: Floats) -> Floats:
        """The (n, m) values in the design's span whose scores sum to the (m, p) effects."""
        return self._layout.basis @ np.einsum("mab,ma->bm", self.whitener, effects)
