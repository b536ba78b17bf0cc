import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.multivariate.manova import MANOVA

from morpho.errors import DesignError, InputError
from morpho.stats.inference import Inference, analyse
from morpho.stats.models import (
    CorrelationDifferenceModel,
    CorrelationModel,
    HotellingModel,
    LinearModel,
    partial_correlation,
)
from tests.stats.references import residualise, scattered

RNG = np.random.default_rng(0)
N = 30
LEVELS = np.arange(N) % 3
AGE = RNG.normal(40, 10, N)
MATRIX = np.column_stack([np.ones(N), LEVELS == 1, LEVELS == 2, AGE])
VALUES = 3 + RNG.normal(size=(3, N, 5)) + 0.05 * AGE[:, None]


def fit(model, data, **options):
    count = np.shape(data)[-1]
    model = pickle.loads(pickle.dumps(model))
    return analyse(model, data, scattered(count), Inference("none", **options))


@pytest.mark.parametrize("contrast", [[0, 1, 0, 0], [0, 2, -2, 0], [0, 0, 0, -1], [1, 0, 0, 40]])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_t_equals_statsmodels(contrast, dtype):
    values = VALUES[0].astype(dtype)
    field = fit(LinearModel(MATRIX, [contrast]), values)
    for point, column in enumerate(values.T):
        ols = sm.OLS(column.astype(float), MATRIX).fit()
        test = ols.t_test(contrast)
        expected = [test.tvalue, test.effect, test.sd, test.pvalue, test.effect / ols.scale**0.5]
        ours = [field.stat, field.effect, field.se, field.p, field.effect_size]
        assert_allclose([a[point] for a in ours], [np.squeeze(a) for a in expected], rtol=1e-9)
    assert (field.kind, field.df, field.df_numerator) == ("t", ols.df_resid, 1)


def test_f_equals_statsmodels_even_with_a_redundant_row():
    field = fit(LinearModel(MATRIX, [[0, 1, 0, 0], [0, 0, 1, 0], [0, 1, -1, 0]]), VALUES[0])
    for point, column in enumerate(VALUES[0].T):
        full, reduced = sm.OLS(column, MATRIX).fit(), sm.OLS(column, MATRIX[:, [0, 3]]).fit()
        f, p, rank = full.compare_f_test(reduced)
        ours = [field.stat[point], field.p[point], field.effect_size[point]]
        assert_allclose(ours, [f, p, 1 - full.ssr / reduced.ssr], rtol=1e-9)
    assert (field.kind, field.df, field.df_numerator) == ("F", full.df_resid, rank)


def test_one_sided_p():
    greater, less = (
        fit(LinearModel(MATRIX, [[0, 1, 0, 0]]), VALUES[0], tail=tail)
        for tail in ("greater", "less")
    )
    assert_allclose(greater.p, stats.t.sf(greater.stat, N - 4))
    assert_allclose(less.p, stats.t.cdf(greater.stat, N - 4))


def test_collinear_columns_and_extreme_units_change_nothing():
    expected = fit(LinearModel(MATRIX, [[0, 1, 0, 0]]), VALUES[0])
    wide = np.column_stack([MATRIX * [1, 1, 1, 1e12], LEVELS == 0])
    field = fit(LinearModel(wide, [[0, 1, 0, 0, -1]]), VALUES[0] * 1e-20)
    assert_allclose(field.stat, expected.stat, rtol=1e-9)
    assert_allclose(field.effect, expected.effect * 1e-20, rtol=1e-9)
    assert field.df == expected.df


def test_f_of_terms_in_very_different_units():
    contrast = [[0, 1, 0, 0], [0, 0, 0, 1]]
    expected = fit(LinearModel(MATRIX, contrast), VALUES[0])
    field = fit(LinearModel(MATRIX * [1, 1, 1, 1e12], contrast), VALUES[0])
    assert_allclose(field.stat, expected.stat, rtol=1e-9)


@pytest.mark.parametrize(
    ("matrix", "contrast", "message"),
    [
        (np.column_stack([MATRIX, LEVELS == 0]), [[0, 1, 0, 0, 0]], "cannot be estimated"),
        (np.column_stack([MATRIX, np.zeros(N)]), [[0, 0, 0, 0, 1]], "cannot be estimated"),
        (MATRIX, [[0, 0, 0, 0]], "all zeros"),
        (MATRIX, [[0, 1]], "4 columns"),
        (MATRIX[:4], [[0, 1, 0, 0]], "0 degrees of freedom"),
        (MATRIX * [1, 1, 1, np.nan], [[0, 1, 0, 0]], "missing covariates"),
    ],
)
def test_untestable_designs_are_refused(matrix, contrast, message):
    with pytest.raises(DesignError, match=message):
        LinearModel(matrix, contrast)


def test_points_without_noise_are_masked():
    values = np.tile(VALUES[0], 2).astype(np.float32)
    values[:, 0], values[3:, 1], values[4:, 2], values[:, 3] = 2.5, np.nan, np.inf, 0.1 * AGE
    values[:, 4] = np.where(LEVELS == 1, np.float32(0.3), np.nextafter(np.float32(0.3), 1))
    field = fit(LinearModel(MATRIX, [[0, 1, 0, 0]]), values)
    for each in (field.stat, field.effect, field.se, field.effect_size, field.p):
        assert np.isnan(each).tolist() == [True] * 5 + [False] * 5


@pytest.mark.parametrize("count", [2, 3])
def test_hotelling_equals_manova(count):
    contrast = np.array([[0, 1.0, -1, 0]])
    field = fit(HotellingModel(MATRIX, contrast), list(VALUES[:count]))
    for point in range(5):
        vectors = VALUES[:count, :, point].T
        row = MANOVA(vectors, MATRIX).mv_test([("", contrast)])[""]["stat"].loc["Wilks' lambda"]
        ours = [field.df_numerator, field.df, field.stat[point], field.p[point]]
        assert_allclose(ours, row.iloc[1:].astype(float), rtol=1e-8)
        difference = (contrast @ np.linalg.lstsq(MATRIX, vectors)[0])[0]
        errors = residualise(vectors, MATRIX)
        distance = difference @ np.linalg.solve(errors.T @ errors / (N - 4), difference)
        assert_allclose(field.effect[point], np.linalg.norm(difference))
        assert_allclose(field.effect_size[point], distance**0.5)


def test_hotelling_masks_collinear_measures_and_refuses_what_it_cannot_test():
    model = HotellingModel(MATRIX, [[0, 1, 0, 0]])
    assert np.isnan(fit(model, [VALUES[0], 1 - 2 * VALUES[0]]).stat).all()
    with pytest.raises(DesignError, match="no direction"):
        fit(model, list(VALUES), tail="less")
    with pytest.raises(DesignError, match="one comparison"):
        HotellingModel(MATRIX, np.eye(4)[1:3])
    with pytest.raises(DesignError, match="at least 3"):
        fit(HotellingModel(MATRIX[:6], [[0, 1, 0, 0]]), list(VALUES[:, :6]))


def test_correlation_of_two_measures_equals_regression():
    field = fit(CorrelationModel(MATRIX[:, 1:]), list(VALUES[:2]))
    for point in range(5):
        first, second = VALUES[:2, :, point]
        ols = sm.OLS(first, np.column_stack([second, MATRIX])).fit()
        r = stats.pearsonr(residualise(first, MATRIX), residualise(second, MATRIX))[0]
        ours = [field.stat[point], field.p[point], field.effect[point], field.df]
        assert_allclose(ours, [ols.tvalues[0], ols.pvalues[0], r, ols.df_resid])
        assert_allclose(partial_correlation(ols.tvalues[0], ols.df_resid), r)
    with pytest.raises(InputError, match="takes 2"):
        fit(CorrelationModel(MATRIX), VALUES[0])


def test_correlation_difference_is_fishers_z():
    score, first = VALUES[1, :, 0], np.arange(N) < 12
    field = fit(CorrelationDifferenceModel(AGE[:, None], score, first), VALUES[0])
    r = [
        stats.pearsonr(
            residualise(VALUES[0][rows], MATRIX[rows][:, [0, 3]]),
            residualise(score[rows], MATRIX[rows][:, [0, 3]])[:, None],
        )[0]
        for rows in (first, ~first)
    ]
    z = (np.arctanh(r[0]) - np.arctanh(r[1])) / np.sqrt(1 / (12 - 4) + 1 / (18 - 4))
    assert_allclose(
        [field.stat, field.effect, field.p], [z, r[0] - r[1], 2 * stats.norm.sf(abs(z))]
    )
    with pytest.raises(DesignError, match="first group the score is constant"):
        CorrelationDifferenceModel(AGE[:, None], np.where(first, 1, score), first)
    with pytest.raises(DesignError, match="second group's design"):
        CorrelationDifferenceModel(AGE[:, None], score, np.arange(N) > 3)
