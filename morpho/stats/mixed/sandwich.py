"""Standard errors of a mixed model that hold when its units differ in variance.

The model's variances still weight the scans. But the estimate's variance is the sum of the units'
squared contributions to it, each scaled to be unbiased under the model. For units of one scan
that is HC2. The degrees of freedom are Bell and McCaffrey's, and Hotelling's for an F contrast.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.stats.mixed.fit import MixedFit


class Contributions(NamedTuple):
    """Each unit's part in the q tested effects at m points, in units of the model's error."""

    at: Ints  # the points
    residuals: Floats  # (m, q, units)
    leverage: Floats  # (m, q, p, units)
    shares: Floats  # (m, units) of the estimate's variance under the model; they sum to 1
    inflation: Floats  # (m, units) what makes a squared residual unbiased; 0 if it is always 0


def contributions(fit: MixedFit, chunk: slice) -> Contributions:
    rank, tested = fit.layout.rank, fit.layout.tested
    at, scores, residuals = fit.contributions(chunk)
    leverage = np.stack([scores.leverage(row) for row in range(rank - tested, rank)], axis=1)
    shares = np.einsum("mssg->mg", leverage[:, :, -tested:]) / tested
    left = shares - np.einsum("mspg,mspg->mg", leverage, leverage) / tested
    free = (left > 1e-7 * shares) & (shares > 1e-12)
    inflation = np.divide(shares, left, out=np.zeros_like(left), where=free)
    residuals = residuals / np.sqrt(fit.error_variance[at])[:, None, None]
    return Contributions(at, residuals, leverage, shares, inflation)


def robust_test(fit: MixedFit, variances: Floats) -> tuple[Floats, Floats, Floats]:
    """The (m,) statistic, standard error and degrees of freedom.

    `variances` (units,) are relative, and pooled over the map. They only lower the degrees of
    freedom, where the units that weigh most are also the noisiest.
    """
    layout, tested = fit.layout, fit.layout.tested
    stat, se, df = np.full((3, len(fit.stat)), np.nan)
    for chunk in layout.chunks(fit.values):
        parts = contributions(fit, chunk)
        at, own = parts.at, parts.leverage[:, :, -tested:]
        if not len(at):
            continue
        covariance = (parts.residuals * parts.inflation[:, None]) @ parts.residuals.mT
        # A unit that is fitted exactly shows no variance, so it keeps the model's.
        covariance += np.einsum("mstg,mg->mst", own, parts.inflation == 0)
        pooled = _by_weight(variances, parts.shares)
        freedom = np.minimum(_freedom(parts, np.ones_like(pooled)), _freedom(parts, pooled))
        df[at] = np.maximum(freedom - tested + 1, 1)
        if tested == 1:
            ratio = np.sqrt(covariance[:, 0, 0])
            stat[at], se[at] = fit.stat[at] / ratio, fit.se[at] * ratio
        else:
            effects = fit.standard[at]
            wald = np.einsum("ms,mst,mt->m", effects, np.linalg.pinv(covariance), effects)
            stat[at] = wald / tested * df[at] / (df[at] + tested - 1)
    return stat, se, df


def _by_weight(variances: Floats, shares: Floats) -> Floats:
    """(m, units) the mean variance of the units that weigh more than average, or of the others.

    Each unit's own would be too noisy where the map has few independent points.
    """
    heavy = shares > (1 + 1e-6) / shares.shape[1]
    means = [
        (shares * side) @ variances / np.maximum(np.sum(shares * side, axis=1), 1e-300)
        for side in (heavy, ~heavy)
    ]
    return np.where(heavy, means[0][:, None], means[1][:, None])


def _freedom(parts: Contributions, variances: Floats) -> Floats:
    """(m,) the degrees of freedom of the Wishart matrix that varies as much as the sandwich.

    Under the model, the residuals of units i and j have the covariance ``δᵢⱼ Wᵢ − Lᵢ Lⱼᵀ``, where L
    is the leverage and W its tested part.
    """
    leverage, tested = parts.leverage, parts.leverage.shape[1]
    count, _, rank, units = leverage.shape
    weights = parts.inflation * variances / np.sum(parts.shares * variances, axis=1, keepdims=True)
    own, explained = leverage[:, :, -tested:], np.einsum("mspg,mtpg->mstg", leverage, leverage)

    def spread(blocks: Floats) -> Floats:
        return np.einsum("mstg,mtsg->mg", blocks, blocks) + np.einsum("mssg->mg", blocks) ** 2

    flat = leverage.reshape(count, tested * rank, units)
    across = ((flat * weights[:, None]) @ flat.mT).reshape(count, tested, rank, tested, rank)
    total = np.sum(weights**2 * (spread(own - explained) - spread(explained)), axis=1)
    total += np.sum(across * (across + across.transpose(0, 3, 2, 1, 4)), axis=(1, 2, 3, 4))
    return np.minimum(tested * (tested + 1) / np.maximum(total, 1e-300), units)
