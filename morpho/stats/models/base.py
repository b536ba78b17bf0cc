"""What a model gives to inference: a fit, and its statistic under relabelling."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from morpho.arrays import Bools, Floats
from morpho.errors import InputError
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


class Model(ABC):
    """A test that is made at every point, on `n_measures` values per scan.

    The measures come as (n_scans, m) finite float64 arrays.
    """

    n_scans: int
    kind: str  # "t", "F" or "z"
    df: float
    df_numerator: int = 1
    n_measures: int = 1
    df_varies: bool = False  # the fit is iterative, and gives df and convergence by point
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


class Resampler(ABC):
    """A model's statistic under relabelling, as a *height*: t, z or the square root of F."""

    procedure = "Freedman–Lane"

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
        """(batch,) largest heights in the tail's direction, and at least 0."""
        return toward(self.heights(prepared, drawn), tail).max(axis=1, initial=0)

    def observed(self, prepared: Any, stat: Floats) -> Floats:
        """(m,) heights of the data as labelled."""
        return np.sqrt(stat) if self._tested.kind == "F" else stat

    def threshold(self, p: float) -> float:
        """The height whose upper tail holds `p`."""
        model = self._tested
        value = float(critical_value(p, model.kind, model.df, model.df_numerator))
        return value**0.5 if model.kind == "F" else value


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
