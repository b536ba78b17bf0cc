"""Correlations that allow each scan its own variance, tested as slopes with HC2 errors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.stats.models.base import (
    SLACK,
    Delegating,
    Fit,
    Model,
    Resampler,
    above,
    unit_residuals,
)
from morpho.stats.models.linear import LinearModel
from morpho.stats.models.robust import NullDraws, RobustModel, RobustResampler
from morpho.stats.models.sandwich import inflation, sandwich_df
from morpho.stats.relabelling import Plan


class RobustCorrelation(Model):
    """The correlation of two measures, tested by the HC2 t of the first's slope on the second.

    The degrees of freedom follow the second measure's values, and so differ by point.
    """

    kind = "t"
    n_measures = 2
    df_varies = True

    def __init__(self, plain: Model, variances: Floats) -> None:
        self._plain, self._variances = plain, variances
        self.basis, self.n_scans, self.roughness = plain.basis, plain.n_scans, plain.roughness
        self.df = (plain.df + 2) / 3  # about those of a Gaussian measure; they form the clusters

    def fit(self, measures: Sequence[Floats], floors: Sequence[Floats], smoothness: bool) -> Fit:
        fit = self._plain.fit(measures, floors, smoothness)
        first, second = fit.residuals
        tested = np.isfinite(fit.stat)
        tested[tested] = (_freedom(second[:, tested], self.basis) > 0).all(axis=0)
        first, second, r = first[:, tested], second[:, tested], fit.effect[tested]
        se, df = np.full((2, len(tested)), np.nan)
        variance = (_weights(second, self.basis) * (first - r * second) ** 2).sum(axis=0)
        se[tested] = np.sqrt(above(variance, np.array(1e-26)))
        if tested.any():
            pieces = np.array_split(second.T, 1 + second.size * self.basis.shape[1] // 2**19)
            df[tested] = np.concatenate([self._df(piece) for piece in pieces])
        return replace(fit, stat=fit.effect / se, se=se, df=df)

    def _df(self, columns: Floats) -> Floats:
        nuisance = np.broadcast_to(self.basis, (len(columns), *self.basis.shape))
        bases = np.concatenate([columns[..., None], nuisance], axis=2)
        return sandwich_df(bases, 1, self._variances)

    def on_scans(self, rows: Ints) -> Model:
        return self._plain.on_scans(rows).robust(self._variances[rows])

    def resampler(self, plan: Plan) -> Resampler:
        shuffles = self._plain.resampler(plan).relabellings
        return _OwnColumns(self, NullDraws(shuffles, self.basis, self._variances))

    def wild_bootstrap(self, plan: Plan) -> Resampler:
        return _OwnColumns(self, NullDraws.wild(plan, self.basis))


def _freedom(columns: Floats, nuisance: Floats) -> Floats:
    """(n, m) values of 1 − h, less a margin, with each of the unit columns added to the basis."""
    factors = inflation(nuisance)[:, None]
    with np.errstate(divide="ignore"):
        return 1 / factors - columns**2 - 1e-12


def _weights(columns: Floats, nuisance: Floats) -> Floats:
    return columns**2 / np.maximum(_freedom(columns, nuisance), 1e-12)


class _OwnColumns(RobustResampler):
    def prepare(self, measures: Sequence[Floats]) -> Floats:
        second = unit_residuals(measures[1], self._tested.basis)
        sources = self._draws.sources(measures[:1])[0]
        return np.array([sources, second, _weights(second, self._tested.basis)], np.float32)

    def heights(self, prepared: Floats, drawn: Any) -> Floats:
        from morpho.stats.models.robust_kernels import paired_sandwich_heights

        basis = self._tested.basis.astype(np.float32)
        return paired_sandwich_heights(prepared, drawn[0], drawn[1], basis, SLACK)


class RobustDifference(Model):
    """Two groups' correlations with a score, compared by the HC2 t of their `slopes`.

    `standardise` scales (n, m) values within each group, so that the slopes are the correlations.
    Taking that scale as known makes the test conservative where both correlations are strong.
    """

    kind = "t"

    def __init__(
        self,
        plain: Model,
        slopes: LinearModel,
        standardise: Callable[[Floats], Floats],
        variances: Floats,
    ) -> None:
        self._plain, self._standardise, self._variances = plain, standardise, variances
        self._slopes = RobustModel(slopes, slopes.partition, variances)
        self.basis, self.n_scans, self.df = plain.basis, plain.n_scans, self._slopes.df

    def fit(self, measures: Sequence[Floats], floors: Sequence[Floats], smoothness: bool) -> Fit:
        fit = self._plain.fit(measures, floors, smoothness)
        values = self._standardise(measures[0])
        slopes = self._slopes.fit([values], [np.full(values.shape[1], 1e-24)], False)
        return replace(fit, stat=np.where(np.isnan(fit.stat), np.nan, slopes.stat), se=slopes.se)

    def tail_ratio(self) -> float:
        return self._slopes.tail_ratio()

    def on_scans(self, rows: Ints) -> Model:
        return self._plain.on_scans(rows).robust(self._variances[rows])

    def resampler(self, plan: Plan) -> Resampler:
        return _Standardising(self, self._slopes.resampler(plan), self._standardise)

    def wild_bootstrap(self, plan: Plan) -> Resampler | None:
        wild = self._slopes.wild_bootstrap(plan)
        return wild and _Standardising(self, wild, self._standardise)


class _Standardising(Delegating):
    def __init__(
        self, model: Model, inner: Resampler, standardise: Callable[[Floats], Floats]
    ) -> None:
        super().__init__(model, inner)
        self._standardise = standardise

    def prepare(self, measures: Sequence[Floats]) -> Any:
        return self._inner.prepare([self._standardise(measures[0])])
