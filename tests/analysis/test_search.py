"""Widths of smoothing, the adjustment for each scan's mean, and intervals and power, in studies."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import morpho
from tests.cohorts import CONTRAST, QUICK

pytestmark = pytest.mark.slow

WIDTHS = (30, 80)


def study_of(noise, **settings):
    given = {"permutations": 199} | settings
    return morpho.Study(noise[0], "s", "group + age", "group: b - a", **given)


def fitted(table, values, terms=""):
    return smf.ols(f"y ~ group + age{terms}", table.assign(y=values)).fit()


@pytest.mark.parametrize("correction", ["permutation", "rft", "fdr"])
def test_a_search_shows_each_point_at_the_width_that_it_prefers(noise, correction):
    study = study_of(noise, correction=correction)
    result = study.test(morpho.Maps("y", fwhm=WIDTHS[::-1]))
    alone = [study.test(morpho.Maps("y", fwhm=width)) for width in WIDTHS]
    assert result.widths == WIDTHS
    assert "2 widths" in result.method
    preferred = result.preferred_fwhm["left"]
    for width, single in zip(WIDTHS, alone, strict=True):
        here = preferred == width
        assert here.any()
        np.testing.assert_allclose(result.effect["left"][here], single.effect["left"][here])
    if correction != "fdr":
        least = np.minimum(*(each.p_corrected["left"] for each in alone))
        assert (result.p_corrected["left"] >= least).all()
        assert (result.p_corrected["left"] > least).any()
    peak = result.peaks().iloc[0]
    assert f"prefers {peak['fwhm']:g} mm" in result.summary()
    maps = study.values(morpho.Maps("y", fwhm=peak["fwhm"]))[1]["left"]
    np.testing.assert_allclose(result.values()["value"], maps[:, peak["point"]], rtol=1e-6)
    assert result in study.rerun()


def test_widths_and_scales_of_density_are_searched_together(brains):
    study = morpho.Study(brains[0], "widths", "group", CONTRAST, parts=["left"], **QUICK)
    settings = {"model": "fraction", "scales": (0, 1), "voxel_size": 5, "preserve": "thickness"}
    result = study.test(morpho.Density(fwhm=(8, 16), **settings))
    assert "2 widths of smoothing and 2 scales" in result.method
    assert "coincide" not in result.summary()
    peak = result.at_scale(1).peaks().iloc[0]
    assert peak["stat"] < 0
    assert np.linalg.norm(peak[["x", "y", "z"]] - np.array(brains[1].place)) < 20
    single = study.test(morpho.Density(fwhm=peak["fwhm"], **settings)).at_scale(1)
    assert np.nanmin(single.stat["volume"]) == pytest.approx(peak["stat"], rel=1e-4)
    with pytest.raises(morpho.InputError, match="finer than the voxels"):
        study.test(morpho.Density(fwhm=(2, 16), **settings))


def test_what_a_search_cannot_do_is_refused(noise):
    study, several = study_of(noise), morpho.Maps("y", fwhm=WIDTHS)
    with pytest.raises(morpho.InputError, match="includes 5 mm, which is finer than the mesh"):
        study.test(morpho.Maps("y", fwhm=(5, 40)))
    for ask in (study.values, lambda measure: study.correlate(measure, "y")):
        with pytest.raises(morpho.InputError, match="one width"):
            ask(several)
    with pytest.raises(morpho.InputError, match="searched no widths"):
        _ = study.test("y").preferred_fwhm
    with pytest.raises(morpho.InputError, match="Adjust last"):
        morpho.Change(morpho.Adjusted("y"))


def test_mean_and_adjusted_tests_are_the_models_that_they_name(noise):
    study, (_, table, values) = study_of(noise), noise
    scans, means = study.values("mean:y")
    np.testing.assert_allclose(means["scan"][:, 0], values.mean(axis=1), atol=0.03)
    table = table.assign(mean=means["scan"][:, 0])
    assert list(scans["subject"]) == list(table["subject"])
    whole, local = study.test("mean:y"), study.test(morpho.Adjusted("y"))
    term = "group[T.b]"
    assert whole.stat["scan"][0] == pytest.approx(fitted(table, table["mean"]).tvalues[term])
    expected = fitted(table, values[:, 9], " + mean").tvalues[term]
    assert local.stat["left"][9] == pytest.approx(expected, rel=1e-4)
    assert "whole cortex is removed" in local.direction


def test_intervals_are_those_of_statsmodels_and_of_fisher(noise):
    study, (cohort, table, values) = study_of(noise), noise
    low, high = study.test("y").confidence_interval(0.9)
    expected = fitted(table, values[:, 9]).conf_int(0.1).loc["group[T.b]"]
    np.testing.assert_allclose([low["left"][9], high["left"][9]], expected, rtol=1e-4)
    low, high = (
        morpho.Study(cohort, "r", permutations=19).correlate("y", "score").confidence_interval()
    )
    expected = stats.pearsonr(values[:, 9], table["score"]).confidence_interval()
    np.testing.assert_allclose([low["left"][9], high["left"][9]], expected, rtol=1e-4)


def test_power_of_one_test_is_the_noncentral_ts(noise):
    study = morpho.Study(noise[0], "s", "group", "group: b - a", correction="none")
    result, table = study.test("score"), noise[1]
    deviation = np.sqrt(table.groupby("group")["score"].var().mean())

    def exact(effect, n):
        return stats.nct.sf(stats.t.isf(0.025, n - 2), n - 2, effect / deviation * np.sqrt(n / 4))

    assert exact(result.detectable()["scan"][0], 20) == pytest.approx(0.8, abs=0.005)
    plan = result.power(effect=[0.5, 1], subjects=60)
    np.testing.assert_allclose(plan["power"], exact(plan["effect"], 60), atol=0.005)
    needed = result.power(0.5)["subjects"].tolist()
    assert needed[0] == 20
    assert exact(0.5, needed[1]) == pytest.approx(0.8, abs=0.01)
    for bad in ({"effect": 0}, {"effect": 1, "subjects": 2}, {"effect": "large"}):
        with pytest.raises(morpho.InputError, match="give"):
            result.power(**bad)


def test_a_null_result_says_what_it_could_have_found(noise):
    result = morpho.Study(noise[0], "s", "group + age", "age", permutations=199).test("y")
    median = np.nanmedian(result.detectable()["left"])
    assert f"80 % power is {median:.2g} per unit of age at the median point" in result.summary()
    assert result.power(median, 20)["power"][0] == pytest.approx(0.8, abs=0.01)
    assert "80 % power" not in study_of(noise).test("y").summary()
    with pytest.raises(morpho.InputError, match="F test"):
        morpho.Study(noise[0], "f", "site", "site", permutations=19).test("y").detectable()
