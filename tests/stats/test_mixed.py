import numpy as np
import pytest
from scipy import ndimage, optimize, stats

from morpho.errors import DesignError, InputError
from morpho.runtime.resources import Resources, using
from morpho.stats.mixed.fit import fit_mixed
from tests.stats.longitudinal import Visits, dense_gls, mixedlm, noise, patient_mixedlm, visits


def fit(values, study, *columns, slopes=True):
    years = study.years if slopes else None
    return fit_mixed(values, study.matrix, study.contrast(*columns), study.groups, years)


def on_boundary(result):
    return np.linalg.eigvalsh(result.random_covariance)[:, 0] < 1e-8 * result.error_variance


def unpack(parameters):
    """Variance components (G00, G01, G11, σ²), or (G00, σ²), as `dense_gls` takes them."""
    if len(parameters) == 2:
        return np.array([[parameters[0]]]), parameters[1]
    return parameters[np.array([[0, 1], [1, 2]])], parameters[3]


def components(result, point):
    covariance = result.random_covariance[point]
    return np.r_[covariance[np.triu_indices(len(covariance))], result.error_variance[point]]


def numerical_df(values, study, row, parameters):
    """Satterthwaite's df by finite differences of the dense likelihood."""
    steps = np.eye(len(parameters)) * 3e-4 * np.maximum(np.abs(parameters), parameters[-1])

    def at(shift):
        _, covariance, likelihood = dense_gls(values, study, *unpack(parameters + shift))
        return np.array([row @ covariance @ row, likelihood])

    gradient = np.array([at(a)[0] - at(-a)[0] for a in steps]) / 2
    hessian = [
        [(at(a + b) - at(a - b) - at(b - a) + at(-a - b))[1] / 4 for a in steps] for b in steps
    ]
    return 2 * at(0)[0] ** 2 / (gradient @ np.linalg.solve(-np.array(hessian), gradient))


@pytest.mark.slow
@pytest.mark.parametrize("slopes", [False, True])
def test_estimates_match_mixedlm(slopes):
    rng = np.random.default_rng(0)
    study = visits(rng, 15, 15)
    assert np.bincount(study.groups).min() == 1
    values = 2.5 + noise(rng, study, 6, slope=0.07)
    result = fit(values, study, 3, slopes=slopes)
    assert result.converged.all()
    compared = 0
    for point in range(6):
        peer = mixedlm(values[:, point], study, slopes)
        assert result.log_likelihood[point] >= peer.llf - 1e-8
        if peer.converged and result.log_likelihood[point] > peer.llf + 1e-3:
            peer = patient_mixedlm(values[:, point], study, slopes)
        if peer.converged and not on_boundary(result)[point]:
            compared += 1
            assert np.all(abs(result.coefficients[:, point] - peer.fe_params) < 0.01 * peer.bse_fe)
            assert result.log_likelihood[point] == pytest.approx(peer.llf, abs=1e-4)
            np.testing.assert_allclose(result.random_covariance[point], peer.cov_re, atol=3e-4)
    assert compared >= 4


@pytest.mark.parametrize("slopes", [False, True])
@pytest.mark.parametrize("variances", [{}, {"intercept": 0, "slope": 0}, {"error": 1e-3}])
def test_t_and_f_equal_dense_generalised_least_squares(slopes, variances):
    rng = np.random.default_rng(1)
    study = visits(rng)
    values = noise(rng, study, 8, **variances) + 0.03 * study.matrix[:, [3]]
    row = np.array([0, -2.0, 0, -3.0, 0, 0])
    t = fit_mixed(values, study.matrix, row, study.groups, study.years if slopes else None)
    f = fit(values, study, 1, 3, slopes=slopes)
    random = np.column_stack([np.ones(len(values)), study.years])[:, : 1 + slopes]
    for point in range(8):
        between, error = t.random_covariance[point], t.error_variance[point]
        effects, covariance, likelihood = dense_gls(values[:, point], study, between, error)
        se = np.sqrt(row @ covariance @ row)
        spread = np.sqrt(np.diag(random @ between @ random.T).mean() + error)
        wald = effects[[1, 3]] @ np.linalg.solve(covariance[1:4:2, 1:4:2], effects[[1, 3]])
        np.testing.assert_allclose(
            [each[point] for each in (t.effect, t.se, t.stat, t.effect_size, t.log_likelihood)],
            [row @ effects, se, row @ effects / se, row @ effects / spread, likelihood],
            rtol=1e-7,
        )
        assert f.stat[point] == pytest.approx(wald / 2, rel=1e-5)


@pytest.mark.parametrize("variances", [{"intercept": 0, "slope": 0}, {"correlation": 1.0}])
def test_no_search_beats_an_estimate_on_the_boundary(variances):
    rng = np.random.default_rng(2)
    study = visits(rng, 7, 7)
    values = noise(rng, study, 300, **variances)
    result = fit(values, study, 3)
    assert result.converged.all()
    assert on_boundary(result).mean() > 0.4

    def deviance(root, point):
        lower = np.array([[root[0], 0], [root[1], root[2]]])
        return -dense_gls(values[:, point], study, lower @ lower.T, np.exp(root[3]))[2]

    for point in np.flatnonzero(on_boundary(result))[:3]:
        search = optimize.minimize(deviance, [0.2, 0, 0.05, -5], args=(point,))
        assert result.log_likelihood[point] >= -search.fun - 1e-8
        assert result.log_likelihood[point] == pytest.approx(-search.fun, abs=1e-4)


def balanced(rng, most=4):
    study = visits(rng, 9, 6, most=most, dropout=0, jitter=0)
    return Visits(study.matrix[:, :4], study.groups, study.years)


@pytest.mark.parametrize("most", [2, 4])
def test_balanced_slopes_are_a_t_test_of_each_subjects_slope(most):
    rng = np.random.default_rng(3)
    study = balanced(rng, most)
    values = noise(rng, study, 40, slope=0.15)
    result = fit(values, study, 3)
    rates = np.array([np.polyfit(range(most), own, 1)[0] for own in values.reshape(15, most, -1)])
    inside = ~on_boundary(result)
    assert inside.sum() > 30
    expected = stats.ttest_ind(rates[:9], rates[9:]).statistic
    np.testing.assert_allclose(result.stat[inside], expected[inside], rtol=1e-5)
    np.testing.assert_allclose(result.df[inside], 13, rtol=1e-4)


def test_balanced_intercepts_have_the_split_plot_degrees_of_freedom():
    rng = np.random.default_rng(4)
    study = balanced(rng)
    values = noise(rng, study, 60, intercept=0.02, slope=0)
    between = fit_mixed(values, study.matrix, [0, 1, 0, 1.5], study.groups, None)
    boundary = on_boundary(between)
    assert 5 < boundary.sum() < 55
    np.testing.assert_allclose(between.df, 15 - 2, rtol=1e-4)
    means = values.reshape(15, 4, -1).mean(axis=1)
    expected = stats.ttest_ind(means[:9], means[9:]).statistic
    np.testing.assert_allclose(between.stat[~boundary], expected[~boundary], rtol=1e-5)
    np.testing.assert_allclose(fit(values, study, 3, slopes=False).df, 60 - 15 - 2, rtol=1e-4)
    np.testing.assert_allclose(fit(values, study, 2, 3, slopes=False).df, 43, rtol=1e-4)
    # One row with 13 df and one with 43, written in a way that mixes them.
    mean = 13 / 11 + 43 / 41
    both = fit(values, study, 1, 3, slopes=False)
    np.testing.assert_allclose(both.df[~boundary], 2 * mean / (mean - 2), rtol=1e-4)


@pytest.mark.parametrize("slopes", [False, True])
@pytest.mark.parametrize("column", [1, 3])
def test_unbalanced_df_match_numerical_derivatives(slopes, column):
    rng = np.random.default_rng(5)
    study = visits(rng)
    values = noise(rng, study, 6, slope=0.08)
    result = fit(values, study, column, slopes=slopes)
    for point in np.flatnonzero(~on_boundary(result))[[0, 1]]:
        row, parameters = study.contrast(column)[0], components(result, point)
        expected = numerical_df(values[:, point], study, row, parameters)
        assert result.df[point] == pytest.approx(expected, rel=1e-3)


def test_df_on_the_boundary_come_from_the_expected_information():
    rng = np.random.default_rng(6)
    study = visits(rng)
    result = fit(noise(rng, study, 20, slope=0), study, 3)
    matrix, row = study.matrix, study.contrast(3)[0]
    same, years = study.groups[:, None] == study.groups, study.years
    parts = np.array(
        [same, same * np.add.outer(years, years), same * np.outer(years, years), np.eye(len(same))]
    )
    for point in np.flatnonzero(on_boundary(result))[[0, 1, 2]]:
        weights = np.linalg.inv(np.tensordot(components(result, point), parts, 1))
        estimator = np.linalg.solve(matrix.T @ weights @ matrix, matrix.T @ weights)
        projected = (weights - weights @ matrix @ estimator) @ parts
        information = np.einsum("jab,kba->jk", projected, projected) / 2
        gradient = parts @ (row @ estimator) @ (row @ estimator)
        expected = 2 * result.se[point] ** 4 / (gradient @ np.linalg.solve(information, gradient))
        assert result.df[point] == pytest.approx(expected, rel=1e-6)


def test_units_order_and_redundant_columns_change_nothing():
    rng = np.random.default_rng(7)
    study = visits(rng)
    values = noise(rng, study, 50)
    plain = fit(values, study, 3)
    order = rng.permutation(len(values))
    scaled = study.matrix * [1, 1, 3e7, 3e7, 1e-9, 1] + [0, 0, 0, 0, 0, 1e4]
    matrix = np.column_stack([scaled, 1 - study.matrix[:, 1], np.zeros(len(values))])[order]
    seconds = 1.7e9 + 3e7 * study.years[order]
    other = fit_mixed(
        (1e-3 - 1e-6 * values)[order], matrix, np.eye(8)[3], 7 * study.groups[order] - 20, seconds
    )
    np.testing.assert_allclose(other.stat, -plain.stat, atol=1e-5)
    np.testing.assert_allclose(other.df, plain.df, rtol=1e-4)
    np.testing.assert_allclose(other.se, plain.se * 1e-6 / 3e7, rtol=1e-5)
    with pytest.raises(DesignError, match="collinear"):
        fit_mixed(values[order], matrix, np.eye(8)[1], study.groups[order], seconds)


def test_unusable_points_are_nan_and_leave_the_others_alone():
    rng = np.random.default_rng(8)
    study = visits(rng)
    values = noise(rng, study, 7)
    clean = fit(values, study, 3)
    values[:, 0], values[:, 1], values[:, 2] = 0, 2.7, study.matrix @ np.arange(6)
    values[3, 3], values[5, 4] = np.nan, np.inf
    result = fit(values, study, 3)
    for each in (result.stat, result.effect, result.se, result.df, result.residuals.T):
        assert np.isnan(each[:5]).all()
        assert np.isfinite(each[5:]).all()
    assert result.converged.tolist() == [False] * 5 + [True] * 2
    np.testing.assert_allclose(result.stat[5:], clean.stat[5:], atol=1e-7)
    assert np.isnan(fit(values[:, :5], study, 3).residuals).all()
    assert fit(values[:, :0], study, 3).stat.shape == (0,)


def test_data_without_error_have_no_maximum_and_say_so():
    rng = np.random.default_rng(9)
    study = visits(rng)
    assert not fit(noise(rng, study, 10, error=0), study, 3).converged.any()


def test_the_number_of_workers_changes_nothing():
    rng = np.random.default_rng(10)
    study = visits(rng, 20, 20)
    values = noise(rng, study, 2100).astype(np.float32)
    with using(Resources(workers=1)):
        one = fit(values, study, 3)
    with using(Resources(workers=3)):
        three = fit(values, study, 3)
    np.testing.assert_allclose(one.stat, three.stat, atol=1e-9)


def ring(sigma):
    gain = np.sqrt(2 * np.sqrt(np.pi) * sigma)
    return lambda white: gain * ndimage.gaussian_filter1d(white, sigma, axis=1, mode="wrap")


@pytest.mark.parametrize("column", [1, 3])
def test_residuals_are_as_smooth_as_the_statistic(column):
    """Subjects' means are smooth and the errors rough, so the two contrasts' maps differ."""
    rng = np.random.default_rng(11)
    study = visits(rng, 20, 20)
    values = noise(rng, study, 6000, slope=0, error=0, smooth=ring(5.0))
    values += noise(rng, study, 6000, intercept=0, slope=0, smooth=ring(1.7))
    result = fit(values, study, column, slopes=False)
    unit = result.residuals / np.linalg.norm(result.residuals, axis=0)
    roughness = np.sum(np.diff(unit) ** 2, axis=0).mean()
    assert roughness == pytest.approx(np.diff(result.stat).var(), rel=0.25)


def test_null_p_values_are_uniform_and_atrophy_is_recovered_despite_dropout():
    rng = np.random.default_rng(12)
    study = visits(rng, 25, 25)
    result = fit(noise(rng, study, 8000) - 0.03 * study.matrix[:, [3]], study, 3)
    errors = (result.effect + 0.03) / result.se
    assert abs(errors.mean()) < 3.3 / np.sqrt(8000)
    assert 0.042 < np.mean(2 * stats.t.sf(abs(errors), result.df) < 0.05) < 0.06


def test_wrong_shapes_and_single_scans_are_refused():
    study = visits(np.random.default_rng(13))
    values = np.ones((len(study.years), 2))
    with pytest.raises(InputError, match="a row per scan"):
        fit(values.T, study, 3)
    with pytest.raises(InputError, match="groups"):
        fit_mixed(values, study.matrix, study.contrast(3), study.groups[1:], None)
    with pytest.raises(InputError, match="finite"):
        fit_mixed(values, study.matrix, study.contrast(3), study.groups, study.years * np.nan)
    with pytest.raises(DesignError, match="repeated scans"):
        fit_mixed(values, study.matrix, study.contrast(3), np.arange(len(values)), None)
