import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from morpho.stats.inference import Inference, analyse, correct
from morpho.stats.mixed.fit import fit_mixed
from morpho.stats.mixed.sandwich import robust_test
from morpho.stats.models.mixed import MixedModel
from tests.stats.longitudinal import noise, visits
from tests.stats.references import scattered


def balanced(rng, patients, controls, points):
    """Slopes vary twice as much in patients. Also returns each subject's least-squares slope."""
    study = visits(rng, patients, controls, dropout=0, jitter=0)
    values = noise(rng, study, points, slope=np.where(study.matrix[:, [1]], 0.16, 0.08))
    study.matrix = study.matrix[:, :4]
    slopes = np.einsum("k,skm->sm", np.arange(-1.5, 2) / 5, values.reshape(-1, 4, points))
    return study, values, slopes


def test_with_complete_visits_it_is_welchs_test_of_the_subjects_slopes():
    study, values, slopes = balanced(np.random.default_rng(0), 10, 40, 20)
    fit = fit_mixed(values, study.matrix, study.contrast(3), study.groups, study.years)
    stat, se, df = robust_test(fit, np.ones(50))
    assert_allclose(stat, stats.ttest_ind(slopes[:10], slopes[10:], equal_var=False).statistic)
    assert_allclose(stat * se, fit.effect)
    assert_allclose(df, (1 / 10 + 1 / 40) ** 2 / (1 / 10**2 / 9 + 1 / 40**2 / 39))
    df = robust_test(fit, np.where(np.arange(50) < 10, 4.0, 1.0))[2]
    assert_allclose(df, (4 / 10 + 1 / 40) ** 2 / (4**2 / 10**2 / 9 + 1 / 40**2 / 39))


def test_an_f_test_of_mean_level_and_slope_is_hotellings():
    study, values, slopes = balanced(np.random.default_rng(1), 0, 15, 5)
    fit = fit_mixed(values, study.matrix[:, [0, 2]], np.eye(2), study.groups, study.years)
    stat, _, df = robust_test(fit, np.ones(15))
    pairs = np.stack([values.reshape(15, 4, 5).mean(axis=1), slopes]).T
    squares = [15 * x.mean(0) @ np.linalg.solve(np.cov(x.T), x.mean(0)) for x in pairs]
    assert_allclose(df, 13)
    assert_allclose(stat, np.array(squares) * 13 / (2 * 14))


@pytest.mark.slow
@pytest.mark.parametrize("columns", [(3,), (1, 3)])
def test_unequal_slopes_and_dropout_keep_the_error_rate(columns):
    rng = np.random.default_rng(2)
    study = visits(rng, 12, 40)
    values = noise(rng, study, 2000, slope=np.where(study.matrix[:, [1]], 0.12, 0.04))
    model = MixedModel(study.matrix, study.contrast(*columns), study.groups, study.years)
    plain, checked = (
        analyse(model, values, scattered(2000), Inference("none", variance=variance))
        for variance in ("equal", "auto")
    )
    assert np.mean(plain.p < 0.05) > 0.12
    assert 0.025 < np.mean(checked.p < 0.05) < 0.07


@pytest.mark.slow
def test_most_studies_with_equal_variances_keep_the_models_own_errors():
    rng, inference, robust = np.random.default_rng(3), Inference("none", variance="auto"), []
    for _ in range(20):
        study = visits(rng, 10, 30)
        model = MixedModel(study.matrix, study.contrast(3), study.groups, study.years)
        field = analyse(model, noise(rng, study, 100), scattered(100), inference)
        robust.append(field.notes["robust"])
    assert sum(robust) <= 4


@pytest.mark.parametrize("variance", ["equal", "unequal"])
def test_a_point_that_some_scans_lack_is_fitted_on_the_others(variance):
    rng = np.random.default_rng(4)
    study = visits(rng, 15, 15)
    values = noise(rng, study, 6) + 0.3 * study.matrix[:, [3]]
    kept = (study.groups != 5) & (np.arange(len(values)) != 1)
    values[~kept, :3] = np.nan
    model = MixedModel(study.matrix, study.contrast(3), study.groups, study.years)
    inference = Inference(permutations=99, variance=variance)
    field, part = analyse(model, values, scattered(6), inference), study.subset(kept)
    fit = fit_mixed(values[kept, :3], part.matrix, part.contrast(3), part.groups, part.years)
    se = fit.se if variance == "equal" else robust_test(fit, np.ones(29))[1]
    assert_allclose([field.effect[:3], field.se[:3]], [fit.effect, se], rtol=1e-5)
    assert correct([field], scattered(6), inference).p_corrected[0].max() < 0.05
