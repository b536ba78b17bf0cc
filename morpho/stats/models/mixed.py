"""A linear mixed model at every point, corrected by a wild bootstrap of subjects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.errors import DesignError
from morpho.stats.models.base import Fit, Model, Resampler, residuals_of, squares
from morpho.stats.models.partition import Partition
from morpho.stats.relabelling import Plan, SignFlips

if TYPE_CHECKING:
    from morpho.stats.mixed.bootstrap import WildBootstrap


class MixedModel(Model):
    """Fixed effects `matrix` (n, p) and `contrast` (q, p), with a random intercept per group.

    `groups` (n,) names each scan's subject. `slopes` (n,), if given, is the covariate of a
    correlated random slope. Degrees of freedom are Satterthwaite's, and vary by point.
    """

    df_varies = True

    def __init__(
        self, matrix: Floats, contrast: Floats, groups: Ints, slopes: Floats | None = None
    ) -> None:
        from morpho.stats.mixed.layout import Layout

        partition = Partition(matrix, contrast)
        self._basis = partition.basis
        self.n_scans, self.df_numerator = partition.tested.shape
        self.kind = "t" if self.df_numerator == 1 else "F"
        self.design = (partition.matrix, np.atleast_2d(contrast), np.asarray(groups), slopes)
        Layout(*self.design)  # refuses a design whose variances cannot be told apart
        self.subjects = np.unique(groups, return_inverse=True)[1]
        self.df = float(self.subjects.max())  # sets the bootstrap's cluster-forming height alone

    @property
    def footprint(self) -> int:
        return max(super().footprint, 16 * self._basis.shape[1] * (int(self.subjects.max()) + 1))

    def fit(self, measures: Sequence[Floats], floors: Sequence[Floats], smoothness: bool) -> Fit:
        from morpho.stats.mixed.fit import fit_mixed

        fit = fit_mixed(measures[0], *self.design)
        noisy = squares(residuals_of(measures[0], self._basis)) > floors[0]
        stat, residuals = np.where(noisy, fit.stat, np.nan), [fit.residuals] if smoothness else []
        return Fit(stat, fit.effect, fit.se, fit.effect_size, residuals, fit.df, fit.converged)

    def resampler(self, plan: Plan) -> Resampler:
        return _WildBootstrap(self, plan)


class _WildBootstrap(Resampler):
    procedure = "wild bootstrap of a sandwich statistic"

    def __init__(self, model: MixedModel, plan: Plan) -> None:
        self._design = model.design
        first_scans = np.unique(model.subjects, return_index=True)[1]
        self._units, name = np.arange(len(first_scans)), "sign flips of subjects"
        if plan.blocks is not None:
            if (plan.blocks != plan.blocks[first_scans][model.subjects]).any():
                raise DesignError(
                    "Some subject's scans lie in different exchangeability blocks, but a mixed "
                    "model resamples whole subjects. Give each subject one block, or no blocks."
                )
            self._units = np.unique(plan.blocks[first_scans], return_inverse=True)[1]
            name = "sign flips of whole blocks"
        super().__init__(model, SignFlips(plan, self._units, name))

    def prepare(self, measures: Sequence[Floats]) -> WildBootstrap:
        from morpho.stats.mixed.bootstrap import WildBootstrap

        return WildBootstrap(measures[0], *self._design)

    def draw(self, batch: int) -> Floats:
        return self.relabellings.batch(batch)[:, self._units]

    def heights(self, prepared: WildBootstrap, drawn: Floats) -> Floats:
        return self._as_heights(prepared.null(drawn)) * (1 + 1e-6)

    def observed(self, prepared: WildBootstrap, stat: Floats) -> Floats:
        return self._as_heights(prepared.observed)

    def _as_heights(self, stat: Floats) -> Floats:
        stat = np.where(np.isfinite(stat), stat, 0)
        return np.sqrt(stat) if self._tested.kind == "F" else stat
