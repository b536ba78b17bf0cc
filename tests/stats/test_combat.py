import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from morpho.errors import DesignError
from morpho.stats.combat import fit_combat
from morpho.stats.design_coding import coded_rows


def sites_study(rng, sizes=(8, 25, 40), points=120):
    sites = np.repeat(np.arange(len(sizes)), sizes)
    n = len(sites)
    matrix = np.c_[np.ones(n), rng.random(n) < 0.2 + 0.3 * sites, rng.integers(20, 70, n)]
    shift = rng.normal(0.2 * np.arange(len(sizes)), 0.1, (points, len(sizes))).T
    scale = rng.lognormal(0.3 * np.arange(len(sizes)), 0.15, (points, len(sizes))).T
    signal = matrix @ rng.normal([3, -0.2, -0.01], [0.3, 0.05, 0.002], (points, 3)).T
    return signal + shift[sites] + 0.1 * scale[sites] * rng.normal(size=(n, points)), matrix, sites


def harmonized(fit, values, matrix, sites, subjects=None):
    subjects = np.arange(len(sites)) if subjects is None else subjects
    scans = [subjects == each for each in np.unique(subjects)]
    return np.vstack([fit.apply(values[own], matrix[own], sites[own]) for own in scans])


def test_it_agrees_with_neurocombat():
    peer = pytest.importorskip("neuroCombat").neuroCombat
    values, matrix, sites = sites_study(np.random.default_rng(0))
    table = pd.DataFrame({"site": sites, "patient": matrix[:, 1], "age": matrix[:, 2]})
    expected = peer(values.T.copy(), table, "site", ["patient"], ["age"])["data"].T
    found = harmonized(fit_combat(values, matrix, sites), values, matrix, sites)
    assert np.abs(expected - values).mean() > 0.1
    assert_allclose(found, expected, atol=1e-5)


def test_one_number_a_scan_is_standardised_without_a_prior():
    values, _, sites = sites_study(np.random.default_rng(1), points=1)
    ones = np.ones((len(sites), 1))
    found = pd.Series(harmonized(fit_combat(values, ones, sites), values, ones, sites)[:, 0])
    assert_allclose(found.groupby(sites).mean(), values.mean())
    assert np.ptp(found.groupby(sites).std()) < 1e-12


def test_missing_values_enter_nothing_and_constant_points_stay():
    values, matrix, sites = sites_study(np.random.default_rng(2))
    whole = harmonized(fit_combat(values, matrix, sites), values, matrix, sites)
    values[:, 0], values[:, 1], values[1:8, 2], values[20, 3:60] = 0, np.nan, np.nan, np.nan
    found = harmonized(fit_combat(values, matrix, sites), values, matrix, sites)
    assert_allclose(found[:, 0], 0, atol=1e-12)
    lost = np.isnan(values)
    lost[0, 2] = True  # the only scan of its site there
    assert np.array_equal(np.isnan(found), lost)
    assert np.nanmean(np.abs(found - whole)[:, 3:]) < 0.005


def test_a_change_of_scanner_is_taken_out_of_each_subjects_course():
    rng, points = np.random.default_rng(3), 200
    subjects, years = np.repeat(np.arange(60), 4), np.tile(np.arange(4.0), 60)
    sites = (years > subjects % 3).astype(int)  # upgraded after one, two or three visits
    matrix = np.c_[np.ones(240), years]
    truth = 2.5 - 0.02 * years[:, None] + rng.normal(0, 0.3, (60, points))[subjects]
    errors = rng.normal(0, 0.03, (240, points)) * (1 + sites[:, None])
    values = truth + errors + rng.normal(0.1, 0.05, points) * (sites[:, None] - sites.mean())
    fit = fit_combat(values, matrix, sites, subjects)
    left = harmonized(fit, values, matrix, sites, subjects) - truth
    assert fit.coefficients[1].mean() == pytest.approx(-0.02, abs=0.001)
    assert np.abs(left[sites == 1].mean(axis=0) - left[sites == 0].mean(axis=0)).mean() < 0.01
    assert left[sites == 1].std() / left[sites == 0].std() < 1.4
    assert left.std() < 1.05 * errors.std()  # the subjects' own levels are not rescaled


@pytest.mark.parametrize(
    "formula",
    ["group * center(age)", "C(code) + poly(age, 2)", "bs(age, df=4):group", "cr(age, df=4)"],
)
def test_later_scans_get_the_columns_of_the_fitted_ones(formula):
    rng = np.random.default_rng(4)
    table = pd.DataFrame({"group": list("abc") * 8, "code": [3, 1] * 12, "age": rng.random(24)})
    matrix, coding = coded_rows(table, formula)
    later, coding = table.iloc[[2, 8, 14]], json.loads(json.dumps(coding))
    assert_allclose(coded_rows(later, formula, coding)[0], matrix[[2, 8, 14]], atol=1e-12)
    if "group" in formula:
        with pytest.raises(DesignError, match="group is d in some"):
            coded_rows(later.assign(group="d"), formula, coding)
