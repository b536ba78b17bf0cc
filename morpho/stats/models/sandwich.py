"""The algebra of HC2 standard errors: their weights and degrees of freedom.

A `basis` is (n_scans, p) and orthonormal, with the `rank` tested columns first. With a the tested
column, e the residuals and h the leverages, the estimate's variance is Σ a² e² / (1 − h).
"""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np

from morpho.arrays import Floats
from morpho.stats.models.base import Spread

_NO_FREEDOM = (
    1e-6  # 1 − h below this: the model fits the scan exactly, as it does a site's only one
)


def inflation(basis: Floats) -> Floats:
    """(..., n_scans) values of 1 / (1 − h), and 0 for scans that have no residual."""
    freedom = 1 - np.einsum("...ik,...ik->...i", basis, basis)
    return np.divide(1, freedom, out=np.zeros_like(freedom), where=freedom > _NO_FREEDOM)


def spread_of(residuals: Floats, basis: Floats, rank: int) -> Spread:
    """The `Spread` of a linear model's (n_scans, m) residuals."""
    factors = inflation(basis)
    scans = np.flatnonzero(factors)
    tested = basis[scans, :rank]
    residuals = residuals[scans] * np.sqrt(factors[scans, None])
    return Spread(residuals, (tested**2).sum(axis=1), tested, scans)


def sandwich_df(basis: Floats, rank: int, variances: Floats | float = 1.0) -> Floats:
    """Degrees of freedom of the HC2 variance, where the scans have these relative `variances`.

    They are Bell and McCaffrey's for one tested column. For several they are those of the Wishart
    matrix with the same total variance (Pustejovsky and Tipton's HTZ). The basis may have leading
    axes, which the result keeps.
    """
    variances = np.broadcast_to(variances, basis.shape[-2])
    # The residuals' covariance is diag(variances) + basis @ other.T + other @ basis.T.
    scaled = variances[:, None] * basis
    other = basis @ (basis.mT @ scaled) / 2 - scaled
    diagonal = 2 * (basis * other).sum(axis=-1)
    rows = basis[..., :rank] * np.sqrt(inflation(basis))[..., None]
    expected = rows.mT @ ((variances + diagonal)[..., None] * rows)
    rows = rows @ np.linalg.inv(np.linalg.cholesky(expected)).mT
    total = np.zeros(basis.shape[:-2])
    for first, second in combinations_with_replacement(range(rank), 2):
        weights = rows[..., first] * rows[..., second]
        left = (weights[..., None] * basis).mT
        own, mixed, others = left @ basis, left @ other, (weights[..., None] * other).mT @ other
        squares = (weights**2 * variances * (variances + 2 * diagonal)).sum(axis=-1)
        squares += 2 * (own * others + mixed * mixed.mT).sum(axis=(-2, -1))
        total += squares * (1 if first == second else 2)
    return rank * (rank + 1) / (2 * total)


def variance_form(basis: Floats) -> tuple[Floats, Floats, int]:
    """The HC2 variance of the first column's estimate, as a function of the values y themselves.

    Returns ``(weights, columns, count)``. With c the products of y with the columns, at most 2 p,
    the variance is ``weights @ y**2 - sum(c[:count]**2) + sum(c[count:]**2)``.
    """
    weights = basis[:, 0] ** 2 * inflation(basis)
    scaled = weights[:, None] * basis
    axes, parts = np.linalg.qr(np.hstack([basis, scaled - basis @ (basis.T @ scaled) / 2]))
    first, second = np.hsplit(parts, 2)
    values, vectors = np.linalg.eigh(-first @ second.T - second @ first.T)
    kept = np.abs(values) > 1e-9 * np.abs(values).max()
    columns = axes @ vectors[:, kept] * np.sqrt(np.abs(values[kept]))
    return weights, columns, int(np.count_nonzero(values[kept] < 0))
