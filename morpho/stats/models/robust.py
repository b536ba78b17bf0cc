"""Linear tests that allow each scan its own variance: HC2 statistics, and two ways to resample.

Neither way is enough alone. Flipping the residuals' signs (the wild bootstrap) keeps every variance
at every point, but makes skewed errors symmetric. Permuting residuals that were divided by their
scan's standard deviation keeps the skew, but knows only variances that hold over the whole map.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.errors import DesignError, option
from morpho.stats.models.base import SLACK, Fit, Model, Resampler, residuals_of, squares, whiten
from morpho.stats.models.partition import Partition, span
from morpho.stats.models.sandwich import inflation, sandwich_df, variance_form
from morpho.stats.relabelling import Plan, Relabellings, SignFlips
from morpho.stats.tails import DIRECTIONS


class NullDraws:
    """Data sets without an effect: the residuals of the `nuisance` basis, relabelled.

    With `variances` (n,) they are permuted; without, their signs are flipped.
    """

    def __init__(
        self, relabellings: Relabellings, nuisance: Floats, variances: Floats | None = None
    ) -> None:
        self.relabellings = relabellings
        self.flips = variances is None or isinstance(relabellings, SignFlips)
        if variances is None or self.flips:
            self.scales, self._basis = np.ones(len(nuisance)), nuisance
            self._factors = np.sqrt(inflation(nuisance))
        else:
            self.scales = np.sqrt(variances)
            self._basis, self._factors = span(nuisance / self.scales[:, None]), np.ones(1)

    @classmethod
    def wild(cls, plan: Plan, nuisance: Floats) -> NullDraws:
        units = plan.units(len(nuisance))
        name = "sign flips" if units.max() + 1 == len(units) else "sign flips of whole blocks"
        return cls(SignFlips(plan, units, name), nuisance)

    @property
    def procedure(self) -> str:
        return "wild bootstrap" if self.flips else "Freedman–Lane, at each scan's own variance"

    def sources(self, measures: Sequence[Floats]) -> list[Floats]:
        """What is relabelled: (n, m) residuals of each measure, orthonormal at each point."""
        return whiten([self.residuals(values) for values in measures])[0]

    def residuals(self, values: Floats) -> Floats:
        """One measure's `sources`, before they are scaled to length 1."""
        return self._factors[:, None] * residuals_of(values / self.scales[:, None], self._basis)

    def moves(self, batch: int) -> tuple[Ints, Floats]:
        """(batch, n) places that the sources move to, and the factors that they get there."""
        n = len(self.scales)
        factors = self.relabellings.apply(self.scales[:, None].astype(np.float32), batch)[0]
        if self.flips:
            return np.tile(np.arange(n), (len(factors), 1)), np.ascontiguousarray(factors)
        return self.relabellings.batch(batch), np.ascontiguousarray(factors)


class RobustModel(Model):
    """A linear model's t, F or Hotelling's test, with HC2 variances.

    Effects and effect sizes are the plain model's. Several columns or measures are tested by
    Wald's statistic, scaled to an F as Hotelling's T² is.

    Parameters
    ----------
    plain, partition
        The model that assumes equal variances, and its design.
    variances : (n_scans,)
        Each scan's relative variance over the whole map. Standard errors, degrees of freedom and
        uncorrected p-values do not depend on them.
    """

    def __init__(self, plain: Model, partition: Partition, variances: Floats) -> None:
        self._plain, self._partition, self._variances = plain, partition, variances
        self.basis, self.n_scans, self.kind = plain.basis, plain.n_scans, plain.kind
        self.n_measures, self.directions = plain.n_measures, plain.directions
        self.df_numerator, self.rank = plain.df_numerator, partition.tested.shape[1]
        self.scale = partition.scale
        factors = inflation(self.basis)
        if np.abs(partition.tested[factors == 0]).max(initial=0) > 1e-6:
            raise DesignError(
                "The contrast rests on a scan that is alone in its group, so that its variance "
                "cannot be estimated. Add scans to that group, or use "
                f"{option('variance', 'equal')}."
            )
        self.rows = partition.tested * np.sqrt(factors)[:, None]
        self.df = self._df(1.0)
        if self.df < 0.999:
            raise DesignError(
                "The groups that the contrast compares have too few scans to estimate a variance "
                f"for each. Compare fewer groups, add scans, or use {option('variance', 'equal')}."
            )
        self.wald_to_f = self.df / (self.df + self.df_numerator - 1) / self.df_numerator

    def _df(self, variances: Floats | float) -> float:
        return float(sandwich_df(self.basis, self.rank, variances)) - self.df_numerator + 1

    def tail_ratio(self) -> float:
        return min(max(self._df(self._variances), 1) / self.df, 1)

    @property
    def footprint(self) -> int:
        return 8 * self.n_scans * self.n_measures

    def fit(self, measures: Sequence[Floats], floors: Sequence[Floats], smoothness: bool) -> Fit:
        fit = self._plain.fit(measures, floors, smoothness)
        residuals = [residuals_of(values, self.basis) for values in measures]
        scores = [row[:, None] * each for each in residuals for row in self.rows.T]
        estimates = np.vstack([self._partition.tested.T @ values for values in measures])
        least = [floor / self.n_scans for floor in floors for _ in range(self.rank)]
        white = whiten(scores, estimates, least)[1]
        stat = white[0] if self.kind == "t" else squares(white) * self.wald_to_f
        pooled = self.rank * sum(map(squares, residuals)) / self._partition.df
        with np.errstate(invalid="ignore", divide="ignore"):
            se = fit.se * np.sqrt(sum(map(squares, scores)) / pooled)
        return replace(fit, stat=np.where(np.isnan(fit.stat), np.nan, stat), se=se)

    def on_scans(self, rows: Ints) -> Model:
        return self._plain.on_scans(rows).robust(self._variances[rows])

    def resampler(self, plan: Plan) -> Resampler:
        relabellings = self._partition.relabellings(plan, distinct=True)
        return self._resampler(NullDraws(relabellings, self._partition.nuisance, self._variances))

    def wild_bootstrap(self, plan: Plan) -> Resampler | None:
        if isinstance(self._partition.relabellings(plan), SignFlips):
            return None  # a mean is tested by sign flips alone
        return self._resampler(NullDraws.wild(plan, self._partition.nuisance))

    def _resampler(self, draws: NullDraws) -> Resampler:
        return (_RobustT if self.kind == "t" else _RobustWald)(self, draws)


class RobustResampler(Resampler):
    """An HC2 statistic on `NullDraws`."""

    def __init__(self, model: Model, draws: NullDraws) -> None:
        super().__init__(model, draws.relabellings)
        self._draws, self.procedure = draws, draws.procedure

    def draw(self, batch: int) -> Any:
        return self._draws.moves(batch)


@dataclass(frozen=True)
class _Drawn:
    """A batch's relabelled columns, and by tail its largest t² in the points seen so far."""

    columns: Floats
    weights: Floats
    largest: dict[str, Floats] = field(default_factory=dict)


class _RobustT(RobustResampler):
    """Relabels the columns of the variance's quadratic form, so that no residuals are needed."""

    takes_floor = True

    def __init__(self, model: RobustModel, draws: NullDraws) -> None:
        super().__init__(model, draws)
        self._scale = model.scale
        weights, columns, self._lowering = variance_form(model.basis)
        columns = np.column_stack([model.basis[:, 0], columns]) * draws.scales[:, None]
        self._columns = columns.astype(np.float32)
        self._weights = (weights * draws.scales**2)[:, None].astype(np.float32)

    def prepare(self, measures: Sequence[Floats]) -> tuple[Floats, Floats, int]:
        from morpho.stats.models.block import tiled

        values = self._draws.sources(measures)[0]
        # No sign changes the weighted sum of squares, so under flips it is added up once.
        squared = self._weights.T @ values**2 if self._draws.flips else values**2
        if self.floor:
            floors = self.floor / self._scale**2 / squares(self._draws.residuals(measures[0]))
            squared += floors if self._draws.flips else floors / self._weights.sum()
        return tiled(values), tiled(squared), values.shape[1]

    def draw(self, batch: int) -> _Drawn:
        def relabelled(columns: Floats) -> Floats:
            return np.ascontiguousarray(self.relabellings.apply(columns, batch).swapaxes(0, 1))

        columns = relabelled(self._columns)
        if self._draws.flips:
            return _Drawn(columns, np.ones((len(columns), 1, 1), np.float32))
        return _Drawn(columns, relabelled(self._weights))

    def draw_together(self, batches: range) -> list[_Drawn]:
        draws = [self.draw(batch) for batch in batches]
        columns = np.concatenate([each.columns for each in draws])
        return [_Drawn(columns, np.concatenate([each.weights for each in draws]))]

    def heights(self, prepared: tuple[Floats, Floats, int], drawn: Any) -> Floats:
        from morpho.stats.models.robust_kernels import sandwich_heights

        (tiles, squared, m), columns, weights = prepared, drawn.columns, drawn.weights
        return sandwich_heights(tiles, squared, columns, weights, self._lowering, SLACK)[:, :m]

    def maxima(self, prepared: tuple[Floats, Floats, int], drawn: Any, tail: str) -> Floats:
        from morpho.stats.models.robust_kernels import sandwich_maxima

        (tiles, squared, _), columns, weights = prepared, drawn.columns, drawn.weights
        largest = drawn.largest.setdefault(tail, np.zeros(len(columns), np.float32))
        sign = DIRECTIONS[tail]
        sandwich_maxima(tiles, squared, columns, weights, self._lowering, SLACK, sign, largest)
        return np.sqrt(largest.astype(np.float64))


class _RobustWald(RobustResampler):
    """Refits each draw, and takes the whole sandwich from its residuals."""

    def __init__(self, model: RobustModel, draws: NullDraws) -> None:
        super().__init__(model, draws)
        self._basis, self._rows = model.basis.astype(np.float32), model.rows.astype(np.float32)
        self._wald_to_f = model.wald_to_f

    def prepare(self, measures: Sequence[Floats]) -> Floats:
        return np.array(self._draws.sources(measures), np.float32)

    def heights(self, prepared: Floats, drawn: Any) -> Floats:
        from morpho.stats.models.robust_kernels import wald_statistics

        wald = wald_statistics(prepared, drawn[0], drawn[1], self._basis, self._rows, SLACK)
        return np.sqrt(wald * np.float32(self._wald_to_f))
