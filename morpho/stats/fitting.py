"""Fitting a model at every point, a block at a time."""

from __future__ import annotations

import numpy as np

from morpho.arrays import Floats
from morpho.runtime.progress import track
from morpho.stats.corrections import COVERAGE, enough
from morpho.stats.field import Field
from morpho.stats.gaps import Subsets, present_in
from morpho.stats.models.base import Model, squares
from morpho.stats.streaming import Stream, columns, precision, varies
from morpho.stats.tails import count_tails, toward, upper_tail

_MOST_RESIDUALS = 128  # maps kept for smoothness; more would add memory and no useful precision


def fit_field(
    model: Model, stream: Stream, tail: str, keep_residuals: bool, coverage: float = COVERAGE
) -> tuple[Field, Floats | None]:
    """The uncorrected field, and if asked its (n_points, k) residuals, each row of length 1.

    A point is fitted on the scans that have it, if they make up the share `coverage`.
    """
    maps = {
        name: np.full(stream.n_points, np.nan)
        for name in ("stat", "effect", "se", "effect_size", "p", "df")
    }
    counts = np.full(stream.n_points, stream.n_scans, np.int32)
    converged = np.full(stream.n_points, -1, np.int8)  # stays -1 unless the fit is iterative
    sketch = _Sketch(model, stream.n_points) if keep_residuals else None
    subsets = Subsets(model)

    def fit_chunk(points: slice, raw: list[np.ndarray]) -> None:
        usable = np.logical_and.reduce([varies(values) for values in raw])
        if not (present := present_in(raw)).all():
            counts[points] = present.sum(axis=0)
            usable &= enough(counts[points], stream.n_scans, coverage)
        if not usable.any():
            return
        complete = (counts[points][usable] == stream.n_scans).all()
        measures = [columns(values, usable) for values in raw]
        sizes = measures if complete else [np.where(np.isfinite(v), v, 0) for v in measures]
        floors = [precision(a) ** 2 * squares(b) for a, b in zip(raw, sizes, strict=True)]
        fit = (model.fit if complete else subsets.fit)(measures, floors, keep_residuals)
        tested = np.isfinite(fit.stat)
        where = points.start + np.flatnonzero(usable)[tested]
        for name in ("stat", "effect", "se", "effect_size"):
            maps[name][where] = getattr(fit, name)[tested]
        maps["df"][where] = model.df if fit.df is None else fit.df[tested]
        if fit.converged is not None:
            converged[where] = fit.converged[tested]
        maps["p"][where] = count_tails(model.kind, tail) * upper_tail(
            toward(fit.stat[tested], tail), model.kind, maps["df"][where], model.df_numerator
        )
        if sketch is not None:
            sketch.add(where, [columns(residuals, tested) for residuals in fit.residuals])

    for block in track(stream.blocks, "Fitting the model", len(stream.blocks)):
        list(stream.map(block, fit_chunk))
    gaps = counts < stream.n_scans
    by_point = model.df_varies or np.isfinite(maps["stat"][gaps]).any()
    field = Field(
        maps["stat"],
        maps["effect"],
        maps["se"],
        maps["effect_size"],
        maps["p"],
        df=maps["df"] if by_point else model.df,
        df_numerator=model.df_numerator,
        kind=model.kind,
        converged=converged > 0 if converged.max() >= 0 else None,
        directions=model.directions,
        n=counts if gaps.any() else None,
    )
    return field, None if sketch is None else sketch.rows


class _Sketch:
    """Normalised residuals of all points; of a large cohort, a fixed orthogonal projection.

    A projection of residual maps is a smaller set of residual maps with the same smoothness, so
    memory need not grow with the cohort.
    """

    def __init__(self, model: Model, n_points: int) -> None:
        self._axes = None
        if model.n_scans > _MOST_RESIDUALS:
            draws = np.random.default_rng(0).standard_normal((model.n_scans, _MOST_RESIDUALS))
            self._axes = np.linalg.qr(draws)[0].T
        width = min(model.n_scans, _MOST_RESIDUALS) * model.n_measures
        self.rows = np.zeros((n_points, width), np.float32)

    def add(self, points: np.ndarray, residuals: list[Floats]) -> None:
        if self._axes is not None:
            residuals = [self._axes @ each for each in residuals]
        for index, each in enumerate(residuals):
            unit = each / np.sqrt(squares(each) * len(residuals))
            self.rows[points, index * len(unit) : (index + 1) * len(unit)] = unit.T
