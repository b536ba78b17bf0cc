import numpy as np
import pytest
from scipy import stats

from morpho.errors import InputError
from morpho.stats.mixed.bootstrap import WildBootstrap
from morpho.stats.mixed.fit import fit_mixed
from morpho.stats.mixed.one_term import OneTerm
from tests.stats.longitudinal import noise, visits


def bootstrap_of(values, *design):
    return WildBootstrap(OneTerm(*design), values)


def refitted(values, study, tested, signs):
    """Each draw built scan by scan and fitted by dense least squares, for one point."""
    matrix, groups = study.matrix, study.groups
    nuisance = np.delete(matrix, tested, axis=1)
    null = fit_mixed(values[:, None], nuisance, np.eye(nuisance.shape[1])[0], groups, study.years)
    random = np.column_stack([np.ones(len(values)), study.years])
    covariance = (groups[:, None] == groups) * (random @ null.random_covariance[0] @ random.T)
    covariance += null.error_variance[0] * np.eye(len(values))
    weighted = np.linalg.solve(covariance, matrix).T
    estimator = np.linalg.solve(weighted @ matrix, weighted)
    rows = estimator[tested]
    rows = np.linalg.solve(np.linalg.cholesky(rows @ covariance @ rows.T), rows)
    residual_maker = np.eye(len(values)) - matrix @ estimator
    shares = (rows[:, None] * (np.unique(groups)[:, None] == groups)) @ residual_maker
    expected = np.sum(shares @ covariance * shares) / len(tested)
    fitted = nuisance @ null.coefficients[:, 0]
    for draw in fitted + signs[:, groups] * (values - fitted):
        effects, variance = rows @ draw, np.sum((shares @ draw) ** 2) / expected
        yield effects[0] / np.sqrt(variance) if len(tested) == 1 else effects @ effects / variance


@pytest.mark.parametrize("tested", [[1], [3], [1, 3]])
def test_draws_equal_flipping_residuals_and_refitting(tested):
    rng = np.random.default_rng(0)
    study = visits(rng)
    values = 2.5 + noise(rng, study, 3) + 0.05 * study.matrix[:, [3]]
    bootstrap = bootstrap_of(
        values, study.matrix, study.contrast(*tested), study.groups, study.years
    )
    signs = np.vstack([np.ones(24), rng.choice([-1, 1], (5, 24))])
    expected = np.array([list(refitted(each, study, tested, signs)) for each in values.T]).T
    np.testing.assert_allclose(bootstrap.null(signs), expected, atol=2e-5, rtol=2e-5)
    np.testing.assert_allclose(bootstrap.observed, expected[0], atol=2e-5, rtol=2e-5)


def test_a_balanced_one_sample_design_is_the_sign_flip_t_test_of_subject_means():
    rng = np.random.default_rng(1)
    values = rng.normal(0.3, 1, (10, 3, 5))
    signs = rng.choice([-1, 1], (20, 10))
    groups = np.repeat(np.arange(10), 3)
    bootstrap = bootstrap_of(values.reshape(30, 5), np.ones((30, 1)), [[1.0]], groups, None)
    expected = stats.ttest_1samp(signs[:, :, None] * values.mean(axis=1), 0, axis=1).statistic
    np.testing.assert_allclose(bootstrap.null(signs), expected, rtol=1e-8)


def test_the_observed_map_is_close_to_the_models_and_mirrors_the_data():
    rng = np.random.default_rng(2)
    study = visits(rng, 40, 40)
    values = noise(rng, study, 300) + study.matrix[:, [3]] * np.linspace(-0.05, 0.05, 300)
    design = study.matrix, study.contrast(3), study.groups, study.years
    observed, stat = bootstrap_of(values, *design).observed, fit_mixed(values, *design).stat
    assert np.sqrt(np.mean((observed - stat) ** 2)) < 0.1 * stat.std()
    np.testing.assert_allclose(bootstrap_of(-values, *design).observed, -observed, atol=1e-9)


@pytest.mark.slow
def test_family_wise_error_with_twelve_and_twelve_subjects():
    rng = np.random.default_rng(3)
    p = []
    for _ in range(10):  # 40 families of 25 points each
        study = visits(rng)
        design = study.matrix, study.contrast(3), study.groups, study.years
        bootstrap = bootstrap_of(noise(rng, study, 1000), *design)
        null = abs(bootstrap.null(rng.choice([-1, 1], (99, 24)))).reshape(99, 40, 25).max(axis=2)
        p.extend((1 + np.sum(null >= abs(bootstrap.observed).reshape(40, 25).max(axis=1), 0)) / 100)
    for level in (0.05, 0.25):
        low, high = stats.binom.interval(0.99, 400, level)
        assert low <= np.sum(np.array(p) <= level) <= high


def test_unusable_points_are_nan_and_bad_signs_are_refused():
    rng = np.random.default_rng(4)
    study = visits(rng)
    values = noise(rng, study, 3)
    values[:, 0], values[2, 1] = 1, np.nan
    design = study.matrix, study.contrast(3), study.groups, None
    bootstrap = bootstrap_of(values, *design)
    assert np.isnan(bootstrap.null(-np.ones((2, 24)))).tolist() == [[True, True, False]] * 2
    assert np.isnan(bootstrap_of(values[:, :2], *design).observed).all()
    for signs in (np.ones((2, 23)), np.zeros((2, 24))):
        with pytest.raises(InputError, match="a column per subject"):
            bootstrap.null(signs)
