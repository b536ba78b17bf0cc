"""Fitting a model at every point, a block at a time."""

from __future__ import annotations

import numpy as np

from morpho.arrays import Floats
from morpho.runtime.progress import track
from morpho.stats.field import Field
from morpho.stats.models.base import Model, squares
from morpho.stats.streaming import Stream, columns
from morpho.stats.tails import count_tails, toward, upper_tail

_MOST_RESIDUALS = 128  # maps kept for smoothness; more would add memory and no useful precision


def fit_field(
    model: Model, stream: Stream, tail: str, keep_residuals: bool
) -> tuple[Field, Floats | None]:
    """The uncorrected field, and if asked its (n_points, k) residuals, each row of length 1."""
    maps = {
        name: np.full(stream.n_points, np.nan)
        for name in ("stat", "effect", "se", "effect_size", "p")
    }
    df = np.full(stream.n_points, np.nan) if model.df_varies else None
    converged = np.zeros(stream.n_points, bool) if model.df_varies else None
    sketch = _Sketch(model, stream.n_points) if keep_residuals else None

    def fit_chunk(points: slice, raw: list[np.ndarray]) -> None:
        usable = np.logical_and.reduce([_varies(values) for values in raw])
        if not usable.any():
            return
        measures = [columns(values, usable) for values in raw]
        floors = [_precision(a) ** 2 * squares(b) for a, b in zip(raw, measures, strict=True)]
        fit = model.fit(measures, floors, keep_residuals)
        tested = np.isfinite(fit.stat)
        where = points.start + np.flatnonzero(usable)[tested]
        for name in ("stat", "effect", "se", "effect_size"):
            maps[name][where] = getattr(fit, name)[tested]
        if df is not None and converged is not None:
            assert fit.df is not None
            assert fit.converged is not None
            df[where], converged[where] = fit.df[tested], fit.converged[tested]
        maps["p"][where] = count_tails(model.kind, tail) * upper_tail(
            toward(fit.stat[tested], tail),
            model.kind,
            model.df if df is None else df[where],
            model.df_numerator,
        )
        if sketch is not None:
            sketch.add(where, [columns(residuals, tested) for residuals in fit.residuals])

    for block in track(stream.blocks, "Fitting the model", len(stream.blocks)):
        list(stream.map(block, fit_chunk))
    field = Field(
        maps["stat"],
        maps["effect"],
        maps["se"],
        maps["effect_size"],
        maps["p"],
        df=model.df if df is None else df,
        df_numerator=model.df_numerator,
        kind=model.kind,
        converged=converged,
        directions=model.directions,
    )
    return field, None if sketch is None else sketch.rows


def _precision(values: np.ndarray) -> float:
    """The relative difference below which two stored values may differ by rounding alone."""
    return 2.5e-7 if values.dtype == np.float32 else 1e-13


def _varies(values: np.ndarray) -> np.ndarray:
    low, high = values.min(axis=0).astype(np.float64), values.max(axis=0).astype(np.float64)
    finite = np.isfinite(low) & np.isfinite(high)
    low[~finite] = high[~finite] = 0
    return high - low > _precision(values) * np.maximum(-low, high)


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
