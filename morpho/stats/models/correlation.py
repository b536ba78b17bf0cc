"""Partial correlations: between two measures, and their difference between two groups."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import DesignError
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
    unit_residuals,
)
from morpho.stats.models.linear import LinearModel
from morpho.stats.models.partition import checked_matrix, moving_span, require_df, span
from morpho.stats.models.robust_correlation import RobustCorrelation, RobustDifference
from morpho.stats.models.sandwich import inflation, spread_of
from morpho.stats.relabelling import Plan, Shuffles, untestable
from morpho.stats.tails import DIRECTIONS, toward

_NEARLY_ONE = 1 - 1e-13  # a correlation beyond this is perfect, and has no finite statistic
_Pair = tuple[Floats, Floats, int]  # both measures' tiles, and the number of points


def partial_correlation(t: Floats, df: float | Floats) -> Floats:
    """The partial correlation of a measure with the term whose t statistic this is."""
    return t / np.sqrt(t * t + df)


def _with_intercept(nuisance: Floats) -> Floats:
    nuisance = checked_matrix(nuisance)
    return np.column_stack([np.ones(len(nuisance)), nuisance])


def _imperfect(correlation: Floats) -> Floats:
    return np.where(np.abs(correlation) < _NEARLY_ONE, correlation, np.nan)


class ScoreCorrelationModel(LinearModel):
    """A linear model whose effect is the partial correlation r with its one tested column."""

    def fit(self, measures: Sequence[Floats], floors: Sequence[Floats], smoothness: bool) -> Fit:
        fit = super().fit(measures, floors, smoothness)
        r = partial_correlation(fit.stat, self.df)
        return replace(fit, effect=r, se=np.sqrt((1 - r**2) / self.df), effect_size=r)


class CorrelationModel(Model):
    """The correlation across scans of two measures, given an intercept and `nuisance` (n, p).

    The effect and the effect size are r, and the statistic is its t.
    """

    kind = "t"
    n_measures = 2
    roughness = 2.0  # both measures vary from point to point

    def __init__(self, nuisance: Floats) -> None:
        self._nuisance = checked_matrix(nuisance)
        self.basis = span(_with_intercept(nuisance))
        self.n_scans, rank = self.basis.shape
        require_df(self.n_scans - rank - 1, 1, self.n_scans)
        self.df = float(self.n_scans - rank - 1)

    def fit(self, measures: Sequence[Floats], floors: Sequence[Floats], smoothness: bool) -> Fit:
        first, second = (residuals_of(values, self.basis) for values in measures)
        first /= np.sqrt(above(squares(first), floors[0]))
        second /= np.sqrt(above(squares(second), floors[1]))
        r = _imperfect(np.einsum("ij,ij->j", first, second))
        se = np.sqrt((1 - r * r) / self.df)
        return Fit(r / se, r, se, r, [first, second])

    def resampler(self, plan: Plan) -> Resampler:
        return _Rematching(self, plan)

    def on_scans(self, rows: Ints) -> Model:
        return CorrelationModel(self._nuisance[rows])

    def spread(self, measures: Sequence[Floats]) -> Spread:
        first, second = (unit_residuals(values, self.basis) for values in measures)
        factors = inflation(self.basis)
        scans = np.flatnonzero(factors)
        left = (first - np.einsum("ij,ij->j", first, second) * second)[scans]
        # Both are scaled by their leverage, which would otherwise tie their sizes together.
        shares = second[scans] ** 2 * factors[scans, None]
        freedom = np.maximum(1 - shares, 1e-6) / factors[scans, None]
        return Spread(left / np.sqrt(freedom), shares, np.empty((len(scans), 0)), scans)

    def robust(self, variances: Floats) -> Model:
        return RobustCorrelation(self, variances)


class _Rematching(Resampler):
    """Freedman–Lane with the second measure as the tested column, another at every point."""

    def __init__(self, model: CorrelationModel, plan: Plan) -> None:
        shuffles = Shuffles(plan, np.arange(model.n_scans, dtype=float)[:, None])
        if not shuffles.count:
            raise untestable(plan)
        super().__init__(model, shuffles)
        self._basis = model.basis
        self._moving = moving_span(model.basis, shuffles).astype(np.float32)

    def prepare(self, measures: Sequence[Floats]) -> _Pair:
        from morpho.stats.models.block import tiled

        first, second = (tiled(unit_residuals(values, self._basis)) for values in measures)
        return first, second, measures[0].shape[1]

    def draw(self, batch: int) -> tuple[Ints, Floats]:
        orders = self.relabellings.batch(batch)
        return orders, np.ascontiguousarray(self._moving[orders].swapaxes(1, 2))

    def draw_together(self, batches: range) -> list[tuple[Ints, Floats]]:
        orders, nuisance = zip(*map(self.draw, batches), strict=True)
        return [(np.concatenate(orders), np.concatenate(nuisance))]

    def heights(self, prepared: _Pair, drawn: tuple[Ints, Floats]) -> Floats:
        from morpho.stats.models.kernels import paired_heights

        first, second, m = prepared
        return paired_heights(first, second, *drawn, self._tested.df, SLACK)[:, :m]

    def maxima(self, prepared: _Pair, drawn: tuple[Ints, Floats], tail: str) -> Floats:
        from morpho.stats.models.kernels import paired_maxima

        largest = paired_maxima(*prepared[:2], *drawn, DIRECTIONS[tail])
        return height_of(np.sqrt(largest.astype(np.float64)), self._tested.df)


class _Group:
    """One group's scans, with its nuisance model removed from the score."""

    def __init__(self, rows: Ints, nuisance: Floats, score: Floats, name: str) -> None:
        self.rows = rows
        self.basis = span(nuisance[rows])
        self.df = len(rows) - self.basis.shape[1]
        require_df(self.df, 3, len(rows), f"The {name} group's design")
        residual = residuals_of(score[rows], self.basis)
        if residual @ residual <= 1e-20 * (score[rows] @ score[rows]):
            raise DesignError(
                f"In the {name} group the score is constant, or follows from the covariates, so "
                "it has no correlation. Choose another score, or drop that covariate."
            )
        self.score = residual / np.linalg.norm(residual)

    def uncorrelated(self) -> tuple[Ints, Floats, Floats]:
        """Theil's BLUS residuals: `df` uncorrelated ones, each close to one scan's own.

        Returns ``(kept, axes, gains)``. With e the kept scans' residuals, they are
        ``e + (axes * gains) @ axes.T @ e``.
        """
        from scipy.linalg import qr

        # Ties between scans go to the earlier one, and not to the platform's rounding.
        graded = self.basis.T * np.linspace(1, 1 - 1e-6, len(self.rows))
        kept = np.sort(qr(graded, mode="r", pivoting=True)[1][self.basis.shape[1] :])
        axes, values, _ = np.linalg.svd(self.basis[kept], full_matrices=False)
        return kept, axes, 1 / np.sqrt(1 - values**2) - 1


class CorrelationDifferenceModel(Model):
    """The first group's partial correlation of a measure with a score, less the second's.

    An intercept and `nuisance` (n, p) are fitted in each group apart. The statistic is Fisher's z.
    The effect is the difference of the two r, and the effect size is Cohen's q: the difference of
    their inverse hyperbolic tangents.
    """

    kind = "z"
    df = np.inf

    def __init__(self, nuisance: Floats, score: Floats, in_first_group: Bools) -> None:
        score, first = np.asarray(score, np.float64), np.asarray(in_first_group, bool)
        self._given = checked_matrix(nuisance), score, first
        nuisance = _with_intercept(nuisance)
        self.n_scans = len(nuisance)
        if not score.shape == first.shape == (self.n_scans,) or not np.isfinite(score).all():
            raise DesignError(
                f"The scores are shaped {score.shape} and the groups {first.shape}; give one "
                f"finite score and one group for each of the {self.n_scans} scans."
            )
        self.groups = [
            _Group(np.flatnonzero(members), nuisance, score, name)
            for members, name in [(first, "first"), (~first, "second")]
        ]
        self._slopes = self._as_slopes()
        self.basis = self._slopes.basis
        variances = np.array([1 / (group.df - 2) for group in self.groups])
        self.deviation = float(variances.sum() ** 0.5)
        # Fisher's z has a fourth cumulant of about 2 variance³; t has a kurtosis of 6 / (df − 4).
        self.tail_df = float(4 + 3 * variances.sum() ** 2 / (variances**3).sum())

    def fit(self, measures: Sequence[Floats], floors: Sequence[Floats], smoothness: bool) -> Fit:
        noise = np.empty_like(measures[0])
        correlations, variances = [], []
        for group in self.groups:
            residuals = residuals_of(measures[0][group.rows], group.basis)
            residuals /= np.sqrt(above(squares(residuals), floors[0]))
            r = _imperfect(group.score @ residuals)
            noise[group.rows] = (residuals - np.outer(group.score, r)) / np.sqrt(1 - r * r)
            correlations.append(r)
            variances.append((1 - r * r) ** 2 / (group.df - 2))
        first, second = correlations
        q = np.arctanh(first) - np.arctanh(second)
        return Fit(q / self.deviation, first - second, np.sqrt(sum(variances)), q, [noise])

    def resampler(self, plan: Plan) -> Resampler:
        return _Regrouping(self, plan)

    def on_scans(self, rows: Ints) -> Model:
        nuisance, score, first = self._given
        return CorrelationDifferenceModel(nuisance[rows], score[rows], first[rows])

    def spread(self, measures: Sequence[Floats]) -> Spread:
        residuals = residuals_of(measures[0], self.basis)
        share = np.zeros(self.n_scans)
        for group in self.groups:  # the groups' own variances may differ
            residuals[group.rows] /= np.sqrt(squares(residuals[group.rows]) / (group.df - 1))
            share[group.rows] = group.score**2 / group.df
        spread = spread_of(residuals, self.basis, 1)
        return replace(spread, share=share[spread.scans], sides=spread.sides[:, :0])

    def robust(self, variances: Floats) -> Model:
        return RobustDifference(self, self._slopes, self._standardised, variances)

    def _as_slopes(self) -> LinearModel:
        """The model in which each group's slope on `_standardised` values is its correlation."""
        blocks = []
        for group in self.groups:
            block = np.zeros((self.n_scans, 1 + group.basis.shape[1]))
            block[group.rows] = np.c_[group.score * group.df**0.5, group.basis]
            blocks.append(block)
        columns = np.eye(sum(block.shape[1] for block in blocks))
        return LinearModel(np.hstack(blocks), columns[0] - columns[blocks[0].shape[1]])

    def _standardised(self, values: Floats) -> Floats:
        scaled = np.empty_like(values)
        for group in self.groups:
            with np.errstate(invalid="ignore"):
                scaled[group.rows] = unit_residuals(values[group.rows], group.basis) * group.df**0.5
        return scaled


class _Regrouping(Resampler):
    """Moves (measure, score) pairs between the groups, so that a shared correlation survives.

    The pairs are first freed of their group's covariates, means and variances, in which the
    groups may differ under the null.
    """

    procedure = "standardised residual pairs"

    def __init__(self, model: CorrelationDifferenceModel, plan: Plan) -> None:
        self._groups = [(group, *group.uncorrelated()) for group in model.groups]
        self._deviation = model.deviation
        rows = np.concatenate([group.rows[kept] for group, kept, _, _ in self._groups])
        self._first = (np.arange(len(rows)) < model.groups[0].df).astype(float)[:, None]
        if plan.blocks is not None:
            plan = replace(plan, blocks=plan.blocks[rows])
        shuffles = Shuffles(plan, self._first)
        if not shuffles.count:
            raise untestable(plan)
        super().__init__(model, shuffles)
        self._score = self._standardise([group.score[:, None] for group in model.groups])

    def _standardise(self, residuals: Sequence[Floats]) -> Floats:
        parts = []
        for (group, kept, axes, gains), unit in zip(self._groups, residuals, strict=True):
            parts.append((unit[kept] + (axes * gains) @ (axes.T @ unit[kept])) * group.df**0.5)
        return np.concatenate(parts)

    def prepare(self, measures: Sequence[Floats]) -> Floats:
        values = self._standardise(
            [unit_residuals(measures[0][group.rows], group.basis) for group, *_ in self._groups]
        )
        return np.stack([values * self._score, values * values])

    def draw(self, batch: int) -> Floats:
        return self.relabellings.apply(self._first, batch)[0]

    def heights(self, prepared: Floats, drawn: Floats) -> Floats:
        return self._heights_of(self._odds(prepared, drawn))

    def maxima(self, prepared: Floats, drawn: Floats, tail: str) -> Floats:
        odds = self._odds(prepared, drawn)
        extremes = self._heights_of(np.array([odds.min(axis=1), odds.max(axis=1)]))
        return toward(extremes, tail).max(axis=0, initial=0)

    def _odds(self, prepared: Floats, drawn: Floats) -> Floats:
        from morpho.stats.models.kernels import correlation_odds

        score = self._score[:, 0] ** 2
        sums = (drawn @ prepared, prepared.sum(axis=1), drawn @ score, (1 - drawn) @ score)
        return correlation_odds(*sums, _NEARLY_ONE)

    def _heights_of(self, odds: Floats) -> Floats:
        z = np.log(odds) / (2 * self._deviation)
        return z * (1 + 1e-6) + np.copysign(1e-9, z)
