"""Fit a linear mixed model at every point, and test a contrast with Satterthwaite's df."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.runtime.threads import thread_map
from morpho.stats.mixed.layout import Layout, Optimum, Scores
from morpho.stats.mixed.one_term import OneTerm


def fit_mixed(
    values: Floats, matrix: Floats, contrast: Floats, groups: Ints, slopes: Floats | None = None
) -> MixedFit:
    """Fit a random intercept, and perhaps a correlated random slope, by REML at each point.

    Parameters
    ----------
    values : (n, m)
    matrix : (n, p) the fixed effects' design, of any rank
    contrast : (q, p) estimable rows
    groups : (n,) each scan's subject
    slopes : (n,) the covariate of the random slope, or None for a random intercept alone
    """
    return MixedFit(OneTerm(matrix, contrast, groups, slopes), np.asarray(values))


class MixedFit:
    """Mixed models at m points. A constant, exactly fitted or non-finite point is NaN throughout.

    Attributes
    ----------
    stat : (m,) t for a contrast of one row, else F
    effect, se : (m,) the contrast's value and standard error; NaN for an F test
    df : (m,) Satterthwaite's degrees of freedom, the denominator's for F
    effect_size : (m,) for t, the effect over the standard deviation of a scan about the fixed
        effects (random effects included); for F, partial η²
    standard : (m, q) the tested effects, uncorrelated and over their standard errors
    converged : (m,) bool. Elsewhere the estimates are those of the last step
    coefficients : (p, m) the fixed effects; one of the solutions, if columns are collinear
    error_variance : (m,)
    random_covariance : (m, r, r) of the random terms' columns, term after term
    log_likelihood : (m,) the REML log-likelihood, as MixedLM and lme4 define it at full rank
    """

    def __init__(self, layout: Layout, values: Floats) -> None:
        chunks = layout.chunks(values)
        self.layout, self.values = layout, values
        count, terms = values.shape[1], layout.n_random
        self.stat, self.effect, self.se, self.df = np.full((4, count), np.nan)
        self.effect_size, self.error_variance, self.log_likelihood = np.full((3, count), np.nan)
        self.standard = np.full((count, layout.tested), np.nan)
        self.converged = np.zeros(count, dtype=bool)
        self.coefficients = np.full((len(layout.to_coefficients), count), np.nan)
        self.random_covariance = np.full((count, terms, terms), np.nan)
        self._ratios = np.full((count, *layout.ratio_shape), np.nan)
        list(thread_map(self._fit, chunks))

    def _fit(self, chunk: slice) -> None:
        layout = self.layout
        rank, tested, df = layout.rank, layout.tested, layout.scans - layout.rank
        points = layout.points(self.values[:, chunk])
        optimum = layout.estimate(points.residuals, rank)
        solved = np.isfinite(optimum.deviances)
        optimum = Optimum._make(each[solved] for each in optimum)
        at = chunk.start + np.flatnonzero(points.usable)[solved]
        scale, factor = points.scale[solved], optimum.factors

        shift = factor[:, rank, :rank].copy()  # from the least-squares fit, by back substitution
        for a in reversed(range(rank)):
            shift[:, a] /= factor[:, a, a]
            shift[:, :a] -= shift[:, a, None] * factor[:, a, :a]
        effects = points.offset[:, solved] + scale * shift.T
        variance = (scale * factor[:, rank, rank]) ** 2 / df
        tail = factor[:, rank - tested : rank, rank - tested : rank]
        standard = np.einsum("mab,am->mb", tail, effects[-tested:]) / np.sqrt(variance)[:, None]
        self.standard[at] = standard
        self.df[at] = _satterthwaite(optimum, tail, df)
        if tested == 1:
            self.stat[at] = standard[:, 0]
            self.effect[at] = layout.effect_scale * effects[-1]
            self.se[at] = layout.effect_scale * np.sqrt(variance) / tail[:, 0, 0]
            total = variance * layout.total_variance(optimum.ratios)
            self.effect_size[at] = self.effect[at] / np.sqrt(total)
        else:
            squares = np.sum(standard**2, axis=1)
            self.stat[at] = squares / tested
            self.effect_size[at] = squares / (squares + self.df[at])

        self._ratios[at] = optimum.ratios
        self.converged[at] = optimum.converged
        self.coefficients[:, at] = layout.to_coefficients @ effects
        self.error_variance[at] = variance
        self.random_covariance[at] = variance[:, None, None] * layout.covariance(optimum.ratios)
        constant = df * (1 + np.log(2 * np.pi * scale**2 / df)) + layout.log_determinant
        self.log_likelihood[at] = -(optimum.deviances + constant) / 2

    def contributions(self, chunk: slice) -> tuple[Ints, Scores, Floats]:
        """A chunk's fitted points, their scores, and each unit's (m, q, units) residual score."""
        at = chunk.start + np.flatnonzero(np.isfinite(self.stat[chunk]))
        scores = self.layout.scores(self._ratios[at])
        residuals = self.values[:, at] - self.layout.matrix @ self.coefficients[:, at]
        return at, scores, scores(residuals)[:, -self.layout.tested :]

    @cached_property
    def residuals(self) -> Floats:
        """(n, m) residual fields that are as smooth as the statistic's own field.

        Subjects' means, their slopes and the scans' errors may each have their own smoothness,
        and a contrast mixes them in its own way. So these are each subject's residual
        contributions to the contrast, spread over that subject's rows. They hold about `df`
        degrees of freedom, in arbitrary units.
        """
        layout = self.layout
        residuals = np.full(self.values.shape, np.nan)
        # Fixed random signs let the rows of an F contrast add up without interfering.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (layout.scans, layout.tested))
        signs *= signs[:, :1] / np.sqrt(layout.sizes)[layout.groups, None]

        def fill(chunk: slice) -> None:
            at, _, shares = self.contributions(chunk)
            residuals[:, at] = np.einsum("mqn,nq->nm", shares[:, :, layout.groups], signs)

        list(thread_map(fill, layout.chunks(self.values)))
        return residuals


def _satterthwaite(optimum: Optimum, tail: Floats, df: int) -> Floats:
    """Degrees of freedom from the uncertainty of the variance components.

    A variance that is estimated at zero still counts as uncertain. Taking it as known gives small
    studies several times too many p-values below 0.001, which are the ones that a map reports.

    An F contrast is split into independent t contrasts, whose degrees of freedom are combined by
    matching the mean of F (Fai and Cornelius, 1996). They are the ones that are also independent
    under least squares, so the answer does not depend on how the contrast's rows were written.
    """
    tested = tail.shape[1]
    directions = np.linalg.eigh(tail.mT @ tail)[1] if tested > 1 else np.ones_like(tail)
    moments = optimum.tails[:, :, :-1, :-1]
    # The gradient in D of each log variance, with the error variance following its own optimum.
    gradient = np.einsum("mjak,mak->mjk", moments @ directions[:, None], directions)
    gradient -= optimum.tails[:, :, -1, -1:]
    spread = np.einsum("mjk,mjk->mk", optimum.covariances @ gradient, gradient)
    each = np.maximum(2 / (2 / df + spread), 1.0)
    fewest = each.min(axis=1)
    excess = np.sum(2 / np.maximum(each - 2, 1e-12), axis=1)
    return np.where(fewest > 2, 2 + 2 * tested / excess, fewest)
