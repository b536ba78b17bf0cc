"""Hotelling's T² for a vector at every point."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.errors import DesignError
from morpho.stats.models.base import (
    Fit,
    Model,
    Resampler,
    Spread,
    height_of,
    residuals_of,
    squares,
    whiten,
)
from morpho.stats.models.partition import Partition, require_df
from morpho.stats.models.robust import RobustModel
from morpho.stats.models.sandwich import spread_of
from morpho.stats.relabelling import Plan

_TILE = 256  # points whose products with one batch of relabellings stay in the cache


class HotellingModel(Model):
    """Whether a one-row contrast is 0 in all of k measures, reported as the exact F of T².

    The effect is the length of the k estimates, and its standard error the root mean square
    length of their error; both mean something only if the measures share a unit. The effect size
    is the Mahalanobis distance, which needs none.
    """

    kind = "F"

    def __init__(self, matrix: Floats, contrast: Floats) -> None:
        self.partition = Partition(matrix, contrast)
        self.n_scans, rank = self.partition.tested.shape
        self.df = float(self.partition.df)
        self.basis = self.partition.basis
        if rank > 1:
            raise DesignError(
                f"Hotelling's test takes one comparison, but the contrast makes {rank}. Test two "
                "levels or one slope at a time."
            )

    def for_measures(self, count: int) -> Model:
        require_df(self.partition.df, count, self.n_scans)
        model = copy(self)
        model.n_measures = model.directions = model.df_numerator = count
        model.df = float(self.partition.df - count + 1)
        return model

    def fit(self, measures: Sequence[Floats], floors: Sequence[Floats], smoothness: bool) -> Fit:
        partition = self.partition
        residuals = [residuals_of(values, partition.basis) for values in measures]
        estimates = np.array([partition.tested[:, 0] @ values for values in measures])
        variance = sum(map(squares, residuals)) / partition.df
        white, white_estimates = whiten(residuals, estimates, floors)
        ratio = squares(white_estimates)  # T² over the residual degrees of freedom
        return Fit(
            stat=ratio * self.df / self.df_numerator,
            effect=partition.scale * np.sqrt(squares(estimates)),
            se=partition.scale * np.sqrt(variance),
            effect_size=partition.scale * np.sqrt(ratio * partition.df),
            residuals=white,
        )

    def resampler(self, plan: Plan) -> Resampler:
        return _VectorFreedmanLane(self, plan)

    def on_scans(self, rows: Ints) -> Model:
        return HotellingModel(*self.partition.on_scans(rows)).for_measures(self.n_measures)

    def spread(self, measures: Sequence[Floats]) -> Spread:
        white = whiten([residuals_of(values, self.basis) for values in measures])[0]
        return spread_of(np.hstack(white), self.basis, 1)

    def robust(self, variances: Floats) -> Model:
        return RobustModel(self, self.partition, variances)


class _VectorFreedmanLane(Resampler):
    """Relabels whole vectors. With whitened residuals, R² = aᵀ (I − BᵀB)⁻¹ a."""

    def __init__(self, model: HotellingModel, plan: Plan) -> None:
        super().__init__(model, model.partition.relabellings(plan))
        self._nuisance = model.partition.nuisance
        self._weights = model.partition.weights(self.relabellings).astype(np.float32)
        self._df_ratio = model.df / model.df_numerator

    def prepare(self, measures: Sequence[Floats]) -> Floats:
        residuals = [residuals_of(values, self._nuisance) for values in measures]
        return np.array(whiten(residuals)[0], np.float32)

    def draw(self, batch: int) -> Floats:
        return np.ascontiguousarray(self.relabellings.apply(self._weights, batch).swapaxes(0, 1))

    def heights(self, prepared: Floats, drawn: Floats) -> Floats:
        return height_of(self._correlations(prepared, drawn), self._df_ratio)

    def maxima(self, prepared: Floats, drawn: Floats, tail: str) -> Floats:
        largest = self._correlations(prepared, drawn).max(axis=1)
        return height_of(largest.astype(np.float64), self._df_ratio)

    def _correlations(self, prepared: Floats, drawn: Floats) -> Floats:
        from morpho.stats.models.kernels import multiple_correlations

        batch, columns, n_scans = drawn.shape
        parts = []
        for start in range(0, prepared.shape[2], _TILE):
            products = drawn.reshape(-1, n_scans) @ prepared[:, :, start : start + _TILE]
            parts.append(multiple_correlations(products.reshape(len(prepared), batch, columns, -1)))
        return np.hstack(parts)
