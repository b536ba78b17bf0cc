import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import morpho
from tests.cohorts import QUICK, add_values, simulated


@pytest.fixture
def visits(tmp_path):
    """Maps of 14 subjects at up to three uneven times; s13 came once."""
    rng = np.random.default_rng(3)
    table = pd.DataFrame(
        (f"s{i:02}", f"v{v}", "ab"[i % 2], v * rng.uniform(0.8, 1.2), i + rng.normal())
        for i in range(14)
        for v in range(1 if i == 13 else 2 if i % 5 == 0 else 3)
    ).set_axis(["subject", "visit", "group", "years", "score"], axis=1)
    subject = pd.factorize(table["subject"])[0]
    values = 10 + rng.normal(size=(14, 162))[subject] + rng.normal(0, 0.2, (len(table), 162))
    values += table[["years"]].to_numpy() * rng.normal(-0.2, 0.4, (14, 162))[subject]
    cohort = morpho.Cohort.open(tmp_path / "visits.morpho", create=True)
    add_values(cohort, "y", zip(table["subject"], table["visit"], strict=True), values)
    cohort.add_table(table)
    return cohort, table.assign(y=values[:, 0])


def test_ignoring_repeated_scans_is_refused_with_the_right_formula(visits):
    with pytest.raises(morpho.DesignError, match=r"group \* years \+ \(1 \+ years \| subject\)"):
        morpho.Study(visits[0], "s", "group * years", "group:years").test("y")


@pytest.mark.slow
def test_a_mixed_model_equals_statsmodels(visits):
    cohort, table = visits
    formula = "group * years + (1 + years | subject)"
    result = morpho.Study(cohort, "s", formula, "group:years: b - a", permutations=99).test("y")
    fit = smf.mixedlm("y ~ group * years", table, groups="subject", re_formula="years").fit()
    name = "group[T.b]:years"
    assert result.effect["left"][0] == pytest.approx(fit.params[name], abs=0.01 * fit.bse[name])
    assert result.se["left"][0] == pytest.approx(fit.bse[name], rel=0.02)
    assert 8 < result.df["left"][0] < 14
    assert result.converged["left"].all()
    assert "bootstrap" in result.method


@pytest.mark.slow
def test_one_slope_for_all_gets_a_warning(visits):
    study = morpho.Study(visits[0], "s", "years + (1 | subject)", "years", correction="fdr")
    assert any("one slope" in warning for warning in study.test("y").warnings)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rate", "percent", "log"])
def test_change_is_each_subjects_slope(visits, kind):
    cohort, table = visits
    with pytest.warns(morpho.MorphoWarning, match="s13.*no second time point"):
        result = morpho.Study(cohort, "s", "1", "mean", permutations=99).test(
            morpho.Change("y", kind)
        )
    expected = [
        {
            "rate": np.polyfit(scans["years"], scans["y"], 1)[0],
            "percent": 100 * np.polyfit(scans["years"], scans["y"], 1)[0] / scans["y"].mean(),
            "log": 100 * np.polyfit(scans["years"], np.log(scans["y"]), 1)[0],
        }[kind]
        for _, scans in table.query("subject != 's13'").groupby("subject")
    ]
    assert result.stat["left"][0] == pytest.approx(stats.ttest_1samp(expected, 0).statistic)
    np.testing.assert_allclose(result.values(near=(0, 0, 100))["value"], expected)
    assert "sign" in result.method


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::morpho.MorphoWarning")
def test_a_paired_difference_and_a_paired_design_are_the_paired_t_test(visits):
    cohort, table = visits
    wide = table.pivot(index="subject", columns="visit", values="y").dropna()
    expected = stats.ttest_rel(wide["v2"], wide["v0"]).statistic
    difference = morpho.Change("y", "difference", visits=("v0", "v2"))
    flipped = morpho.Study(cohort, "d", "1", "mean").test(difference)
    both = cohort.select(f"visit != 'v1' and subject in {list(wide.index)}")
    paired = morpho.Study(both, "p", "subject + visit", "visit: v2 - v0").test("y")
    assert [flipped.stat["left"][0], paired.stat["left"][0]] == pytest.approx([expected] * 2)
    assert flipped.details["exhaustive"]
    np.testing.assert_allclose(flipped.p_corrected["left"], paired.p_corrected["left"], atol=2e-3)


def test_correlations_count_each_subject_once(visits):
    cohort, table = visits
    result = morpho.Study(cohort, "s", permutations=99).correlate("y", "score")
    means = table.groupby("subject")[["y", "score"]].mean()
    assert result.effect["left"][0] == pytest.approx(means["y"].corr(means["score"]))
    assert result.df == 12
    np.testing.assert_allclose(result.values(near=(0, 0, 100))[["value", "score"]], means)


@pytest.mark.slow
def test_planted_atrophy_is_found_by_thickness_and_by_density(tmp_path):
    settings = {"visits": 3, "dropout": 0.1, "thinning": 0, "atrophy": 0.3, "parts": ["left"]}
    cohort, simulation = simulated(tmp_path / "c.morpho", 12, **settings)
    formula = "group * years + (1 + years | subject)"
    study = morpho.Study(cohort, "s", formula, "group:years: patient - control", **QUICK)
    comparison = study.compare_vbm_thickness(morpho.Density("fraction", [0.5], voxel_size=5))
    thickness = comparison.thickness
    core = simulation.planted("left", thickness.sphere["left"]) > 0.99
    assert np.nanmean(thickness.effect["left"][core]) == pytest.approx(-0.3, abs=0.05)
    assert thickness.significant()["left"][core].any()
    assert comparison.overlap["r"]["middle"] > 0.2
    across = study.correlate(morpho.Density("fraction", [0], voxel_size=5), "thickness")
    assert np.nanmedian(across.effect["left"]) > 0


@pytest.mark.slow
def test_one_slope_for_all_gets_a_warning_with_fixed_subjects_too(visits):
    study = morpho.Study(visits[0], "s", "subject + years", "years", correction="fdr")
    assert any("one slope" in warning for warning in study.test("y").warnings)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::morpho.MorphoWarning")
def test_change_follows_its_column_of_time(visits):
    cohort, table = visits
    cohort.add_table(table[["subject", "visit"]].assign(months=12 * table["years"]))
    study = morpho.Study(cohort, "s", "1", "mean", correction="none")
    yearly, monthly = (study.test(morpho.Change("y", time=time)) for time in ("years", "months"))
    np.testing.assert_allclose(yearly.effect["left"], 12 * monthly.effect["left"])
    assert (yearly.units, monthly.units) == ("per year", "per unit of months")
    cohort.correct("s01", {"months": 60}, visit="v2")
    own = table.query("subject == 's01'")
    slope = np.polyfit([*12 * own["years"][:2], 60], own["y"], 1)[0]
    again = study.test(morpho.Change("y", time="months"))
    assert again.values(near=(0, 0, 100))["value"][1] == pytest.approx(slope)
    assert again.effect["left"][0] == pytest.approx(again.values(near=(0, 0, 100))["value"].mean())


@pytest.mark.slow
def test_two_measures_are_correlated_over_subjects_means(visits):
    cohort, table = visits
    other = np.random.default_rng(0).normal(size=(len(table), 162))
    add_values(cohort, "x", zip(table["subject"], table["visit"], strict=True), other)
    result = morpho.Study(cohort, "s", "(1 | subject)", permutations=99).correlate("y", "x")
    means = table.assign(x=other[:, 0]).groupby("subject")[["y", "x"]].mean()
    assert (result.effect["left"][0], result.df) == pytest.approx((means["y"].corr(means["x"]), 12))
    np.testing.assert_allclose(result.values(near=(0, 0, 100))[["value_1", "value_2"]], means)


def test_a_comparison_of_changes_over_other_visits_is_refused(visits):
    with pytest.raises(morpho.InputError, match="same visits"):
        morpho.Study(visits[0], "s", "1", "mean").compare_vbm_thickness(
            morpho.Change("density", "difference", ("v0", "v1")),
            morpho.Change("thickness", "difference", ("v0", "v2")),
        )
