"""Exhaustive tests are compared with refitting the model under every relabelling."""

from itertools import combinations, permutations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from morpho.errors import DesignError
from morpho.stats.inference import Inference, analyse, check, correct
from morpho.stats.models import (
    CorrelationDifferenceModel,
    CorrelationModel,
    HotellingModel,
    LinearModel,
)
from morpho.stats.relabelling import Plan, Shuffles
from morpho.stats.tfce import tfce
from tests.stats import references as plain

SIGNS = {"two-sided": (1, -1), "greater": (1,), "less": (-1,)}


def corrected(model, data, domain, **options):
    inference = Inference(**options)
    return correct([analyse(model, data, domain, inference)], domain, inference)


def exact_p(evidence, tie=1e-9):
    """From (relabellings, points) evidence whose first row is the observed one."""
    evidence = np.maximum(evidence, 0)
    return (evidence.max(axis=1)[:, None] >= evidence[0] * (1 - tie)).mean(axis=0)


def two_groups(first, second):
    return np.column_stack([np.ones(first + second), np.arange(first + second) < first])


def splits(n, first):
    return [
        [*chosen, *sorted(set(range(n)) - set(chosen))] for chosen in combinations(range(n), first)
    ]


@pytest.mark.parametrize("tail", SIGNS)
@pytest.mark.parametrize("correction", ["permutation", "cluster", "cluster-mass"])
@pytest.mark.parametrize("region", [plain.small_mesh, plain.small_lattice])
def test_two_groups_by_every_split(region, correction, tail):
    domain, matrix = region(), two_groups(4, 4)
    values = plain.smooth_noise(np.random.default_rng(1), 8, domain)
    values[:4] += 6 * np.cos(domain.coordinates[:, 2] / domain.coordinates[:, 2].std())
    height = stats.t.isf(0.05 / len(SIGNS[tail]), 6)

    def evidence(t):
        if correction == "permutation":
            return t
        weights = domain.sizes * (t - height if correction == "cluster-mass" else 1)
        return plain.cluster_sums(t > height, weights, domain)

    maps = [plain.least_squares(matrix, [0, 1], values[order]) for order in splits(8, 4)]
    every = [np.max([evidence(s * t) for s in SIGNS[tail]], axis=0) for t in maps]
    options = {"correction": correction, "tail": tail, "cluster_threshold": 0.05}
    result = corrected(LinearModel(matrix, [[0, 1]]), values, domain, **options)
    assert (exact_p(every) <= result.p_corrected[0]).all()
    assert (result.p_corrected[0] <= exact_p(every, tie=3e-4)).all()  # near ties count as ties
    assert (result.details["relabellings"], result.details["exhaustive"]) == (70, True)
    assert "all 70 distinct permutations" in result.method


@pytest.mark.slow
def test_tfce_p_by_every_split():
    domain, matrix = plain.small_mesh(1), two_groups(2, 4)
    values = plain.smooth_noise(np.random.default_rng(2), 6, domain)
    maps = [plain.least_squares(matrix, [0, 1], values[order]) for order in splits(6, 2)]
    expected = exact_p([plain.tfce_by_thresholds(t, domain, (1, -1)) for t in maps])
    result = corrected(LinearModel(matrix, [[0, 1]]), values, domain, correction="tfce")
    assert_allclose(result.p_corrected[0], expected)


@pytest.mark.parametrize("tail", SIGNS)
@pytest.mark.parametrize("region", [plain.small_mesh, plain.small_lattice])
def test_tfce_equals_threshold_by_threshold(region, tail):
    domain, rng = region(), np.random.default_rng(3)
    smooth = plain.smooth_noise(rng, 1, domain)[0]
    plateaus = rng.integers(-2, 4, domain.n_points).astype(np.float32)
    for heights in (smooth, plateaus, np.zeros(domain.n_points)):
        expected = plain.tfce_by_thresholds(heights.astype(float), domain, SIGNS[tail])
        assert_allclose(tfce(heights, domain, tail), expected, rtol=1e-10)


@pytest.mark.parametrize("contrast", [[[0, 1, 0, 0]], [[0, 1, 0, 0], [0, 0, 1, 0]]])
def test_freedman_lane_with_covariates(contrast):
    rng, domain = np.random.default_rng(4), plain.scattered(7)
    matrix = np.column_stack([np.ones(6), rng.normal(size=(6, 3))])
    values = rng.normal(size=(6, 7)) + 5 * matrix[:, 3:]
    residuals = plain.residualise(values, matrix[:, ~np.any(contrast, axis=0)])
    maps = [
        plain.least_squares(matrix, contrast, residuals[list(o)]) for o in permutations(range(6))
    ]
    expected = exact_p(np.abs(maps))
    p = corrected(LinearModel(matrix, contrast), values, domain).p_corrected[0]
    assert (p >= expected - 1e-12).all()
    assert_allclose(p, expected, atol=1.01 / 720)


def test_intercept_is_tested_by_sign_flips():
    rng, domain = np.random.default_rng(5), plain.scattered(9)
    matrix = np.column_stack([np.ones(7), rng.normal(1, 1, 7)])
    values = rng.normal(1, 1, (7, 9))
    residuals = plain.residualise(values, matrix[:, 1:])
    flips = np.array(list(product([1, -1], repeat=7)))[:, :, None]
    expected = exact_p([plain.least_squares(matrix, [1, 0], s * residuals) for s in flips])
    result = corrected(LinearModel(matrix, [[1, 0]]), values, domain, tail="greater")
    assert_allclose(result.p_corrected[0], expected)
    assert result.details["scheme"] == "sign flips"


def test_paired_design_equals_sign_flips_of_differences():
    values, domain = np.random.default_rng(6).normal(size=(14, 20)), plain.scattered(20)
    subjects, after = np.arange(14) % 7, np.arange(14) >= 7
    model = LinearModel(np.column_stack([after, np.eye(7)[subjects]]), np.eye(8)[:1])
    paired = corrected(model, values, domain, blocks=subjects)
    single = corrected(LinearModel(np.ones((7, 1)), [[1]]), values[7:] - values[:7], domain)
    assert_array_equal(paired.p_corrected, single.p_corrected)
    assert paired.details["relabellings"] == 128


@pytest.mark.slow
def test_hotelling_and_correlation_by_every_order():
    rng, domain = np.random.default_rng(7), plain.scattered(4)
    matrix, values = (
        np.column_stack([np.ones(6), rng.normal(size=(6, 2))]),
        rng.normal(size=(2, 6, 4)),
    )
    nuisance = matrix[:, [0, 2]]
    residuals = np.array([plain.residualise(each, nuisance) for each in values])
    hotelling, correlation = [], []
    for order in map(list, permutations(range(6))):
        full, reduced = (
            np.array([plain.residualise(each[order], columns) for each in residuals]).T
            for columns in (matrix, nuisance)
        )
        hotelling.append(np.linalg.det(reduced.mT @ reduced) / np.linalg.det(full.mT @ full) - 1)
        correlation.append(abs(stats.pearsonr(reduced[:, :, 0].T, residuals[1])[0]))
    for model, maps in [
        (HotellingModel(matrix, [[0, 1, 0]]), hotelling),
        (CorrelationModel(nuisance), correlation),
    ]:
        p = corrected(model, list(values), domain).p_corrected[0]
        assert_allclose(p, exact_p(maps), atol=1.01 / 720)


@pytest.mark.parametrize("correction", ["permutation", "cluster", "cluster-mass", "tfce"])
@pytest.mark.parametrize("effect", [8, 1e5])
def test_ties_always_count(correction, effect):
    """Equal groups tie with their mirror image, however single precision rounds it."""
    domain, matrix = plain.small_lattice(), two_groups(3, 3)
    for seed in range(5):
        values = (
            np.random.default_rng(seed).normal(size=(6, domain.n_points)) + effect * matrix[:, 1:]
        )
        result = corrected(LinearModel(matrix, [[0, 1]]), values, domain, correction=correction)
        assert result.p_corrected[0].min() == 2 / 20
        assert "nothing can be significant" in result.warnings[0]


def test_discrete_data_never_gets_too_small_a_p():
    matrix, domain = two_groups(4, 5), plain.scattered(6)
    values = np.random.default_rng(8).integers(3, size=(9, 6)) * 0.1 + 7
    maps = [abs(plain.least_squares(matrix, [0, 1], values[order])) for order in splits(9, 4)]
    result = corrected(LinearModel(matrix, [[0, 1]]), values, domain)
    assert_allclose(result.p_corrected[0], exact_p(np.round(maps, 9)))


def test_random_relabellings_approach_the_exact_p():
    values, domain = np.random.default_rng(9).normal(size=(16, 10)), plain.scattered(10)
    values[:7] += np.linspace(0, 2, 10)
    model = LinearModel(two_groups(7, 9), [[0, 1]])
    exact, first, second = (
        corrected(model, values, domain, permutations=count, seed=seed).p_corrected[0]
        for count, seed in [(20_000, 0), (4000, 0), (4000, 1)]
    )
    assert_allclose(first, exact, atol=0.025)
    assert (first != second).any()


BLOCKS = np.array([7, 3, 7, 3, 1, 1, 1, 5, 5, 5, 9, 2, 2])


def orders(shuffles):
    return np.concatenate([shuffles.batch(index) for index in range(shuffles.n_batches)])


@pytest.mark.parametrize("count", [100, 5000])
def test_scans_stay_within_unequal_blocks(count):
    drawn = orders(Shuffles(Plan(count, 0, BLOCKS), np.arange(13.0)[:, None]))
    assert (BLOCKS[drawn] == BLOCKS).all()
    assert (np.sort(drawn) == np.arange(13)).all()
    assert len(drawn) == min(count, 2**3 * 6**2 - 1)
    if count == 5000:
        assert len(np.unique(np.vstack([drawn, np.arange(13)]), axis=0)) == 288


@pytest.mark.parametrize("count", [8, 5000])
def test_families_move_as_units_among_those_of_their_size(count):
    drawn = orders(Shuffles(Plan(count, 0, BLOCKS, True), np.arange(13.0)[:, None]))
    together = BLOCKS[:, None] == BLOCKS
    assert all((together[np.ix_(order, order)] == together).all() for order in drawn)
    assert len(drawn) == min(count, 6 * 2 - 1)
    assert (BLOCKS[drawn] != BLOCKS).any()


def test_blocks_that_cannot_test_the_contrast_are_refused():
    families, age = np.repeat(np.arange(6), 2), np.random.default_rng(0).normal(size=12)
    between = LinearModel(np.column_stack([np.ones(12), families < 3, age]), [[0, 1, 0]])
    within = LinearModel(np.column_stack([np.ones(12), np.arange(12) % 2, age]), [[0, 1, 0]])
    with pytest.raises(DesignError, match="whole_blocks=True"):
        check(between, Inference(blocks=families))
    with pytest.raises(DesignError, match="Permute within blocks"):
        check(within, Inference(blocks=families, whole_blocks=True))
    with pytest.raises(DesignError, match="treats scans as independent"):
        check(between, Inference("rft", blocks=families, whole_blocks=True))
    check(between, Inference(blocks=families, whole_blocks=True))
    check(within, Inference(blocks=families))


def test_a_mean_of_families_flips_whole_families():
    values, domain = np.random.default_rng(1).normal(size=(13, 5)), plain.scattered(5)
    result = corrected(LinearModel(np.ones((13, 1)), [[1]]), values, domain, blocks=BLOCKS)
    assert result.details["relabellings"] == 2**6


@pytest.mark.parametrize("tail", SIGNS)
def test_correlation_difference_by_every_regrouping(tail):
    """With an intercept alone, BLUS residuals have a closed form; the first scan is the base."""
    rng, domain = np.random.default_rng(10), plain.scattered(5)
    score = rng.normal(size=(11, 1))
    values = rng.normal(size=(11, 5)) + score

    def standardised(columns):
        parts = [stats.zscore(part, ddof=1) for part in np.split(columns, [5])]
        return np.vstack([part[1:] - part[0] / (1 + len(part) ** 0.5) for part in parts])

    def fisher(x, y):
        return np.arctanh((x * y).sum(0) / np.sqrt((x * x).sum(0) * (y * y).sum(0)))

    x, y = standardised(values), standardised(score)
    maps = np.array([fisher(x[o[:4]], y[o[:4]]) - fisher(x[o[4:]], y[o[4:]]) for o in splits(9, 4)])
    model = CorrelationDifferenceModel(np.empty((11, 0)), score[:, 0], np.arange(11) < 5)
    expected = exact_p(np.max([sign * maps for sign in SIGNS[tail]], axis=0))
    assert_allclose(corrected(model, values, domain, tail=tail).p_corrected[0], expected)


@pytest.mark.parametrize("correction", ["permutation", "tfce"])
def test_hotelling_of_one_measure_is_the_two_sided_t_test(correction):
    domain, rng = plain.small_mesh(3), np.random.default_rng(11)
    matrix, values = rng.normal(size=(12, 3)), plain.smooth_noise(rng, 12, domain)
    hotelling, linear = (
        analyse(kind(matrix, [[1, 0, 0]]), [values], domain, Inference(correction, 70)).null
        for kind in (HotellingModel, LinearModel)
    )
    assert (hotelling >= linear * (1 - 1e-4)).all()  # F lets neighbours of opposite sign join
    if correction == "permutation":
        assert_allclose(hotelling, linear, rtol=1e-4)


def test_hotelling_of_three_measures_with_covariates():
    rng = np.random.default_rng(12)
    matrix, values = (
        np.column_stack([rng.normal(size=(12, 3)), np.ones(12)]),
        rng.normal(size=(3, 12, 1)),
    )
    model, domain = HotellingModel(matrix, [[1, 0, 0, 0]]), plain.scattered(1)
    residuals = plain.residualise(values[:, :, 0].T, matrix[:, 1:])
    expected = []
    for order in Shuffles(Plan(20, 0), matrix).batch(0):
        full, reduced = (plain.residualise(residuals, m[order]) for m in (matrix, matrix[:, 1:]))
        expected.append((np.linalg.det(reduced.T @ reduced) / np.linalg.det(full.T @ full) - 1) * 2)
    field = analyse(model, list(values), domain, Inference(permutations=20))
    assert_allclose(field.null**2, expected, rtol=1e-3)
