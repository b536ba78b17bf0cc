"""Tests that allow unequal variances, against statsmodels and dense formulas."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg, stats

from morpho.errors import DesignError
from morpho.stats.inference import Inference, analyse, check, correct
from morpho.stats.models import (
    CorrelationDifferenceModel,
    CorrelationModel,
    HotellingModel,
    LinearModel,
    ScoreCorrelationModel,
)
from morpho.stats.models.partition import Partition
from morpho.stats.models.sandwich import sandwich_df
from morpho.stats.relabelling import Plan
from tests.stats.references import residualise, scattered

N, M = 31, 70
RNG = np.random.default_rng(0)
GROUP = np.repeat([0, 1, 2], [7, 10, 14])
MATRIX = np.column_stack([GROUP[:, None] == np.arange(3), RNG.normal(40, 10, N)])
DEVIATIONS = np.exp(0.4 * RNG.standard_normal(N)) * (1 + (GROUP == 0))
FIRST, SECOND = 3 + DEVIATIONS[:, None] * RNG.standard_normal((2, N, M))
T, F = np.array([[1.0, -1, 0, 0]]), np.array([[1.0, -1, 0, 0], [0, 1, -1, 0]])


def robustly(model, values, correction="none"):
    count = np.shape(values)[-1]
    return analyse(model, values, scattered(count), Inference(correction, variance="unequal"))


def hc2(matrix, column):
    return sm.OLS(column, matrix).fit(cov_type="HC2")


def dense_df(matrix, contrast, variances):
    """The df of the Wishart matrix with the sandwich's mean and total variance."""
    maker = np.eye(len(matrix)) - matrix @ np.linalg.pinv(matrix)
    covariance = maker @ np.diag(variances) @ maker
    rows = (contrast @ np.linalg.pinv(matrix)).T / np.sqrt(np.diag(maker))[:, None]
    rows = rows @ linalg.inv(linalg.sqrtm(rows.T @ np.diag(np.diag(covariance)) @ rows))
    q = len(contrast)
    return q * (q + 1) / (2 * np.sum((rows @ rows.T) ** 2 * covariance**2))


def wald(matrix, contrast, measures):
    """Of all rows of the contrast and all measures together, at one point."""
    inverse = np.linalg.pinv(matrix)
    rows = contrast @ inverse / np.sqrt(1 - np.diag(matrix @ inverse))
    scores = np.vstack([rows * residualise(values, matrix) for values in measures])
    estimates = np.concatenate([contrast @ inverse @ values for values in measures])
    return estimates @ np.linalg.solve(scores @ scores.T, estimates)


def test_standard_errors_are_statsmodels_hc2():
    field = robustly(LinearModel(MATRIX, T), FIRST)
    tests = [hc2(MATRIX, column).t_test(T) for column in FIRST.T]
    assert np.allclose(field.se, [test.sd.item() for test in tests], rtol=1e-10)
    assert np.allclose(field.stat, [test.tvalue.item() for test in tests], rtol=1e-10)
    assert np.allclose(field.p, 2 * stats.t.sf(abs(field.stat), dense_df(MATRIX, T, np.ones(N))))


def test_two_groups_get_welchs_statistic_and_at_their_own_variances_his_df():
    matrix = np.column_stack([np.ones(N), GROUP == 0])
    field = robustly(LinearModel(matrix, [[0, 1]]), FIRST)
    assert np.allclose(field.stat, stats.ttest_ind(FIRST[:7], FIRST[7:], equal_var=False).statistic)
    own = sandwich_df(Partition(matrix, [[0, 1]]).basis, 1, 1 + 3.0 * (GROUP == 0))
    assert own == pytest.approx((4 / 7 + 1 / 24) ** 2 / ((4 / 7) ** 2 / 6 + (1 / 24) ** 2 / 23))


@pytest.mark.parametrize("contrast", [T, F])
def test_degrees_of_freedom_follow_the_dense_formula(contrast):
    found = sandwich_df(Partition(MATRIX, contrast).basis, len(contrast), DEVIATIONS**2)
    assert found == pytest.approx(dense_df(MATRIX, contrast, DEVIATIONS**2))


def test_f_is_statsmodels_wald_test_scaled_as_hotellings():
    field, total = robustly(LinearModel(MATRIX, F), FIRST), dense_df(MATRIX, F, np.ones(N))
    theirs = np.array([hc2(MATRIX, column).f_test(F).fvalue for column in FIRST.T])
    assert field.df == pytest.approx(total - 1)
    assert np.allclose(field.stat, theirs * (total - 1) / total)


def test_hotelling_uses_the_sandwich_of_both_measures():
    field, total = (
        robustly(HotellingModel(MATRIX, T), [FIRST, SECOND]),
        dense_df(MATRIX, T, [1] * N),
    )
    expected = np.array([wald(MATRIX, T, pair) for pair in zip(FIRST.T, SECOND.T, strict=True)])
    assert np.allclose(field.stat, expected * (total - 1) / total / 2)


def test_correlations_keep_their_r_and_take_the_slopes_robust_t():
    score = robustly(ScoreCorrelationModel(MATRIX, [[0, 0, 0, 1]]), FIRST)
    pair = robustly(CorrelationModel(MATRIX), [FIRST, SECOND])
    for point in range(5):
        values, whole = FIRST[:, point], np.c_[MATRIX, SECOND[:, point]]
        for field, matrix in [(score, MATRIX), (pair, whole)]:
            left = residualise(np.c_[values, matrix[:, -1]], matrix[:, :-1])
            assert field.effect[point] == pytest.approx(np.corrcoef(left.T)[0, 1])
            assert field.stat[point] == pytest.approx(hc2(matrix, values).tvalues[-1])
            assert field.stat[point] == pytest.approx(field.effect[point] / field.se[point])


def test_a_difference_of_correlations_is_one_of_standardised_slopes():
    first, age = GROUP < 2, MATRIX[:, 3]
    field = robustly(CorrelationDifferenceModel(np.empty((N, 0)), age, first), FIRST)
    for point in range(5):
        fits = [
            hc2(sm.add_constant(stats.zscore(age[rows])), stats.zscore(FIRST[rows, point]))
            for rows in (first, ~first)
        ]
        assert field.effect[point] == pytest.approx(fits[0].params[1] - fits[1].params[1])
        assert field.se[point] == pytest.approx(np.hypot(fits[0].bse[1], fits[1].bse[1]))


def drawn_values(resampler, wild, nuisance, values):
    """(draws, n, m) null data sets, built as the manual describes them."""
    relabellings = resampler.relabellings.batch(0)
    if wild:
        freedom = 1 - np.diag(nuisance @ np.linalg.pinv(nuisance))
        return relabellings[..., None] * residualise(values, nuisance) / np.sqrt(freedom)[:, None]
    standard = residualise(values / DEVIATIONS[:, None], nuisance / DEVIATIONS[:, None])
    return DEVIATIONS[:, None] * standard[np.argsort(relabellings, axis=1)]


@pytest.mark.parametrize("wild", [False, True])
@pytest.mark.parametrize(
    ("plain", "measures"),
    [
        (LinearModel(MATRIX, T), [FIRST]),
        (LinearModel(MATRIX, F), [FIRST]),
        (HotellingModel(MATRIX, T).for_measures(2), [FIRST, SECOND]),
        (CorrelationModel(MATRIX), [FIRST, SECOND]),
    ],
)
def test_each_draw_is_the_statistic_of_its_own_data(plain, measures, wild):
    model = plain.robust(DEVIATIONS**2)
    resampler = (model.wild_bootstrap if wild else model.resampler)(Plan(7, 0))
    prepared, drawn = resampler.prepare(measures), resampler.draw(0)
    moved = 1 if isinstance(plain, CorrelationModel) else len(measures)
    nuisance = MATRIX if isinstance(plain, CorrelationModel) else plain.partition.nuisance
    draws = [drawn_values(resampler, wild, nuisance, values) for values in measures[:moved]]
    floors = [np.zeros(M)] * len(measures)
    stat = np.array(
        [
            model.fit([*own, *measures[moved:]], floors, False).stat
            for own in zip(*draws, strict=True)
        ]
    )
    expected = np.sqrt(stat) if model.kind == "F" else stat
    assert np.allclose(resampler.heights(prepared, drawn), expected, rtol=1e-3, atol=1e-4)
    tails = {"two-sided": abs(expected)}
    tails |= {"greater": expected, "less": -expected} if model.kind == "t" else {}
    for tail, heights in tails.items():
        assert np.allclose(resampler.maxima(prepared, drawn, tail), heights.max(axis=1), rtol=1e-3)


def test_the_corrected_p_is_the_larger_of_the_two_tests():
    inference, domain = Inference(permutations=99, variance="unequal"), scattered(M)
    field = analyse(LinearModel(MATRIX, T), FIRST + 3 * MATRIX[:, :1], domain, inference)
    both = [
        (1 + (null[:, None] >= abs(field.stat)).sum(axis=0)) / 100
        for null in (field.null, field.wild_null)
    ]
    corrected = correct([field], domain, inference)
    assert (both[0] > both[1]).any() or (both[1] > both[0]).any()
    assert np.allclose(corrected.p_corrected[0], np.maximum(*both))
    assert "wild bootstrap" in corrected.method


def test_a_scan_alone_in_its_site_changes_nothing():
    matrix = np.c_[MATRIX, np.arange(N) == 20]
    field = robustly(LinearModel(matrix, np.c_[T, 0]), FIRST, "permutation")
    without = robustly(LinearModel(np.delete(MATRIX, 20, 0), T), np.delete(FIRST, 20, 0))
    assert np.allclose(field.stat, without.stat)
    assert field.df == pytest.approx(without.df)
    assert np.isfinite([field.null, field.wild_null]).all()


def test_a_group_of_one_is_refused():
    model = LinearModel(np.c_[np.ones(N), np.arange(N) == 0], [[0, 1]])
    with pytest.raises(DesignError, match="alone in its group"):
        check(model, Inference(variance="unequal"))
