"""Points at which some scans have no value. Each is fitted on the scans that have it.

Its null distribution must move with its neighbours', so it is resampled under the relabellings of
all scans, with the gaps filled. The filled values never enter the observed statistic.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import DesignError
from morpho.stats.models.base import Delegating, Fit, Model, Resampler
from morpho.stats.relabelling import Plan
from morpho.stats.tails import critical_value, upper_tail

_CACHED_NUMBERS = 2**22  # in the subsets that are kept for reuse, at some 32 numbers a scan


def present_in(measures: Sequence[np.ndarray]) -> Bools:
    """(n_scans, m): where a scan has a value of every measure."""
    return np.logical_and.reduce([np.isfinite(values) for values in measures])


def _patterns(present: Bools) -> Iterator[tuple[Bools, Ints]]:
    """Each distinct column of `present` that has a gap, with the points that share it."""
    points: dict[bytes, list[int]] = {}
    for point in np.flatnonzero(~present.all(axis=0)).tolist():
        points.setdefault(present[:, point].tobytes(), []).append(point)
    for pattern, members in points.items():
        yield np.frombuffer(pattern, bool), np.array(members)


def _part(measures: Sequence[Floats], rows: Bools, points: Ints) -> list[Floats]:
    return [values[np.ix_(rows, points)] for values in measures]


class Subsets:
    """A model on whichever of its scans a point has."""

    def __init__(self, model: Model) -> None:
        self._whole = model
        self._cached = lru_cache(max(4, _CACHED_NUMBERS // (32 * model.n_scans)))(self._build)

    def _build(self, pattern: bytes) -> Model | None:
        with suppress(DesignError):
            return self._whole.on_scans(np.flatnonzero(np.frombuffer(pattern, bool)))
        return None

    def fit(self, measures: Sequence[Floats], floors: Sequence[Floats], smoothness: bool) -> Fit:
        """As `Model.fit`, with df by point. Points whose scans cannot bear the test get NaN."""
        present = present_in(measures)
        n, m = present.shape
        maps = {name: np.full(m, np.nan) for name in ("stat", "effect", "se", "effect_size", "df")}
        residuals: dict[int, Floats] = defaultdict(lambda: np.zeros((n, m)))
        converged = None
        complete = np.ones(n, bool), np.flatnonzero(present.all(axis=0))
        for rows, points in [complete, *_patterns(present)]:
            model = self._whole if rows.all() else self._cached(rows.tobytes())
            if model is None or not len(points):
                continue
            fit = model.fit(_part(measures, rows, points), [f[points] for f in floors], smoothness)
            for name, values in maps.items():
                values[points] = model.df if getattr(fit, name) is None else getattr(fit, name)
            for index, own in enumerate(fit.residuals if smoothness else ()):
                residuals[index][np.ix_(rows, points)] = own
            if fit.converged is not None:
                converged = np.zeros(m, bool) if converged is None else converged
                converged[points] = fit.converged
        return Fit(**maps, residuals=list(residuals.values()), converged=converged)

    def own_heights(self, measures: Sequence[Floats], plan: Plan) -> Floats:
        """(m,) observed heights of a resampler's own statistic at points with gaps; else NaN."""
        heights, power = np.full(measures[0].shape[1], np.nan), 1 + (self._whole.kind == "F")
        for rows, points in _patterns(present_in(measures)):
            heights[points], model = 0, self._cached(rows.tobytes())
            if model is None:
                continue
            with suppress(DesignError):
                blocks = None if plan.blocks is None else plan.blocks[rows]
                resampler = model.resampler(replace(plan, blocks=blocks))
                prepared = resampler.prepare(_part(measures, rows, points))
                own = resampler.observed(prepared, heights[points]) ** power
                heights[points] = on_common_df(own, model.df, self._whole) ** (1 / power)
        return heights


def on_common_df(stat: Floats, df: float | Floats, model: Model) -> Floats:
    """The statistic that has, at the model's own degrees of freedom, the p of `stat` at `df`."""
    moved = np.isfinite(stat) & (df != model.df)
    own, df = stat[moved], np.broadcast_to(df, stat.shape)[moved]
    p = np.maximum(upper_tail(np.abs(own), model.kind, df, model.df_numerator), 1e-100)
    matched = stat.copy()
    matched[moved] = np.copysign(critical_value(p, model.kind, model.df, model.df_numerator), own)
    return matched


def filled(model: Model, measures: Sequence[Floats]) -> list[Floats]:
    """The measures with each gap set to its fitted value, plus the residual of a like scan."""
    present = present_in(measures)
    if present.all():
        return list(measures)
    measures, basis = [values.copy() for values in measures], model.basis
    for rows, points in _patterns(present):
        donors, kept = _donors(model, rows), basis[rows]
        # Gram's matrix is small, and loses rank only where a whole level is missing.
        inverse = np.linalg.pinv(kept.T @ kept, 1e-10, hermitian=True)
        shift = (basis[~rows] - basis[donors]) @ inverse @ kept.T
        for values in measures:
            block = values[:, points]
            values[np.ix_(~rows, points)] = block[donors] + shift @ block[rows]
    return measures


def _donors(model: Model, rows: Bools) -> list[int]:
    """For each absent scan, the nearest in the design that has not served yet."""
    basis, donors = model.basis, []
    cost = np.where(rows, np.einsum("ij,ij->i", basis, basis), np.inf)
    for scan in np.flatnonzero(~rows):
        distance = cost - 2 * basis @ basis[scan]  # its square, up to a constant; at most 4
        if model.subjects is not None:
            distance += 10 * (model.subjects != model.subjects[scan])
        # Ties go to the earlier scan, and not to the platform's rounding.
        donors.append(int(np.argmax(distance <= distance.min() + 1e-9)))
        cost[donors[-1]] += 20
    return donors


class Filling(Delegating):
    """A resampler that takes gaps."""

    def __init__(self, model: Model, inner: Resampler, plan: Plan) -> None:
        super().__init__(model, inner)
        self._plan, self._subsets = plan, Subsets(model)

    def prepare(self, measures: Sequence[Floats]) -> tuple[Any, Floats | None]:
        own = self._tested.own_statistic
        heights = self._subsets.own_heights(measures, self._plan) if own else None
        return self._inner.prepare(filled(self._tested, measures)), heights

    def heights(self, prepared: tuple[Any, Floats | None], drawn: Any) -> Floats:
        return self._inner.heights(prepared[0], drawn)

    def maxima(self, prepared: tuple[Any, Floats | None], drawn: Any, tail: str) -> Floats:
        return self._inner.maxima(prepared[0], drawn, tail)

    def observed(self, prepared: tuple[Any, Floats | None], stat: Floats) -> Floats:
        heights, own = self._inner.observed(prepared[0], stat), prepared[1]
        return heights if own is None else np.where(np.isnan(own), heights, own)
