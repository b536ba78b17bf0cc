"""A linear mixed model at every point, corrected by a wild bootstrap of its independent units."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.errors import DesignError, option
from morpho.stats.mixed.bootstrap import WildBootstrap
from morpho.stats.mixed.fit import MixedFit
from morpho.stats.mixed.layout import Layout
from morpho.stats.mixed.one_term import OneTerm
from morpho.stats.mixed.sandwich import contributions, robust_test
from morpho.stats.mixed.several_terms import SeveralTerms
from morpho.stats.mixed.terms import RandomTerm, nested_share, numbered, one_term
from morpho.stats.models.base import (
    Delegating,
    Fit,
    Model,
    Resampler,
    Spread,
    residuals_of,
    squares,
)
from morpho.stats.models.linear import LinearModel
from morpho.stats.models.mixed_units import ENOUGH_UNITS, TOO_FEW_UNITS, Units, choose_units
from morpho.stats.models.partition import Partition
from morpho.stats.relabelling import Plan, SignFlips


def layout_of(matrix: Floats, contrast: Floats, terms: Sequence[RandomTerm], units: Ints) -> Layout:
    """The design, for the fastest solver that takes these terms."""
    if (single := one_term(terms)) and np.array_equal(single[0], numbered(units)):
        return OneTerm(matrix, contrast, *single)
    return SeveralTerms(matrix, contrast, terms, units)


class MixedModel(Model):
    """Fixed effects `matrix` (n, p) and `contrast` (q, p), with random terms.

    `random` is a list of terms. Or it is (n,) groups that have a random intercept each, and with
    (n,) `slopes` a correlated random slope. `subjects` (n,) are by default the finest groups.
    Degrees of freedom are Satterthwaite's, and vary by point.

    Attributes
    ----------
    units : what is resampled, and the model that is left once any few sites are held fixed
    """

    df_varies = True
    own_statistic = True

    def __init__(
        self,
        matrix: Floats,
        contrast: Floats,
        random: Sequence[RandomTerm] | Ints,
        slopes: Floats | None = None,
        *,
        subjects: Ints | None = None,
    ) -> None:
        terms = [RandomTerm.of(random, slopes)] if isinstance(random, np.ndarray) else list(random)
        contrast = np.atleast_2d(np.asarray(contrast, float))
        finest = max(terms, key=lambda term: term.count).groups
        people = finest if subjects is None else numbered(subjects)
        self._variances: Floats | None = None  # by scan, once the model is made robust
        self._lay_out(matrix, contrast, terms, choose_units(matrix, contrast, terms, people))

    def _lay_out(
        self, matrix: Floats, contrast: Floats, terms: list[RandomTerm], units: Units
    ) -> None:
        partition = Partition(matrix, contrast)
        self.units = units
        self.n_scans, self.df_numerator = partition.tested.shape
        self.kind = "t" if self.df_numerator == 1 else "F"
        self._design = partition.matrix, contrast, terms
        finest = max(terms, key=lambda term: term.count).groups
        codes = finest if units.fixed or units.count == 1 else units.codes
        self._whole = layout_of(*self._design, codes)
        # The model given the effects of the groups that are held fixed.
        self._given: Layout | LinearModel = self._whole
        if not units.terms:
            self._given = LinearModel(units.matrix, units.contrast)
        elif units.fixed:
            self._given = layout_of(units.matrix, units.contrast, units.terms, units.codes)
        self.basis, self.subjects = self._given.basis, finest if units.terms else None
        # These are the resampled statistic's, and set the height at which it forms clusters.
        self.df = (
            self._given.df if isinstance(self._given, LinearModel) else max(units.count - 1.0, 1)
        )

    @property
    def footprint(self) -> int:
        if isinstance(self._given, LinearModel):
            return super().footprint
        return max(super().footprint, 16 * self._given.rank * self._given.count)

    def fit(self, measures: Sequence[Floats], floors: Sequence[Floats], smoothness: bool) -> Fit:
        given, residuals = self._given, []
        if self._variances is None:
            fit = MixedFit(self._whole, measures[0])
            stat, se, df = fit.stat, fit.se, fit.df
        else:
            assert isinstance(given, Layout)
            fit = MixedFit(given, measures[0])
            stat, se, df = robust_test(fit, self._variances[self.units.first_scans])
        if smoothness and isinstance(given, LinearModel):
            residuals = [residuals_of(measures[0], given.basis)]
        elif smoothness and isinstance(given, Layout):
            residuals = [(fit if fit.layout is given else MixedFit(given, measures[0])).residuals]
        noisy = squares(residuals_of(measures[0], self.basis)) > floors[0]
        stat = np.where(noisy, stat, np.nan)
        return Fit(stat, fit.effect, se, fit.effect_size, residuals, df, fit.converged)

    def on_scans(self, rows: Ints) -> MixedModel:
        matrix, contrast, terms = self._design
        model = copy(self)
        model._variances = None if self._variances is None else self._variances[rows]
        model._lay_out(
            matrix[rows], contrast, [term.subset(rows) for term in terms], self.units.subset(rows)
        )
        return model

    def spread(self, measures: Sequence[Floats]) -> Spread | None:
        layout = self._given
        if isinstance(layout, LinearModel):
            return layout.spread(measures)
        if self.units.count <= TOO_FEW_UNITS:
            return None
        fit = MixedFit(layout, measures[0])
        residuals, shares = np.full((2, layout.count, len(fit.stat)), np.nan)
        for chunk in layout.chunks(fit.values):
            parts = contributions(fit, chunk)
            sizes = np.mean(parts.residuals**2, axis=1) * parts.inflation
            # A unit that is fitted exactly has the model's variance, for all that is known.
            sizes = np.divide(sizes, parts.shares, out=np.ones_like(sizes), where=sizes > 0)
            signs = np.copysign(1, parts.residuals[:, -1])
            residuals[:, parts.at], shares[:, parts.at] = (signs * np.sqrt(sizes)).T, parts.shares.T
        fitted = np.isfinite(fit.stat)
        if not fitted.any():
            return None
        sides = np.empty((layout.count, 0))
        return Spread(residuals, shares[:, fitted].mean(axis=1), sides, self.units.first_scans)

    def robust(self, variances: Floats) -> Model:
        if isinstance(self._given, LinearModel):
            return self._given.robust(variances)
        if self.units.count <= TOO_FEW_UNITS:
            raise DesignError(
                f"Robust standard errors need more than {TOO_FEW_UNITS} independent units, and "
                f"the random terms leave {self.units.count} (by {self.units.name}). Use "
                f"{option('variance', 'equal')}."
            )
        model = copy(self)
        model._variances = variances[self.units.first_scans][self.units.codes]
        return model

    def resampler(self, plan: Plan) -> Resampler:
        if isinstance(self._given, LinearModel):
            return _GivenSites(self, self._given, plan)
        if self.units.count == 1:
            raise DesignError(
                f"The random terms for {self.units.name} are crossed, and the contrast varies "
                "between their groups, so no scans are independent and none can be resampled. Use "
                f"{option('correction', 'rft')} or 'fdr', or take the term with fewer groups out."
            )
        return _WildBootstrap(self, self._given, plan)


class _GivenSites(Delegating):
    """With the sites held fixed no random term is left, so the scans are permuted."""

    def __init__(self, model: MixedModel, given: LinearModel, plan: Plan) -> None:
        super().__init__(given, given.resampler(plan))
        self.procedure += f", with {' and '.join(model.units.fixed)} held fixed"

    def prepare(self, measures: Sequence[Floats]) -> tuple[Any, Floats]:
        stat = self._tested.fit(measures, [np.zeros(measures[0].shape[1])], False).stat
        return self._inner.prepare(measures), np.nan_to_num(stat)

    def heights(self, prepared: tuple[Any, Floats], drawn: Any) -> Floats:
        return self._inner.heights(prepared[0], drawn)

    def maxima(self, prepared: tuple[Any, Floats], drawn: Any, tail: str) -> Floats:
        return self._inner.maxima(prepared[0], drawn, tail)

    def observed(self, prepared: tuple[Any, Floats], stat: Floats) -> Floats:
        return self._inner.observed(*prepared)


class _WildBootstrap(Resampler):
    procedure = "wild bootstrap of a sandwich statistic"

    def __init__(self, model: MixedModel, layout: Layout, plan: Plan) -> None:
        units, self._layout = model.units, layout
        self._flipped: Ints = np.arange(units.count)
        name = f"sign flips of {units.plural}"
        if plan.blocks is not None and not _already_fixed(plan, layout):
            if nested_share(layout.groups, numbered(plan.blocks)) < 1:
                raise DesignError(
                    f"Some {units.name}'s scans lie in different exchangeability blocks, but a "
                    f"mixed model resamples whole {units.plural}. Give each {units.name} one "
                    "block, or no blocks."
                )
            self._flipped = numbered(plan.blocks[units.first_scans])
            name = "sign flips of whole blocks"
        if units.fixed:
            self.procedure += f", with {' and '.join(units.fixed)} held fixed"
        super().__init__(model, SignFlips(plan, self._flipped, name))

    def prepare(self, measures: Sequence[Floats]) -> WildBootstrap:
        return WildBootstrap(self._layout, measures[0])

    def draw(self, batch: int) -> Floats:
        return self.relabellings.batch(batch)[:, self._flipped]

    def heights(self, prepared: WildBootstrap, drawn: Floats) -> Floats:
        return self._as_heights(prepared.null(drawn)) * (1 + 1e-6)

    def observed(self, prepared: WildBootstrap, stat: Floats) -> Floats:
        return self._as_heights(prepared.observed)

    def _as_heights(self, stat: Floats) -> Floats:
        stat = np.where(np.isfinite(stat), stat, 0)
        return np.sqrt(stat) if self._tested.kind == "F" else stat


def _already_fixed(plan: Plan, layout: Layout) -> bool:
    """Whether the blocks are a few sites that the model fits, inside which all flips stay."""
    assert plan.blocks is not None
    blocks = numbered(plan.blocks)
    if plan.whole_blocks or blocks.max() + 1 >= ENOUGH_UNITS:
        return False
    indicators = np.eye(blocks.max() + 1)[blocks]
    return bool(np.abs(residuals_of(indicators, layout.basis)).max() < 1e-8)
