"""ComBat: each site's shift and scale at every point, shrunk by empirical Bayes, and their removal.

At a point, ``y = Xβ + γ[site] + δ[site] ε`` (Johnson, Li and Rabinovic, 2007). With repeated scans
each subject also has a random level, which is left as it is (Beer and others, 2020).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from morpho.arrays import Floats, Ints, Matrix
from morpho.errors import DesignError
from morpho.stats.mixed.fit import fit_mixed
from morpho.stats.mixed.terms import numbered
from morpho.stats.streaming import Stream

_LEAST_POINTS = 3  # from which a prior can be estimated


@dataclass(frozen=True)
class Combat:
    """A fit at m points. A site's columns are NaN where it could not be estimated.

    Attributes
    ----------
    coefficients : (p, m) of the kept covariates; their fit is the mean over all sites
    shift : (sites, m) in the measure's units
    scale : (sites, m) a site's standard deviation over the pooled one
    ratio : (m,) the variance of subjects' levels over that of the error; 0 without repeats
    """

    coefficients: Floats
    shift: Floats
    scale: Floats
    ratio: Floats

    def packed(self) -> Floats:
        """(p + 2 sites + 1, m): the attributes, one above the other."""
        return np.vstack([self.coefficients, self.shift, self.scale, self.ratio])

    @classmethod
    def unpacked(cls, rows: Floats, width: int) -> Combat:
        """The reverse of `packed`, for `width` covariates."""
        shift, scale = np.split(rows[width:-1], 2)
        return cls(rows[:width], shift, scale, rows[-1])

    def apply(self, values: Floats, matrix: Floats, sites: Ints) -> Floats:
        """Harmonize one subject's (k, m) scans, given their (k, p) covariates and (k,) sites."""
        expected = matrix @ self.coefficients
        residuals = values - expected - self.shift[sites]
        level = _level(np.nansum(residuals, axis=0), np.isfinite(residuals).sum(axis=0), self.ratio)
        return expected + level + (residuals - level) / self.scale[sites]


def _level(total: Floats, count: Floats | Ints, ratio: Floats) -> Floats:
    """A subject's predicted level, from the sum and the number of their residuals."""
    return ratio * total / (1 + ratio * count)


def fit_combat(data: Matrix, matrix: Floats, sites: Ints, subjects: Ints | None = None) -> Combat:
    """Fit ComBat with parametric priors.

    Parameters
    ----------
    data : (n, m), with NaN where a scan has no value
    matrix : (n, p) the covariates whose effects are kept, which span the intercept
    sites : (n,) numbered from 0
    subjects : (n,), if some have several scans
    """
    stream, n_sites = Stream([data], 0), int(sites.max()) + 1
    coefficients = np.full((matrix.shape[1], stream.n_points), np.nan)
    shift, variance, count = np.full((3, n_sites, stream.n_points), np.nan)
    ratio = np.zeros(stream.n_points)
    subjects = np.arange(len(sites)) if subjects is None else subjects

    def fit_chunk(points: slice, raw: list[np.ndarray]) -> None:
        values = np.asarray(raw[0], np.float64)
        present = np.isfinite(values)
        patterns: dict[bytes, list[int]] = {}
        for point, pattern in enumerate(np.packbits(present, axis=0).T):
            patterns.setdefault(pattern.tobytes(), []).append(point)
        for own in patterns.values():
            have = present[:, own[0]]
            rows = np.flatnonzero(have & (np.bincount(sites[have], minlength=n_sites) > 1)[sites])
            if not len(rows):
                continue
            seen, at = np.unique(sites[rows]), points.start + np.array(own)
            design = matrix[rows], numbered(sites[rows]), numbered(subjects[rows])
            try:
                found = _site_effects(values[:, own][rows], *design)
            except DesignError:  # too few scans have these points
                continue
            cells = np.ix_(seen, at)
            coefficients[:, at], shift[cells], variance[cells], count[cells], ratio[at] = found

    for block in stream.blocks:
        list(stream.map(block, fit_chunk))

    with np.errstate(invalid="ignore"):
        spread = np.sqrt(np.nansum((count - 1) * variance, axis=0) / np.nansum(count, axis=0))
    noisy = spread > 1e-7 * np.abs(matrix.mean(axis=0) @ coefficients)
    scale = np.where(np.isfinite(shift), 1.0, np.nan)
    for site in range(n_sites):
        at = np.flatnonzero(noisy & np.isfinite(shift[site]))
        standard = shift[site, at] / spread[at], variance[site, at] / spread[at] ** 2
        mean, square = _shrink(*standard, count[site, at])
        shift[site, at], scale[site, at] = mean * spread[at], np.sqrt(np.where(square, square, 1))
    return Combat(coefficients, shift, scale, ratio)


def _site_effects(
    values: Floats, matrix: Floats, sites: Ints, subjects: Ints
) -> tuple[Floats, Floats, Floats, Ints, Floats]:
    """Unshrunk estimates: coefficients, each site's shift, variance and scans, and the ratio."""
    sizes, visits = np.bincount(sites), np.bincount(subjects)
    members = np.eye(len(sizes))[sites]
    coding = np.eye(len(sizes))[:, 1:] - sizes[1:] / len(sites)  # shifts sum to 0 over the scans
    design = np.c_[matrix, members @ coding]
    lengths = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    effects, _, rank, _ = np.linalg.lstsq(design / lengths, values, rcond=1e-10)
    effects, ratio = effects / lengths[:, None], np.zeros(values.shape[1])
    if rank >= len(sites):
        raise DesignError("The sites and covariates fit the scans exactly.")
    if visits.max() > 1:
        fit = fit_mixed(values, design, design.mean(axis=0), subjects)
        solved = np.isfinite(fit.stat)
        effects[:, solved] = fit.coefficients[:, solved]
        ratio[solved] = (fit.random_covariance[:, 0, 0] / fit.error_variance)[solved]
    residuals = values - design @ effects
    if visits.max() > 1:
        totals = np.zeros((len(visits), len(ratio)))
        np.add.at(totals, subjects, residuals)
        residuals -= _level(totals, visits[:, None], ratio)[subjects]
        # The fewer their visits, the more of a subject's error goes into their level.
        residuals /= np.sqrt(1 - _level(np.ones(1), visits[:, None], ratio))[subjects]
    variance = members.T @ residuals**2 / (sizes[:, None] - 1)
    width = matrix.shape[1]
    return effects[:width], coding @ effects[width:], variance, sizes[:, None], ratio


def _shrink(means: Floats, variances: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """One site's posterior shift and variance, under a normal and an inverse gamma prior."""
    if len(means) < _LEAST_POINTS:
        return means, variances
    centre, width = means.mean(), means.var(ddof=1)
    typical = variances.mean()
    shape = 2 + typical**2 / max(variances.var(ddof=1), 1e-24)
    posterior = variances
    for _ in range(200):
        weight = width * counts / np.maximum(width * counts + posterior, 1e-300)
        shift = centre + weight * (means - centre)
        squares = (counts - 1) * variances + counts * (means - shift) ** 2
        earlier, posterior = (
            posterior,
            (squares / 2 + typical * (shape - 1)) / (counts / 2 + shape - 1),
        )
        if np.allclose(posterior, earlier, rtol=1e-9, atol=0):
            break
    return shift, posterior
