"""What a model gives to inference: a fit, and its statistic under relabelling."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import DesignError, InputError
from morpho.stats.relabelling import Plan, Relabellings
from morpho.stats.tails import critical_value, toward

# Null statistics are raised by this much, as correlations, which is some ten times their rounding
# error in single precision. A relabelling that ties with the observed one then always counts.
SLACK = 1e-5


@dataclass(frozen=True)
class Fit:
    """A model's answer at m points, as (m,) arrays. `stat` is NaN where there is none."""

    stat: Floats
    effect: Floats
    se: Floats
    effect_size: Floats
    residuals: Sequence[Floats]  # (n_scans, m) each: the noise whose smoothness matters
    df: Floats | None = None  # where it varies by point
    converged: Bools | None = None


@dataclass(frozen=True)
class Spread:
    """What the check of variances needs to know of a model's units: scans, or subjects.

    Attributes
    ----------
    residuals : (n_units, m)
        Of one variance at each point, if the model is right. Points with a NaN are ignored.
    share : (n_units,), or (n_units, m) where it differs by point
        Each unit's part in the variance of the tested effect.
    sides : (n_units, q)
        Columns along which the variance must not change either, such as the tested ones.
    scans : (n_units,)
        A row of the data for each unit.
    """

    residuals: Floats
    share: Floats
    sides: Floats
    scans: Ints


class Model(ABC):
    """A test that is made at every point, on `n_measures` values per scan.

    The measures come as (n_scans, m) finite float64 arrays.
    """

    n_scans: int
    kind: str  # "t", "F" or "z"
    df: float
    basis: Floats  # (n_scans, p) orthonormal: the fixed effects
    subjects: Any = None  # (n_scans,) codes, where the model ties one subject's scans together
    df_numerator: int = 1
    n_measures: int = 1
    df_varies: bool = False  # the fit gives df by point
    own_statistic: bool = False  # the resampler ranks another statistic than the fit's
    directions: int = (
        1  # the dimension of a vector over whose directions the statistic is a maximum
    )
    tail_df: float | None = None  # for an approximate z: the df of a t with as heavy a tail
    roughness: float = 1.0  # of the statistic map, as a multiple of one residual map's

    @property
    def footprint(self) -> int:
        """The most bytes that the resampler keeps for one point."""
        return 16 * self.n_scans * self.n_measures

    def for_measures(self, count: int) -> Model:
        """The model as it applies to data with `count` measures."""
        if count != self.n_measures:
            raise InputError(
                f"{type(self).__name__} takes {self.n_measures} matrices of data, but got {count}."
            )
        return self

    @abstractmethod
    def fit(self, measures: Sequence[Floats], floors: Sequence[Floats], smoothness: bool) -> Fit:
        """Fit all points. Residual sums of squares up to `floors`, (m,) each, are mere rounding.

        The residuals may be left out unless `smoothness` is to be estimated.
        """

    @abstractmethod
    def resampler(self, plan: Plan) -> Resampler:
        """The model's permutation test, or a `DesignError` if the plan's blocks allow none."""

    def wild_bootstrap(self, plan: Plan) -> Resampler | None:
        """A second test of the same statistic, where a finding must pass both."""
        return None

    def on_scans(self, rows: Ints) -> Model:
        """The same test on some of the scans, or a `DesignError` if they cannot bear it."""
        raise DesignError(f"{type(self).__name__} needs a value in every scan.")

    def spread(self, measures: Sequence[Floats]) -> Spread | None:
        """The residuals for the check of variances; None if the test assumes nothing of them."""
        return None

    def robust(self, variances: Floats) -> Model:
        """The same test without the assumption of equal variances, or a `DesignError`.

        `variances` (n_scans,) holds relative variances over the whole map, at the rows that
        `spread` names, and 1 elsewhere.
        """
        raise DesignError("This model has no form that allows for unequal variances.")

    def tail_ratio(self) -> float:
        """The factor by which the df must shrink for the far tail of p to be accurate."""
        return 1.0


class Resampler(ABC):
    """A model's statistic under relabelling, as a *height*: t, z or the square root of F."""

    procedure = "Freedman–Lane"
    takes_floor = False  # whether a t's heights heed `floor`
    floor = 0.0  # added to each squared standard error, in the effect's units

    def __init__(self, model: Model, relabellings: Relabellings) -> None:
        self.relabellings = relabellings
        self._tested = model

    @abstractmethod
    def prepare(self, measures: Sequence[Floats]) -> Any:
        """What `heights` needs to know of m points."""

    @abstractmethod
    def draw(self, batch: int) -> Any:
        """What `heights` needs to know of one batch of relabellings."""

    def draw_together(self, batches: range) -> list[Any]:
        """Several batches' draws in order, joined into fewer where that changes no rounding."""
        return [self.draw(batch) for batch in batches]

    @abstractmethod
    def heights(self, prepared: Any, drawn: Any) -> Floats:
        """(batch, m) null heights, never nearer to 0 than exact arithmetic would make them."""

    def maxima(self, prepared: Any, drawn: Any, tail: str) -> Floats:
        """(batch,) largest heights in the tail's direction, and at least 0.

        They may include the points of earlier calls with the same `drawn`.
        """
        return toward(self.heights(prepared, drawn), tail).max(axis=1, initial=0)

    def observed(self, prepared: Any, stat: Floats) -> Floats:
        """(m,) heights of the data as labelled."""
        return np.sqrt(stat) if self._tested.kind == "F" else stat

    def threshold(self, p: float) -> float:
        """The height whose upper tail holds `p`."""
        model = self._tested
        value = float(critical_value(p, model.kind, model.df, model.df_numerator))
        return value**0.5 if model.kind == "F" else value


class Delegating(Resampler):
    """Another resampler, for a subclass to change what it is given."""

    def __init__(self, model: Model, inner: Resampler) -> None:
        super().__init__(model, inner.relabellings)
        self._inner, self.procedure = inner, inner.procedure

    def draw(self, batch: int) -> Any:
        return self._inner.draw(batch)

    def draw_together(self, batches: range) -> list[Any]:
        return self._inner.draw_together(batches)

    def heights(self, prepared: Any, drawn: Any) -> Floats:
        return self._inner.heights(prepared, drawn)

    def maxima(self, prepared: Any, drawn: Any, tail: str) -> Floats:
        return self._inner.maxima(prepared, drawn, tail)

    def threshold(self, p: float) -> float:
        return self._inner.threshold(p)


def height_of(correlation: Floats, df_ratio: float) -> Floats:
    """Heights for partial correlations, with slack; `df_ratio` is df over the numerator's df."""
    size = np.abs(correlation) + SLACK
    return np.copysign(size * np.sqrt(df_ratio / np.maximum(1 - size * size, 1e-20)), correlation)


def squares(columns: Floats) -> Floats:
    """(m,) sums of squares of (n, m) columns."""
    return np.einsum("ij,ij->j", columns, columns)


def above(sums: Floats, floor: Floats) -> Floats:
    """Sums of squares, with NaN for those that are mere rounding."""
    return np.where(sums > floor, sums, np.nan)


def residuals_of(values: Floats, basis: Floats) -> Floats:
    """(n, m) values less their projection on an orthonormal (n, k) basis."""
    fitted = basis @ (basis.T @ values)
    return np.subtract(values, fitted, out=fitted)


def unit_residuals(values: Floats, basis: Floats) -> Floats:
    """`residuals_of`, with every column scaled to length 1."""
    residuals = residuals_of(values, basis)
    residuals /= np.sqrt(squares(residuals))
    return residuals


def whiten(
    residuals: Sequence[Floats],
    estimates: Floats | None = None,
    floors: Sequence[Floats] | None = None,
) -> tuple[list[Floats], Floats]:
    """Gram–Schmidt across k (n, m) residuals at each point, with (k, m) estimates carried along."""
    white: list[Floats] = []
    zeros = np.zeros((len(residuals), residuals[0].shape[1]))
    estimates = (zeros if estimates is None else estimates).copy()
    for index, (column, floor) in enumerate(zip(residuals, floors or zeros, strict=True)):
        floor = np.maximum(floor, 1e-12 * squares(column))
        for earlier, done in enumerate(white):
            overlap = np.einsum("ij,ij->j", column, done)
            column = column - overlap * done
            estimates[index] -= overlap * estimates[earlier]
        length = np.sqrt(above(squares(column), floor))
        white.append(column / length)
        estimates[index] /= length
    return white, estimates
