"""Simulated studies whose scans differ in variance or lack points, for error rates and power.

Each design gives ``(model, values, options)``. The noise is that of `null_studies`: smooth, with a
width that changes across the region.
"""

import numpy as np

from morpho.stats.inference import Inference, analyse, correct
from morpho.stats.models import (
    CorrelationDifferenceModel,
    CorrelationModel,
    HotellingModel,
    LinearModel,
)


def unit_noise(rng, region, rows, skew=0.0):
    """Noise of variance 1: Gaussian, or log-normal with the parameter σ = `skew`."""
    values = region.noise(rng, rows) / region.deviations
    if not skew:
        return values
    return (np.exp(skew * values - skew**2 / 2) - 1) / np.sqrt(np.expm1(skew**2))


def patch(rng, region, share):
    """This share of the points, around a random one."""
    places = region.domain.coordinates
    distances = np.linalg.norm(places - rng.choice(places), axis=1)
    return distances <= np.quantile(distances, share)


def groups_and_age(rng, sizes):
    group = np.repeat(np.arange(len(sizes)), sizes)
    age = rng.normal(40, 10, len(group)) + 5 * (group == 0)
    return np.column_stack([group[:, None] == np.arange(len(sizes)), age])


def two_groups(
    rng, region, sizes=(15, 60), ratio=1.0, share=1.0, jitter=0.0, skew=0.0, effect=0.0, gaps=None
):
    """The first group's SD is `ratio` times the second's at a `share` of the points.

    `jitter` is the SD of the scans' log noise, and `effect` a difference at 3 % of the points.
    """
    matrix = groups_and_age(rng, sizes)
    first, n = matrix[:, :1], len(matrix)
    deviations = (1 + (ratio - 1) * first * patch(rng, region, share)) * np.exp(
        jitter * rng.standard_normal((n, 1))
    )
    values = deviations * unit_noise(rng, region, n, skew) + 0.05 * matrix[:, 2:]
    values += effect * first * patch(rng, region, 0.03)
    if gaps:
        gaps(rng, region, values, sizes[0])
    return LinearModel(matrix, [[1, -1, 0]]), values, {}


def lesions(rng, region, values, patients):
    """Five patients each lack a patch of 30 % of the points."""
    for row in values[:5]:
        row[patch(rng, region, 0.3)] = np.nan


def short_view(rng, region, values, patients):
    """A tenth of the scans, all of them patients', lack the lower half of the region."""
    height = region.domain.coordinates[:, 2]
    values[: min(len(values) // 10, patients - 3), height < np.median(height)] = np.nan


def three_sites(rng, region, blocks=False):
    """Half of the smallest site are patients, and a tenth of the others. Its SD is twice theirs."""
    site = np.repeat([0, 1, 2], [20, 30, 40])
    patient = np.concatenate([np.arange(n) < k for n, k in [(20, 10), (30, 3), (40, 4)]])
    values = (1 + (site == 0)[:, None]) * unit_noise(rng, region, 90) + region.noise(rng, 3)[site]
    matrix = np.column_stack([patient, site[:, None] == np.arange(3)])
    return LinearModel(matrix, [[1, 0, 0, 0]]), values, {"blocks": site} if blocks else {}


def extreme_score(rng, n):
    """A skewed score, and the scans' SDs: 3 for the scan whose score is most extreme."""
    score = 2 * np.exp(rng.standard_normal(n) / 2)
    return score, 1 + 2 * (np.arange(n) == np.abs(score - score.mean()).argmax())[:, None]


def noisy_scan(rng, region, n=40):
    score, deviations = extreme_score(rng, n)
    matrix = np.column_stack([score, np.ones(n)])
    return LinearModel(matrix, [[1, 0]]), deviations * unit_noise(rng, region, n), {}


def three_groups(rng, region, ratio=2.0):
    matrix = groups_and_age(rng, (12, 24, 36))
    values = (1 + (ratio - 1) * matrix[:, :1]) * unit_noise(rng, region, 72)
    return LinearModel(matrix, [[1, -1, 0, 0], [0, 1, -1, 0]]), values, {}


def two_visits(rng, region, ratio=2.0):
    """Group × visit with subjects as fixed terms and blocks: 8 patients and 24 controls."""
    subject, later = np.repeat(np.arange(32), 2), np.tile([0, 1], 32)
    patient = subject < 8
    matrix = np.column_stack([patient * later, later, subject[:, None] == np.arange(32)])
    values = (1 + (ratio - 1) * patient[:, None]) * unit_noise(rng, region, 64)
    return LinearModel(matrix, np.eye(34)[:1]), values, {"blocks": subject}


def families(rng, region, ratio=2.0):
    """Pairs of siblings, who share their group and half of their variance: 8 pairs and 24."""
    family = np.repeat(np.arange(32), 2)
    matrix = groups_and_age(rng, (16, 48))
    values = unit_noise(rng, region, 64) + unit_noise(rng, region, 32)[family]
    values *= 1 + (ratio - 1) * matrix[:, :1]
    return LinearModel(matrix, [[1, -1, 0]]), values, {"blocks": family, "whole_blocks": True}


def vectors(rng, region, ratio=2.0):
    matrix = groups_and_age(rng, (15, 60))
    shared, deviations = unit_noise(rng, region, 75), 1 + (ratio - 1) * matrix[:, :1]
    measures = [deviations * (shared + unit_noise(rng, region, 75)) for _ in range(2)]
    return HotellingModel(matrix, [[1, -1, 0]]), measures, {}


def two_measures(rng, region, ratio=2.0):
    """They are unrelated, but both are noisier in the patients."""
    matrix = groups_and_age(rng, (15, 45))
    deviations = 1 + (ratio - 1) * matrix[:, :1]
    measures = [deviations * unit_noise(rng, region, 60) for _ in range(2)]
    return CorrelationModel(matrix), measures, {}


def shared_correlation(rng, region, noisy=True):
    """Two groups have the same slope on a score; the scan with the most extreme one is noisy."""
    score, deviations = extreme_score(rng, 50)
    values = (deviations if noisy else 1) * unit_noise(rng, region, 50) + 0.2 * score[:, None]
    return CorrelationDifferenceModel(np.empty((50, 0)), score, np.arange(50) < 20), values, {}


def outcomes(simulate, region, tests, studies, permutations=39):
    """(studies, len(tests), 2): whether any p ≤ 0.05, and whether the robust test was used.

    `tests` holds pairs of a correction and a choice of variance.
    """
    found = np.zeros((studies, len(tests), 2), bool)
    for seed in range(studies):
        model, values, options = simulate(np.random.default_rng([2027, seed]), region)
        for index, (correction, variance) in enumerate(tests):
            inference = Inference(correction, permutations, seed, variance=variance, **options)
            field = analyse(model, values, region.domain, inference)
            p = correct([field], region.domain, inference).p_corrected[0]
            found[seed, index] = np.nanmin(p) <= 0.05, field.notes["robust"]
    return found
