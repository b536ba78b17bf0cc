"""A study's numbers against statsmodels, on values that the test itself made."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.multitest import multipletests

import morpho
from tests.cohorts import add_values

pytestmark = pytest.mark.slow

CORRECTIONS = ["permutation", "cluster", "cluster-mass", "tfce", "rft", "rft-cluster", "fdr"]


def study(cohort, formula="group + age", contrast="group: b - a", **settings):
    return morpho.Study(cohort, "s", formula, contrast, **{"permutations": 199, **settings})


def test_t_effect_se_and_df_equal_statsmodels(noise):
    cohort, table, values = noise
    result = study(cohort).test("y")
    for point in (0, 50, 161):
        fit = smf.ols("y ~ group + age", table.assign(y=values[:, point])).fit()
        ours = [getattr(result, name)["left"][point] for name in ("stat", "effect", "se", "p")]
        theirs = [each["group[T.b]"] for each in (fit.tvalues, fit.params, fit.bse, fit.pvalues)]
        assert ours == pytest.approx(theirs, rel=1e-8)
    assert result.df == fit.df_resid
    assert "greater in b than in a" in result.direction


def test_a_factor_of_three_levels_gives_statsmodels_f(noise):
    cohort, table, values = noise
    result = study(cohort, "site + age", "site").test("y")
    data = table.assign(y=values[:, 7])
    f, p, df = smf.ols("y ~ site + age", data).fit().compare_f_test(smf.ols("y ~ age", data).fit())
    assert (result.statistic, result.df_numerator) == ("F", df)
    assert (result.stat["left"][7], result.p["left"][7]) == pytest.approx((f, p), rel=1e-8)


@pytest.mark.parametrize("correction", CORRECTIONS)
def test_negating_the_data_mirrors_every_table(noise, correction):
    cohort, table, values = noise
    add_values(cohort, "negated", table["subject"], -values)
    tested = study(cohort, correction=correction, cluster_threshold=0.01)
    plus, minus = tested.test("y"), tested.test("negated")
    assert plus.significant()["left"][0]  # the pole, where the effect was put
    for ours, mirrored in [(plus.peaks(), minus.peaks()), (plus.clusters(), minus.clusters())]:
        mirrored[["stat", "effect", "effect_size"]] *= -1
        pd.testing.assert_frame_equal(ours, mirrored, rtol=1e-6)


def test_fdr_equals_statsmodels(noise):
    result = study(noise[0], correction="fdr").test("y")
    expected = multipletests(result.p["left"], method="fdr_bh")[1]
    np.testing.assert_allclose(result.p_corrected["left"], expected)


def test_workers_and_spilling_change_nothing(noise, tmp_path):
    cohort, table, _ = noise
    rng = np.random.default_rng(1)
    maps = {subject: {"left": rng.normal(5, 1, 10_242)} for subject in table["subject"]}
    results = []
    for name, limits in [("roomy", {"workers": 1}), ("tight", {"workers": 3, "memory": "1MB"})]:
        cohort.add_maps(name, maps, sphere=5)  # 1.6 MB of values
        results.append(study(cohort, **limits).test(name))
    np.testing.assert_allclose(results[0].stat["left"], results[1].stat["left"], rtol=1e-10)
    np.testing.assert_array_equal(results[0].p_corrected["left"], results[1].p_corrected["left"])


def test_missing_covariates_are_dropped_once_and_listed(noise):
    cohort, table, values = noise
    cohort.correct("s03", {"age": None})
    with pytest.warns(morpho.MorphoWarning, match=r"s03 \(missing age\)"):
        result = study(cohort).test("y")
    assert result.dropped.to_numpy().tolist() == [["s03", "", "missing age"]]
    fit = smf.ols("y ~ group + age", table.assign(y=values[:, 9]).drop(3)).fit()
    assert result.stat["left"][9] == pytest.approx(fit.tvalues["group[T.b]"])
    assert "s03 (missing age)" in result.summary()


def test_a_constant_point_is_masked(noise):
    cohort, table, values = noise
    values[:, 4] = 2.5
    add_values(cohort, "flat", table["subject"], values)
    result = study(cohort).test("flat")
    assert np.flatnonzero(np.isnan(result.stat["left"])).tolist() == [4]
    assert any("1 points are constant" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"formula": "grop + age"}, "group"),
        ({"contrast": "group: b - c"}, "'c'"),
        ({"correction": "bonferoni"}, "correction"),
        ({"blocks": "scanner"}, "scanner"),
        ({"bandwidth": -1}, "bandwidth"),
        ({"formula": "group + __import__('os').getcwd()"}, "__import__|not allowed"),
    ],
)
def test_a_faulty_definition_is_refused_when_it_is_built(noise, settings, message):
    with pytest.raises(morpho.MorphoError, match=message):
        study(noise[0], **settings)


def test_blocks_and_one_tail(noise):
    result = study(noise[0], blocks="site", tail="greater").test("y")
    np.testing.assert_allclose(result.p["left"], stats.t.sf(result.stat["left"], 17))
    assert "block" in result.method
    assert (result.peaks()["stat"] > 0).all()


def test_values_at_a_peak_and_over_a_cluster(noise):
    cohort, _, values = noise
    result = study(cohort).test("y")
    np.testing.assert_array_equal(result.values()["value"], values[:, result.peaks()["point"][0]])
    inside = result.cluster_map()["left"] == 1
    # An icosphere's vertices differ in area by a fifth at most.
    np.testing.assert_allclose(result.values(cluster=1)["value"], values[:, inside].mean(1), 0.02)
    with pytest.raises(morpho.NotFoundError):
        result.values(cluster=99)


def test_a_column_is_an_outcome(noise):
    cohort, table, _ = noise
    result = study(cohort, correction="rft").test("score")
    fit = smf.ols("score ~ group + age", table).fit()
    assert result.stat["scan"][0] == pytest.approx(fit.tvalues["group[T.b]"])
    assert result.p_corrected["scan"][0] == pytest.approx(fit.pvalues["group[T.b]"])
    assert "Score: t =" in result.summary()


def residuals(table, column):
    return smf.ols("v ~ age", table.assign(v=np.asarray(column))).fit().resid


def test_partial_correlation_with_a_score(noise):
    cohort, table, values = noise
    result = study(cohort, "age", None).correlate("y", "score")
    r = stats.pearsonr(residuals(table, values[:, 3]), residuals(table, table["score"]))[0]
    assert result.effect["left"][3] == pytest.approx(r)
    assert result.df == 17


@pytest.mark.parametrize(("between", "sign"), [("group: a - b", 1), ("group: b - a", -1)])
def test_difference_of_correlations_is_fishers_z(noise, between, sign):
    cohort, table, values = noise
    result = study(cohort, "age", None).correlate("y", "score", between=between)
    z = [
        np.arctanh(stats.pearsonr(residuals(g, values[g.index, 3]), residuals(g, g["score"]))[0])
        for _, g in table.groupby("group")
    ]
    assert result.stat["left"][3] == pytest.approx(sign * (z[0] - z[1]) / np.sqrt(2 / (10 - 4)))


def test_two_measures_correlate_and_test_jointly(noise):
    from statsmodels.multivariate.manova import MANOVA

    cohort, table, values = noise
    other = 0.5 * values + np.random.default_rng(2).normal(size=values.shape)
    add_values(cohort, "x", table["subject"], other)
    result = study(cohort, "age", None).correlate("y", "x")
    r = stats.pearsonr(residuals(table, values[:, 3]), residuals(table, other[:, 3]))[0]
    assert result.effect["left"][3] == pytest.approx(r)
    assert "The correlation of y and x:" in result.summary()

    joint = study(cohort).test_joint("y", "x")
    data = table.assign(y=values[:, 3], x=other[:, 3])
    tests = MANOVA.from_formula("y + x ~ group + age", data).mv_test().results["group"]["stat"]
    assert joint.stat["left"][3] == pytest.approx(tests.loc["Wilks' lambda", "F Value"])
    np.testing.assert_array_equal(
        joint.values(near=joint.surface("left").vertices[3])["value_2"], other[:, 3]
    )


def test_a_map_correlates_with_itself_under_the_spin_test(noise):
    result = study(noise[0]).test("y")
    r, p = result.spin_test(result, permutations=99)
    assert r == pytest.approx(1)
    assert p <= 0.02


def test_a_full_disk_is_refused_before_the_work(noise, monkeypatch):
    cohort, table, _ = noise
    maps = {s: {"left": np.full(10_242, i + 1.0)} for i, s in enumerate(table["subject"])}
    cohort.add_maps("big", maps, sphere=5)
    monkeypatch.setattr(type(cohort._archive.store), "free_bytes", lambda _: 1000)
    with pytest.raises(morpho.StoreError, match="are free"):
        study(cohort, memory="1MB").test("big")


@pytest.fixture
def families(noise):
    """Ten pairs of siblings, who share their group and nearly their trait."""
    cohort, table, _ = noise
    family = np.arange(20) // 2
    trait = np.random.default_rng(4).normal(size=10)[family] + 0.01 * table["score"]
    more = {"family": [f"f{i}" for i in family], "kind": np.where(family < 5, "p", "q")}
    cohort.add_table(table[["subject"]].assign(**more, trait=trait))
    return cohort, trait.groupby(family).mean().to_numpy()


@pytest.mark.parametrize("correction", CORRECTIONS[:4])
def test_an_outcome_keeps_families_whole_under_every_permutation_test(families, correction):
    cohort, means = families
    blocks = {"blocks": "family", "whole_blocks": True, "permutations": 999}
    result = study(cohort, "kind", "kind: q - p", correction=correction, **blocks).test("trait")
    exact = stats.permutation_test((means[5:], means[:5]), lambda q, p: q.mean() - p.mean())
    assert result.p_corrected["scan"][0] == pytest.approx(exact.pvalue)


def test_a_correlation_does_not_take_relatives_as_independent(families):
    with pytest.raises(morpho.DesignError, match="blocks='family', whole_blocks=True"):
        study(families[0], "age + (1 | family)", None).correlate("y", "trait")
    advised = study(families[0], "age", None, blocks="family", whole_blocks=True)
    assert "block" in advised.correlate("y", "trait").method


@pytest.mark.parametrize("between", ["group: a", "group: (a + b)/2"])
def test_between_must_be_a_difference(noise, between):
    with pytest.raises(morpho.DesignError, match="group: a - b"):
        study(noise[0], "age", None).correlate("y", "score", between=between)


def test_measures_of_different_units_have_no_joint_effect(noise):
    cohort, table, values = noise
    add_values(cohort, "x", table["subject"], np.random.default_rng(2).normal(size=values.shape))
    joint = study(cohort).test_joint("y", "x")
    assert np.isnan([joint.effect["left"], joint.se["left"]]).all()
    assert np.isfinite(joint.effect_size["left"]).all()
    assert "effect" not in joint.summary()


@pytest.mark.parametrize(
    ("contrast", "factor", "units"), [("dose", 1, "per unit of dose"), ("dose: 5 - 0", 5, "")]
)
def test_an_effects_units_say_whether_it_is_a_slope(noise, contrast, factor, units):
    cohort, table, values = noise
    dose = 5.0 * (table["group"] == "b")
    cohort.add_table(table[["subject"]].assign(dose=dose))
    result = study(cohort, "dose", contrast).test("y")
    assert result.effect["left"][0] == pytest.approx(factor * np.polyfit(dose, values[:, 0], 1)[0])
    assert result.units == units


def test_spilling_two_measures_changes_no_random_field(noise):
    cohort, table, _ = noise
    rng, results = np.random.default_rng(1), []
    given = rng.normal(5, 1, (2, 20, 10_242)).astype(np.float32)
    for names, memory in [("ab", "1GB"), ("cd", "2MB")]:  # slabs of one scan
        for name, values in zip(names, given, strict=True):
            maps = {s: {"left": row} for s, row in zip(table["subject"], values, strict=True)}
            cohort.add_maps(name, maps, sphere=5)
        results.append(study(cohort, correction="rft", memory=memory).test_joint(*names))
    np.testing.assert_allclose(results[0].stat["left"], results[1].stat["left"], rtol=1e-10)
    np.testing.assert_allclose(*(each.details["resels"] for each in results), rtol=1e-6)
