"""Simulated studies without any group effect, for measuring error rates.

The noise is Gaussian, and its smoothness and variance change across the region. Age and sex have
real effects, and age differs between the groups, so a test that mishandles them fails.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from morpho.mesh.icosphere import icosphere
from morpho.stats.domain import Domain
from morpho.stats.inference import Inference, analyse, correct
from morpho.stats.models import (
    CorrelationDifferenceModel,
    CorrelationModel,
    HotellingModel,
    LinearModel,
    MixedModel,
)
from tests.stats.longitudinal import visits

N_SCANS = 24


@dataclass
class Region:
    domain: Domain
    kernel: np.ndarray  # (sources, n_points): turns white noise into the region's noise

    @cached_property
    def deviations(self):
        return np.linalg.norm(self.kernel, axis=0)

    def noise(self, rng, rows=N_SCANS):
        return rng.standard_normal((rows, len(self.kernel)), np.float32) @ self.kernel


def _region(domain, sources, narrowest, widest):
    points = domain.coordinates
    along = (points - points.min(axis=0)) / np.ptp(points, axis=0)
    fwhm = narrowest + (widest - narrowest) * along[:, 2]
    exponent = 4 * np.log(2) * cdist(sources, points, "sqeuclidean") / fwhm**2
    kernel = np.where(exponent < 20, np.exp(-exponent), 0)
    kernel *= (0.5 + along[:, 1]) / np.linalg.norm(kernel, axis=0)
    return Region(domain, kernel.astype(np.float32))


@cache
def surface(level=3):
    """Two spheres with a medial wall each; the FWHM runs from 2.5 to 6 edges."""
    points, faces = icosphere(level)
    edge = 50 * 1.2 / 2**level
    vertices = np.vstack([50 * points - [150, 0, 0], 50 * points + [150, 0, 0]])
    mask = np.r_[points[:, 0] < 0.7, points[:, 0] > -0.7]
    domain = Domain.mesh(vertices, np.vstack([faces, faces + len(points)]), mask)
    return _region(domain, vertices, 2.5 * edge, 6 * edge)


@cache
def hemisphere(level=3):
    """The first of those spheres."""
    points, faces = icosphere(level)
    edge = 50 * 1.2 / 2**level
    return _region(
        Domain.mesh(50 * points, faces, points[:, 0] < 0.7), 50 * points, 2.5 * edge, 6 * edge
    )


@cache
def volume(radius=8):
    """A hollow ball of 2 mm voxels, 3 voxels thick like a cortex; the FWHM runs from 5 to 10 mm."""
    grid = np.moveaxis(np.indices((2 * radius + 1,) * 3), 0, -1) - radius
    distance = np.linalg.norm(grid, axis=-1)
    domain = Domain.lattice((distance <= radius) & (distance > radius - 3), (2, 2, 2))
    sources = np.mgrid[(slice(-radius - 3, radius + 3.1, 1.5),) * 3].reshape(3, -1).T
    sources = sources[np.abs(np.linalg.norm(sources, axis=1) - radius + 1.5) < 4.5]
    return _region(domain, 2.0 * (sources + radius), 5, 10)


def design(rng):
    """Columns: intercept, group (10 and 14 scans), age, sex."""
    group = np.arange(N_SCANS) < 10
    age = rng.normal(40, 10, N_SCANS) + 8 * group
    return np.column_stack([np.ones(N_SCANS), group, age, rng.permutation(N_SCANS) % 2])


def nuisance(rng, region, matrix):
    return (matrix[:, 2:] * [0.1, 1.0]) @ region.noise(rng, 2)


def one_scale(rng, region):
    matrix = design(rng)
    return LinearModel(matrix, [[0, 1, 0, 0]]), [nuisance(rng, region, matrix) + region.noise(rng)]


def eleven_scales(rng, region):
    """The noise turns gradually into an independent one; at the last scale all scans coincide."""
    matrix = design(rng)
    fixed, first, last = nuisance(rng, region, matrix), region.noise(rng), region.noise(rng)
    return LinearModel(matrix, [[0, 1, 0, 0]]), [
        (1 - scale) * (fixed + np.cos(np.pi / 2 * scale) * first + np.sin(np.pi / 2 * scale) * last)
        for scale in np.linspace(0, 1, 11)
    ]


def three_groups(rng, region):
    matrix = np.column_stack([design(rng), np.arange(N_SCANS) >= 17])
    values = nuisance(rng, region, matrix[:, :4]) + region.noise(rng)
    return LinearModel(matrix, np.eye(5)[[1, 4]]), [values]


def one_sample(rng, region):
    matrix = design(rng)[:, [0, 2]] - [0, 40]
    values = 0.1 * matrix[:, 1:] * region.noise(rng, 1) + region.noise(rng)
    return LinearModel(matrix, [[1, 0]]), [values]


def sites(rng, region):
    """Three sites of unequal size, each with its own mean and variance."""
    matrix, site = design(rng), rng.permutation(np.repeat([0, 1, 2], [5, 8, 11]))
    values = nuisance(rng, region, matrix) + (1 + site[:, None]) * region.noise(rng)
    values += 2 * region.noise(rng, 3)[site]
    model = LinearModel(np.column_stack([matrix, site == 1, site == 2]), np.eye(6)[[1]])
    return model, [values], {"blocks": site}


def families(rng, region):
    """Families of one to three, who share their group and half of their variance."""
    family = np.repeat(np.arange(13), [2, 2, 3, 1, 1, 1, 2, 2, 2, 3, 3, 1, 1])
    matrix = design(rng)
    values = nuisance(rng, region, matrix) + region.noise(rng) + region.noise(rng, 13)[family]
    return LinearModel(matrix, [[0, 1, 0, 0]]), [values], {"blocks": family, "whole_blocks": True}


def skewed(rng, region):
    """Log-normal noise, which random field theory does not allow for."""
    matrix = design(rng)
    values = nuisance(rng, region, matrix) + np.exp(region.noise(rng))
    return LinearModel(matrix, [[0, 1, 0, 0]]), [values]


def vectors(rng, region):
    matrix = design(rng)
    shared = region.noise(rng)
    measures = [nuisance(rng, region, matrix) + shared + region.noise(rng) for _ in range(2)]
    return HotellingModel(matrix, [[0, 1, 0, 0]]), [measures]


def two_measures(rng, region):
    """They are related through age and sex alone."""
    matrix = design(rng)
    shared = nuisance(rng, region, matrix)
    return CorrelationModel(matrix), [[shared + region.noise(rng) for _ in range(2)]]


def shared_correlation(rng, region):
    """Both groups have one correlation, of 0.55 to 0.9, but not the same means or variances."""
    matrix, score = design(rng), rng.standard_normal(N_SCANS)
    group = matrix[:, 1:2]
    values = nuisance(rng, region, matrix) + (1 + group) * (score[:, None] + region.noise(rng))
    score = score * (3 - 2 * group[:, 0]) + 0.1 * matrix[:, 2]
    return CorrelationDifferenceModel(matrix[:, 2:3], score, group[:, 0] > 0), [values + group]


def decline(rng, region):
    """Up to four visits of 12 + 12 subjects, whose rates of change differ, but not by group."""
    study = visits(rng)
    level, rate = (region.noise(rng)[study.groups] for _ in range(2))
    values = level + 0.2 * rate * study.years[:, None] + 0.3 * region.noise(rng, len(level))
    model = MixedModel(study.matrix, study.contrast(3), study.groups, study.years)
    return model, [values - 0.1 * study.years[:, None]]


def error_rates(simulate, region, correction, studies, permutations=59, **options):
    """The shares of studies with any p ≤ 0.05: corrected jointly, and within each scale alone.

    With 59 permutations, an exact test has a rate of exactly 3/60.
    """
    errors = np.zeros(2)
    for seed in range(studies):
        model, scales, *extra = simulate(np.random.default_rng([2026, seed]), region)
        inference = Inference(correction, permutations, seed, **options, **dict(*extra))
        fields = [analyse(model, data, region.domain, inference) for data in scales]
        result = correct(fields, region.domain, inference)
        errors += [np.nanmin(p) <= 0.05 for p in (result.p_corrected, result.p_within_scale)]
    return errors / studies


def binomial_interval(studies, confidence=0.95):
    """Where the rate of a test of exact level 0.05 falls, with this probability."""
    return np.array(stats.binom.interval(confidence, studies, 0.05)) / studies
