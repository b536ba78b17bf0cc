"""The null distribution of a mixed model's map, by a subject-level wild bootstrap."""

from __future__ import annotations

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.errors import InputError
from morpho.runtime.threads import thread_map
from morpho.stats.mixed.layout import Layout

_BLOCK = 250_000  # numbers in one product of signs and scores: it should stay in the cache


class WildBootstrap:
    """Flip the sign of each subject's residuals from the null model, and test again.

    Each point's scans are weighted by its REML variances under the null model, which stay fixed.
    (The full model's would favour the observed signs, and inflate the error rate.) Every draw has
    its own generalised least squares fit and its own standard error, from the spread of the
    subjects' contributions: a sandwich estimate, scaled to be unbiased under the model. The rows
    of an F contrast pool theirs. All this is linear or quadratic in the signs, so a batch of draws
    is one matrix product.

    A subject here is a unit of the layout, which may be a family. For (n, m) values it keeps
    ``16 × p × subjects`` bytes per point.

    Attributes
    ----------
    observed : (m,) t-like for a contrast of one row, else F-like; NaN at unusable points
    n_groups : the number of subjects
    """

    def __init__(self, layout: Layout, values: Floats) -> None:
        self._layout = layout
        values = np.asarray(values)
        chunks = layout.chunks(values)
        self.n_groups = layout.count
        self._scores = np.zeros((values.shape[1], 2, layout.rank, layout.count))
        self._squares = np.full(values.shape[1], np.nan)
        list(thread_map(lambda chunk: self._prepare(values[:, chunk], chunk.start), chunks))
        self.observed = self.null(np.ones((1, layout.count)))[0]

    def _prepare(self, values: Floats, start: int) -> None:
        layout = self._layout
        rank, nuisance = layout.rank, layout.rank - layout.tested
        points = layout.points(values)
        values = points.residuals + layout.basis[:, nuisance:] @ (
            points.offset[nuisance:] / points.scale
        )
        values /= np.linalg.norm(values, axis=0)
        optimum = layout.estimate(values, nuisance)
        solved = np.isfinite(optimum.deviances)
        at = start + np.flatnonzero(points.usable)[solved]
        values = values[:, solved]
        scores = layout.scores(optimum.ratios[solved])

        effects = scores(values).sum(axis=2)
        effects[:, nuisance:] = 0
        shares = scores(values - scores.fitted(effects))
        # With signs w, a draw's effects are δ = Σ wᵢ sharesᵢ, and subject i's residual
        # contribution to tested row k is wᵢ sharesᵢₖ - leverageᵢₖ · δ. The sum of their squares
        # is Σ sharesᵢₖ² + δ · Σ wᵢ correctionᵢ.
        gram = np.zeros((len(at), rank, rank))
        correction = np.zeros_like(shares)
        for row in range(nuisance, rank):
            leverage = scores.leverage(row)
            gram += leverage @ leverage.mT
            correction -= 2 * shares[:, row, None] * leverage
        correction += gram @ shares
        # That sum's expectation under the model, per tested row.
        expected = 1 - np.trace(gram, axis1=1, axis2=2) / layout.tested
        expected[expected < 1e-9] = np.nan
        self._scores[at, 0] = shares
        self._scores[at, 1] = correction / expected[:, None, None]
        self._squares[at] = np.sum(shares[:, nuisance:] ** 2, axis=(1, 2)) / expected

    def null(self, signs: Floats | Ints) -> Floats:
        """The (b, m) statistics of b draws, from (b, n_groups) signs of ±1.

        The columns follow the sorted subjects. A row of ones gives `observed`.
        """
        signs = np.asarray(signs, dtype=float)
        if signs.ndim != 2 or signs.shape[1] != self.n_groups or np.any(np.abs(signs) != 1):
            raise InputError(
                f"The bootstrap needs signs of +1 or -1 with shape (n_draws, {self.n_groups}), a "
                f"column per subject; got shape {signs.shape}."
            )
        rank, tested = self._layout.rank, self._layout.tested
        draws, count = len(signs), len(self._squares)
        stats = np.empty((count, draws))
        step = max(_BLOCK // (2 * rank * max(draws, 1)), 8)
        flips = np.ascontiguousarray(signs.T)

        def fill(start: int) -> None:
            scores, squares = (
                self._scores[start : start + step],
                self._squares[start : start + step],
            )
            sums = (scores.reshape(-1, self.n_groups) @ flips).reshape(len(scores), 2, rank, draws)
            variance = np.einsum("mpb,mpb->mb", sums[:, 0], sums[:, 1])
            variance += squares[:, None]
            np.maximum(variance, 1e-14 * squares[:, None], out=variance)
            effects = sums[:, 0, -tested:]
            with np.errstate(invalid="ignore", divide="ignore"):
                if tested == 1:
                    stats[start : start + step] = effects[:, 0] / np.sqrt(variance)
                else:
                    stats[start : start + step] = np.sum(effects**2, axis=1) / variance

        list(thread_map(fill, range(0, count, step)))
        return stats.T
