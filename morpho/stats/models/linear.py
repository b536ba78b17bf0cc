"""The general linear model at every point: t for one contrast row, F for several."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.stats.models.base import (
    SLACK,
    Fit,
    Model,
    Resampler,
    Spread,
    above,
    height_of,
    residuals_of,
    squares,
)
from morpho.stats.models.partition import Partition
from morpho.stats.models.robust import RobustModel
from morpho.stats.models.sandwich import spread_of
from morpho.stats.relabelling import Plan
from morpho.stats.tails import DIRECTIONS


class LinearModel(Model):
    """Least squares with a design `matrix` (n_scans, p) and a `contrast` (q, p).

    For t, the effect is the contrast's estimate, and the effect size is that over the residual
    standard deviation (Cohen's d, for two groups). For F, the effect is the root mean square of
    what the tested terms add to the fit, its standard error is what noise alone would add, and
    the effect size is partial η².
    """

    def __init__(self, matrix: Floats, contrast: Floats) -> None:
        self.partition = Partition(matrix, contrast)
        self.n_scans, self.df_numerator = self.partition.tested.shape
        self.kind = "t" if self.partition.signed else "F"
        self.df = float(self.partition.df)
        self.basis = self.partition.basis

    @property
    def footprint(self) -> int:
        return 4 * self.n_scans

    def fit(self, measures: Sequence[Floats], floors: Sequence[Floats], smoothness: bool) -> Fit:
        residuals = residuals_of(measures[0], self.partition.basis)
        unexplained = above(squares(residuals), floors[0])
        deviation = np.sqrt(unexplained / self.df)
        tested = self.partition.tested.T @ measures[0]
        if self.kind == "t":
            effect, se = (self.partition.scale * tested[0], self.partition.scale * deviation)
            return Fit(effect / se, effect, se, effect / deviation, [residuals])
        explained = squares(tested)
        effect = np.sqrt(explained / self.n_scans)
        se = deviation * np.sqrt(self.df_numerator / self.n_scans)
        share = explained / (explained + unexplained)
        return Fit((effect / se) ** 2, effect, se, share, [residuals])

    def resampler(self, plan: Plan) -> Resampler:
        return _FreedmanLane(self, plan)

    def on_scans(self, rows: Ints) -> LinearModel:
        return type(self)(*self.partition.on_scans(rows))

    def spread(self, measures: Sequence[Floats]) -> Spread:
        return spread_of(residuals_of(measures[0], self.basis), self.basis, self.df_numerator)

    def robust(self, variances: Floats) -> Model:
        return RobustModel(self, self.partition, variances)


class _FreedmanLane(Resampler):
    """Relabels the design and leaves the residuals in place, so a batch is one matrix product."""

    def __init__(self, model: LinearModel, plan: Plan) -> None:
        super().__init__(model, model.partition.relabellings(plan))
        self._nuisance = model.partition.nuisance
        self._weights = model.partition.weights(self.relabellings).astype(np.float32)
        self._rank = model.df_numerator
        self._df_ratio = model.df / model.df_numerator
        self._scale, self.takes_floor = model.partition.scale, model.kind == "t"

    def prepare(self, measures: Sequence[Floats]) -> tuple[Floats, int]:
        from morpho.stats.models.block import tiled

        residuals = residuals_of(measures[0], self._nuisance)
        residuals /= np.sqrt(squares(residuals) + self.floor * self._df_ratio / self._scale**2)
        return tiled(residuals), measures[0].shape[1]

    def draw(self, batch: int) -> Floats:
        return np.ascontiguousarray(self.relabellings.apply(self._weights, batch).swapaxes(0, 1))

    def draw_together(self, batches: range) -> list[Floats]:
        return [np.concatenate([self.draw(batch) for batch in batches])]

    def heights(self, prepared: tuple[Floats, int], drawn: Floats) -> Floats:
        from morpho.stats.models.kernels import linear_heights

        tiles, m = prepared
        signed = self._tested.kind == "t"
        return linear_heights(tiles, drawn, self._rank, signed, self._df_ratio, SLACK)[:, :m]

    def maxima(self, prepared: tuple[Floats, int], drawn: Floats, tail: str) -> Floats:
        from morpho.stats.models.kernels import linear_maxima

        largest = linear_maxima(prepared[0], drawn, self._rank, DIRECTIONS[tail])
        return height_of(np.sqrt(largest.astype(np.float64)), self._df_ratio)
