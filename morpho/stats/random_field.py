"""Random field theory: the chance that a smooth null map has a high peak or a large cluster."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import comb, factorial, gamma, log, pi

import numpy as np
from scipy import special

from morpho.arrays import Floats
from morpho.stats.tails import critical_value, upper_tail

ROUGHNESS = 4 * log(2)  # the variance of the derivative of unit noise whose FWHM is 1
_SMALLEST_P = 1e-100  # quantiles overflow or lose their accuracy further out


def t_density(dimension: int, t: Floats, df: float) -> Floats:
    """The Euler characteristic per resel of a t field above `t`; Gaussian if `df` is infinite."""
    gaussian = np.isinf(df)
    if dimension == 0:
        return upper_tail(t, "z" if gaussian else "t", df)
    polynomial = np.zeros(np.shape(t))
    for pairs in range((dimension + 1) // 2):
        power = dimension - 1 - 2 * pairs
        weight = (
            comb(dimension - 1, power) * factorial(2 * pairs) / factorial(pairs) / (-2) ** pairs
        )
        if not gaussian:
            weight *= special.poch((df + 1 - power) / 2, power / 2) / (df / 2) ** (power / 2)
        polynomial = polynomial + weight * t**power
    decay = -t * t / 2 if gaussian else -(df - 1) / 2 * np.log1p(t * t / df)
    return (ROUGHNESS / (2 * pi)) ** (dimension / 2) / (2 * pi) ** 0.5 * polynomial * np.exp(decay)


def f_density(dimension: int, f: Floats, df: float, df_numerator: int) -> Floats:
    """The same for an F field, up to three dimensions (Worsley 1994)."""
    k, x = df_numerator, df_numerator * f / df
    if dimension == 0:
        return upper_tail(f, "F", df, k)
    polynomial = {
        1: [1.0],
        2: [df - 1, 1.0 - k],
        3: [(df - 1) * (df - 2), df + k + 1 - 2 * df * k, (k - 1.0) * (k - 2)],
    }[dimension]
    logarithm = (
        special.gammaln((df + k - dimension) / 2)
        - special.gammaln(df / 2)
        - special.gammaln(k / 2)
        + (k - dimension) / 2 * np.log(x)
        - (df + k - 2) / 2 * np.log1p(x)
    )
    return (
        2
        * (ROUGHNESS / (4 * pi)) ** (dimension / 2)
        * np.polyval(polynomial, x)
        * np.exp(logarithm)
    )


def hotelling_density(dimension: int, f: Floats, df: float, directions: int) -> Floats:
    """The same for the F of Hotelling's T²: a t field that is also searched over directions."""
    residual_df = df + directions - 1
    t = np.sqrt(f * directions * residual_df / df)
    total = np.zeros(np.shape(f))
    for extra in range(directions - 1, -1, -2):  # the unit sphere's non-zero intrinsic volumes
        volume = 2 * comb(directions - 1, extra) * _sphere(directions) / _sphere(directions - extra)
        total = total + volume / ROUGHNESS ** (extra / 2) * t_density(
            dimension + extra, t, residual_df
        )
    return total


def _sphere(dimension: int) -> float:
    """The area of the unit sphere in a space of this dimension."""
    return 2 * pi ** (dimension / 2) / gamma(dimension / 2)


@dataclass(frozen=True)
class RandomField:
    """A null map of `n_points` points. All chances are of the upper tail alone."""

    kind: str
    df: float
    resels: tuple[float, ...]
    n_points: float = np.inf
    df_numerator: int = 1
    directions: int = 1

    @property
    def applies(self) -> bool:
        """With too few degrees of freedom a continuous map has infinite peaks."""
        return self.df > len(self.resels) - 1

    def density(self, dimension: int, stat: Floats) -> Floats:
        if self.directions > 1:
            return hotelling_density(dimension, stat, self.df, self.directions)
        if self.kind == "F":
            return f_density(dimension, stat, self.df, self.df_numerator)
        return t_density(dimension, stat, self.df)

    def euler(self, stat: Floats) -> Floats:
        """The expected Euler characteristic of the set above `stat`."""
        terms = [count * self.density(index, stat) for index, count in enumerate(self.resels)]
        return np.sum(terms, axis=0)

    def critical(self, p: float | Floats) -> Floats:
        """The statistic that one point exceeds with chance `p`."""
        return critical_value(p, self.kind, self.df, self.df_numerator)

    def peak_p(self, p: Floats) -> Floats:
        """The chance that the map has a point whose uncorrected p is this small.

        It rises with `p`, is never below it, and is never above 1 or Bonferroni's bound.
        """
        p = np.maximum(p, _SMALLEST_P)
        chance = np.minimum(p * self.n_points, 1)
        if self.applies:
            high = p < self._turning_point
            euler = np.maximum(self.euler(self.critical(p[high])), p[high])
            chance[high] = np.minimum(chance[high], euler)
        return chance

    @cached_property
    def _turning_point(self) -> float:
        """The p below which the Euler characteristic falls steadily, and so counts peaks."""
        levels = special.ndtr(-np.linspace(0.05, 8, 80))
        rising = np.flatnonzero(np.diff(self.euler(self.critical(levels))) >= 0)
        return float(np.r_[levels, 0][rising[-1] + 2 if len(rising) else 0])

    def clusters_above(self, size: Floats, p: float) -> Floats:
        """The expected number of clusters of at least `size` resels, formed at the level `p`.

        A cluster's size to the power 2 / dimension is taken as exponential (Friston et al. 1994).
        """
        dimension, height = len(self.resels) - 1, np.asarray(self.critical(p))
        density = float(self.density(dimension, height)) if self.applies else 0.0
        if density <= 0:
            return np.full(np.shape(size), np.inf)
        count = max(float(self.euler(height)), self.resels[-1] * density, p)
        relative = gamma(dimension / 2 + 1) * size * density / p
        return count * np.exp(-(relative ** (2 / dimension)))
