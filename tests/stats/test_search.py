"""The floor under the variance, the search over widths, and the heights that are critical."""

from itertools import permutations

import numpy as np
import pytest
from scipy import stats
from scipy.ndimage import gaussian_filter1d

from morpho.stats.domain import Domain
from morpho.stats.inference import Inference, analyse, correct
from morpho.stats.models import LinearModel
from morpho.stats.search import critical_heights, strongest

POINTS = 400
LINE = Domain.lattice(np.ones((POINTS, 1, 1), bool), np.ones(3))
GROUP = np.arange(20) % 2
MODEL = LinearModel(np.c_[np.ones(20), GROUP], [0, 1])


def searched(values, inference, sigmas=(1, 12)):
    maps = [gaussian_filter1d(values, sigma, mode="wrap") for sigma in sigmas]
    fields = [analyse(MODEL, each, LINE, inference) for each in maps]
    return fields, correct(fields, LINE, inference, len(sigmas))


def noise(seed):
    return np.random.default_rng(seed).standard_normal((20, POINTS))


@pytest.mark.parametrize("variance", ["equal", "unequal"])
def test_floored_null_is_that_of_every_relabelling_done_by_hand(variance):
    random = np.random.default_rng(0)
    group, values = np.arange(6) % 2, random.normal(0, np.geomspace(0.1, 3, POINTS), (6, POINTS))
    inference = Inference(permutations=1000, variance=variance, variance_floor=0.25)
    field = analyse(LinearModel(np.c_[np.ones(6), group], [0, 1]), values, LINE, inference)
    floor = 0.25 * np.median(values.var(axis=0, ddof=1) * 2 / 3)

    def floored(rows):  # in equal groups the plain and the HC2 variance are the same
        first, second = rows[group == 0], rows[group == 1]
        squared = (first.var(axis=0, ddof=1) + second.var(axis=0, ddof=1)) / 3
        return (second.mean(axis=0) - first.mean(axis=0)) / np.sqrt(squared + floor)

    np.testing.assert_allclose(field.stat, floored(values) * 1.25**0.5, rtol=0.02)
    if variance == "equal":
        null, every = field.null, [values[list(order)] for order in permutations(range(6))]
    else:
        residuals = (values - values.mean(axis=0)) / np.sqrt(1 - 1 / 6)
        signs = 2 * np.array(list(np.ndindex(*[2] * 6))) - 1
        null, every = field.wild_null, [each[:, None] * residuals for each in signs]
    expected = np.array([np.abs(floored(rows)).max() for rows in every])
    assert np.abs(null[:, None] - expected).min(axis=1).max() < 0.002


def test_floor_keeps_the_peak_from_a_point_that_hardly_varies():
    values = noise(1) + 2.0 * GROUP[:, None] * (np.arange(POINTS) == 7)
    values[:, 300] = 0.01 * (values[:, 300] + 5 * GROUP)
    plain, floored = (
        analyse(MODEL, values, LINE, Inference(permutations=99, variance_floor=share))
        for share in (0, 0.25)
    )
    assert (plain.stat.argmax(), floored.stat.argmax()) == (300, 7)
    np.testing.assert_array_equal(plain.p, floored.p)


@pytest.mark.parametrize("correction", ["permutation", "cluster-mass"])
def test_each_effect_prefers_the_width_that_matches_it(correction):
    places = np.arange(POINTS)
    effect = 6 * (abs(places - 50) < 2) + 0.8 * (abs(places - 250) < 30)
    fields, corrected = searched(noise(2) + GROUP[:, None] * effect, Inference(correction, 199))
    merged, p, chosen = strongest(fields, corrected.p_corrected, "two-sided")
    assert chosen[[50, 250]].tolist() == [0, 1]
    assert (p[[50, 250]] <= 0.05).all()
    assert merged.effect[250] == fields[1].effect[250]
    assert merged.p[50] == pytest.approx(2 * fields[0].p[50])
    assert "400 voxels and 2 widths of smoothing" in corrected.method


@pytest.mark.slow
def test_search_keeps_its_error_rate_and_shares_it_between_widths():
    found = [
        [
            p.min() <= 0.1
            for p in searched(noise(s), Inference(permutations=99, seed=s))[1].p_corrected
        ]
        for s in range(400)
    ]
    low, high = stats.binom.interval(0.99, 400, 0.1)
    assert low <= np.any(found, axis=1).sum() <= high
    assert np.sum(found, axis=0).min() >= 10


@pytest.mark.parametrize("correction", ["permutation", "rft", "fdr"])
def test_critical_height_parts_the_significant_points_from_the_rest(correction):
    values = noise(3) + GROUP[:, None] * np.maximum(np.linspace(-2, 2, POINTS), 0)
    fields, corrected = searched(values, Inference(correction, 199, variance_floor=0.25))
    heights = critical_heights(fields, 2)
    for field, p, critical in zip(fields, corrected.p_corrected, heights, strict=True):
        reached = np.abs(field.effect) / np.sqrt(field.se**2 + field.notes.get("floor", 0))
        assert reached[p > 0.05].max() < 1.005 * critical < 1.01 * reached[p <= 0.05].min()
