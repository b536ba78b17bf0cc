"""The check of equal variances: do the scans that weigh most in a test vary like the others?

At each point the squared residuals are divided by their mean. Their average, weighted by each
scan's share in the tested effect, is the effect's true variance over the one that the plain test
assumes. The check compares that ratio with its values when the scans are permuted.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from morpho.arrays import Bools, Floats, Ints
from morpho.stats.corrections import enough
from morpho.stats.gaps import filled, present_in
from morpho.stats.models.base import Model, Spread, squares
from morpho.stats.models.sandwich import inflation
from morpho.stats.relabelling import Plan
from morpho.stats.streaming import Stream, varies

Cause = Literal["weighty scans", "trend", "region", "one scan"]

# What is compared with its permutations, and the p at which the check fails: the ratio's mean over
# the map, the variance's trend along the tested columns, and the ratio's largest value. Together
# they fail about 7 studies in 100 whose variances are equal.
LEVELS: dict[Cause, float] = {"weighty scans": 0.035, "trend": 0.015, "region": 0.02}
_DRAWS = 999
_MOST_POINTS = 2048  # about the resels of a smoothed cortex; more would add time and no power
# No permutation can single out one scan among a few dozen, so a scan also fails the check if its
# log variance lies this many robust standard deviations out, and it adds this much to the ratio.
_OUTLYING, _DECISIVE = 4.0, 0.1


@dataclass(frozen=True)
class Survey:
    """One map's evidence on its variances.

    Attributes
    ----------
    statistics : (1 + draws, 3)
        In the order of `LEVELS`: as observed, then under each permutation.
    variances : (n_scans,)
        Each scan's variance over the map, relative to the mean; NaN if it has no residual.
    shares : (n_scans,)
        Each scan's part in the variance of the tested effect. They add up to 1.
    """

    statistics: Floats
    variances: Floats
    shares: Floats


@dataclass(frozen=True)
class Verdict:
    """The outcome of the check, over all scales.

    Attributes
    ----------
    cause
        Why it failed; None if it passed.
    p
        The permutation p of that cause, or if it passed the smallest of the three.
    ratio
        The effect's variance over what equal variances would give: its mean over the map, or
        for the cause "region" its largest value.
    scan
        The row of the scan that decides it, for the cause "one scan".
    variances : (n_scans,)
        As in `Survey`.
    """

    cause: Cause | None
    p: float
    ratio: float
    scan: int | None
    variances: Floats


def survey(
    model: Model, stream: Stream, plan: Plan, coverage: float
) -> tuple[Survey | None, Floats]:
    """The evidence, if the map gives any, and the variances that `Model.robust` takes."""
    measures, working = _sample(stream, coverage), np.ones(model.n_scans)
    with np.errstate(invalid="ignore", divide="ignore"):
        spread = model.spread(filled(model, measures)) if measures[0].size else None
    if spread is None or len(spread.scans) < 4:
        return None, working
    scans = spread.scans
    known: Bools = np.ones(spread.residuals.shape, bool)
    if model.subjects is None:  # a filled gap is no evidence; several measures lie side by side
        known = np.tile(present_in(measures)[scans], known.shape[1] // measures[0].shape[1])
    mean_squares = squares(spread.residuals * known) / np.maximum(known.sum(axis=0), 1)
    if not (usable := mean_squares > 0).any():
        return None, working
    residuals, known = spread.residuals[:, usable] / np.sqrt(mean_squares[usable]), known[:, usable]
    share = spread.share if spread.share.ndim == 1 else spread.share[:, usable]
    spread = Spread(residuals, share / share.sum(axis=0), spread.sides, scans)
    excess = (residuals**2 - 1) * known
    units = np.unique(plan.units(model.n_scans)[scans], return_inverse=True)[1]
    independent = model.subjects is None and units.max() + 1 == len(units)
    statistics = _statistics(excess, spread, units, model.basis[scans] if independent else None)
    variances, shares = np.full((2, model.n_scans), np.nan)
    variances[scans] = np.maximum(1 + excess.sum(axis=1) / np.maximum(known.sum(axis=1), 1), 0)
    shares[scans] = spread.share.reshape(len(scans), -1).mean(axis=1)
    working[scans] = _shrunk(spread, shares[scans])
    return Survey(statistics, variances, shares), working


def _sample(stream: Stream, coverage: float) -> list[Floats]:
    """The measures at a fixed sample of the points that can be tested."""
    count = min(stream.n_points, _MOST_POINTS, max(256, 2**22 // stream.n_scans))
    raw = stream.take(np.sort(np.random.default_rng(0).choice(stream.n_points, count, False)))
    usable = enough(present_in(raw).sum(axis=0), stream.n_scans, coverage)
    usable &= np.logical_and.reduce([varies(values) for values in raw])
    return [values[:, usable].astype(np.float64) for values in raw]


def _statistics(excess: Floats, spread: Spread, units: Ints, basis: Floats | None) -> Floats:
    permute = _Relabelled(units)

    def relabelled(column: Floats) -> Floats:
        rows = permute(column - column.mean())
        rows[1:] *= 1 if basis is None else _widening(rows[0], basis)
        return rows

    overall = excess.mean(axis=1)
    trend = sum((relabelled(side) @ overall) ** 2 for side in spread.sides.T) + np.zeros(1 + _DRAWS)
    if spread.share.ndim == 1:
        shares = relabelled(spread.share)
        mean = shares @ overall
        shares, pieces = shares.astype(np.float32), np.array_split(excess.T.astype(np.float32), 16)
        largest = np.max([(each @ shares.T).max(axis=0, initial=-1) for each in pieces], axis=0)
    else:
        mean, largest = _by_point(excess, spread.share, _orders(len(units)))
    return np.column_stack([1 + mean, trend, 1 + largest.astype(np.float64)])


def _widening(weights: Floats, basis: Floats) -> float:
    """How much more a weighted sum of squared residuals varies than one with permuted weights.

    The residuals of a small group are correlated, and permuting scatters them.
    """
    factors = inflation(basis)
    if (independent := weights @ weights) < 1e-20:
        return 1.0
    pairs = np.sum(((basis.T * (weights * factors)) @ basis) ** 2)
    pairs -= np.sum((weights * (factors - 1)) ** 2)
    return max(1 + float(pairs / independent), 1.0) ** 0.5


class _Relabelled:
    """Permutes a column's means among the units, and what is left of it inside each unit."""

    def __init__(self, units: Ints) -> None:
        self._units, self._sizes = units, np.bincount(units)
        self._between, self._within = _orders(len(self._sizes)), None
        if self._sizes.max() > 1:
            keys = np.random.default_rng(1).random((1 + _DRAWS, len(units)))
            keys[0] = 0
            self._within = np.empty(keys.shape, np.int32)
            self._within[:, np.argsort(units, kind="stable")] = np.argsort(
                units + keys, axis=1, kind="stable"
            )

    def __call__(self, column: Floats) -> Floats:
        """(1 + draws, n) copies of a column whose mean is 0, the first as it is."""
        if self._within is None:
            return column[self._between]
        sums = np.bincount(self._units, column)
        left = column - (sums / self._sizes)[self._units]
        return (sums[self._between] / self._sizes)[:, self._units] + left[self._within]


@lru_cache(1)
def _orders(count: int) -> Ints:
    """(1 + draws, count) permutations, the first the identity. No study's seed changes them."""
    orders = np.tile(np.arange(count, dtype=np.int32), (1 + _DRAWS, 1))
    np.random.default_rng(0).permuted(orders[1:], axis=1, out=orders[1:])
    return orders


def _by_point(excess: Floats, shares: Floats, orders: Ints) -> tuple[Floats, Floats]:
    """The mean and the largest excess, where each point has shares of its own."""
    from morpho.stats.models.block import tiled
    from morpho.stats.models.robust_kernels import paired_sums

    sums = paired_sums(tiled(excess), tiled(shares), orders.astype(np.int64))[:, : excess.shape[1]]
    return sums.mean(axis=1, dtype=np.float64), sums.max(axis=1)


def _shrunk(spread: Spread, shares: Floats) -> Floats:
    """The variances, drawn toward their trend along the design as far as they may be noise.

    A map of few independent points says little of one scan. How few shows in the chance
    correlations between scans.
    """
    variances = np.mean(spread.residuals**2, axis=1)
    trend = np.column_stack([np.ones(len(shares)), shares * len(shares), spread.sides])
    fitted = np.maximum(trend @ np.linalg.lstsq(trend, variances, rcond=1e-8)[0], 0.1)
    scaled = spread.residuals / np.sqrt(fitted)[:, None]
    own = np.mean(scaled**2, axis=1)
    some = np.flatnonzero(own > 0)[:: -(-len(own) // 128)]
    unit = scaled[some] / np.linalg.norm(scaled[some], axis=1, keepdims=True)
    alike = (np.sum((unit @ unit.T) ** 2) - len(some)) / max(len(some) * (len(some) - 1), 1)
    if alike > 0.5:  # fewer than two independent points
        return fitted
    kurtosis = np.mean(np.square(unit * unit)) * unit.shape[1] ** 2
    noise = max(kurtosis - 1, 2) * alike * np.mean(own) ** 2
    trust = max(0, 1 - noise / max(own.var(), 1e-300))
    return np.maximum(fitted * (1 + trust * (own - 1)), 0.01)


def judge(surveys: Sequence[Survey]) -> Verdict:
    """One verdict for the maps of all scales, which were surveyed under the same permutations."""
    stacked = np.array([each.statistics for each in surveys])
    statistics = np.column_stack([stacked[..., :2].mean(axis=0), stacked[..., 2].max(axis=0)])
    # The margin is single precision's, so that a design whose shares are all equal ties.
    p = np.mean(statistics >= statistics[0] - [1e-9, 1e-12, 1e-4], axis=0)
    variances = np.mean([each.variances for each in surveys], axis=0)
    scan = _decisive(variances, np.mean([each.shares for each in surveys], axis=0))
    mean, _, largest = statistics[0].tolist()
    if scan is not None:
        return Verdict("one scan", float(p[0]), mean, scan, variances)
    for (cause, level), value in zip(LEVELS.items(), p.tolist(), strict=True):
        if value <= level:
            return Verdict(cause, value, largest if cause == "region" else mean, None, variances)
    return Verdict(None, float(p.min()), mean, None, variances)


def _decisive(variances: Floats, shares: Floats) -> int | None:
    """The noisy scan, if there is one, that accounts for most of the effect's excess variance."""
    scans = np.flatnonzero(variances > 0)
    excess = (shares[scans] - 1 / len(scans)) * (variances[scans] - 1)
    top, logs = int(np.argmax(excess)), np.log(variances[scans])
    deviation = 1.4826 * np.median(np.abs(logs - np.median(logs)))
    outlying = logs[top] - np.median(logs) > max(_OUTLYING * deviation, np.log(2))
    decides = excess[top] >= max(_DECISIVE, excess.sum() / 2)
    return int(scans[top]) if outlying and decides else None
