"""Designs that can be fitted but would be misread, and designs that cannot."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import morpho
from morpho.errors import DesignError, MorphoWarning
from tests.analysis.tabled import POINTS, cohort_of, three_sites


def said(cohort, formula, contrast, **settings):
    """The warnings of a test, which its result must keep."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        name = f"{formula}; {contrast}; {settings}"
        study = morpho.Study(cohort, name, formula, contrast, permutations=99, **settings)
        result = study.test("y")
    messages = [str(each.message) for each in caught if each.category is MorphoWarning]
    assert set(messages) <= set(result.warnings)
    # The table spells its sites in several columns, which no formula holds all of.
    return " ".join(each for each in messages if "is not in the formula, and accounts" not in each)


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    table = three_sites()
    codes = table["site"].map({"a": 1, "b": 2, "c": 3})
    table = table.assign(SITE_ID=codes, scannerCode=codes, age_group=codes, tesla=1.5 + (codes > 1))
    table["centre"] = np.where(table.index == 7, "lone", table["site"])
    table["ward"] = table["group"].map({"patient": "w1", "control": "w2"})
    table["dose"] = np.where(table["group"] == "patient", table["age"], 0)
    return cohort_of(tmp_path_factory.mktemp("sites"), table)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "settings", "expected"),
    [
        ("group + SITE_ID", {}, "write C(SITE_ID)"),
        ("group + scannerCode", {}, "write C(scannerCode)"),
        ("group + C(SITE_ID) + age", {}, ""),
        ("group + age_group", {}, ""),
        ("group", {"blocks": "site"}, "Add C(site)"),
        ("group + site", {"blocks": "site"}, ""),
        ("group + (1 | site)", {"blocks": "site"}, ""),
        ("group + centre", {}, "only one scan at lone (s007)"),
    ],
)
def test_sites_that_the_model_does_not_allow_for(sites, formula, settings, expected):
    message = said(sites, formula, "group: patient - control", **settings)
    assert expected in message
    assert bool(message) == bool(expected)


@pytest.mark.slow
def test_a_contrast_between_a_few_random_sites_gets_the_remedy(sites):
    assert "the 3 sites are all that can be resampled" in said(sites, "tesla + (1 | site)", "tesla")
    assert not said(sites, "tesla + (1 | site)", "tesla", correction="fdr")


def test_a_site_that_coincides_with_a_group_is_named(sites):
    with pytest.raises(DesignError, match="ward"):
        said(sites, "group + ward", "group")
    with pytest.raises(DesignError, match=r"nothing for \(1 \| ward\)"):
        said(sites, "group + (1 | ward)", "group")


def test_a_constant_score_is_named(sites):
    controls = sites.select("group == 'control'")
    with pytest.raises(DesignError, match="dose is 0 in all 36"):
        morpho.Study(controls, "s").correlate("y", "dose")
    with pytest.raises(DesignError, match="dose"):
        morpho.Study(controls, "s", "dose + age", "dose").test("y")


@pytest.fixture(scope="module")
def ageing(tmp_path_factory):
    rng = np.random.default_rng(0)
    who, years = np.repeat(np.arange(30), 3), np.tile([0.0, 1, 2], 30)
    table = pd.DataFrame({"subject": [f"s{each}" for each in who], "visit": years.astype(int) + 1})
    table["group"] = np.where(who % 2, "patient", "control")
    table["age"] = rng.uniform(55, 85, 30)[who] + years
    table["site"] = np.array(list("abcde"))[who % 5]
    table["sex"] = np.where(years == 0, np.where(who % 3, "F", "M"), None)
    table["y"] = 4 - 0.02 * table["age"] + rng.normal(0, 0.1, 30)[who] + rng.normal(0, 0.01, 90)
    return cohort_of(tmp_path_factory.mktemp("ageing"), table)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fixed", "contrast", "warns"),
    [
        ("years + age", "years", True),
        ("group * years + bs(age, df=4)", "group:years: patient", True),
        ("group * years + age", "group:years", False),
        ("years + I(age - years)", "years", False),
        ("age", "age", False),
    ],
)
def test_age_at_each_visit_beside_years(ageing, fixed, contrast, warns):
    message = said(ageing, f"{fixed} + (1 + years | subject)", contrast)
    assert ("I(age - years)" in message, bool(message)) == (warns, warns)


@pytest.mark.slow
@pytest.mark.parametrize("time", ["years", "years + I(years**2)"])
def test_the_remedy_gives_the_rate_of_ageing_across_random_sites(ageing, time):
    formula = f"{time} + I(age - years) + (1 | site) + (1 + years | subject)"
    result = morpho.Study(ageing, "s", formula, "years", permutations=199).test("y")
    rate = np.polyfit(ageing.table["years"], ageing.table["y"], 1)[0]
    assert result.effect["scan"][0] == pytest.approx(rate)
    assert result.p_corrected["scan"][0] == 1 / 200
    assert "sign flips of subjects" in result.method


@pytest.mark.slow
def test_two_visits_at_the_same_times_cannot_identify_a_random_slope(ageing):
    message = said(ageing.select("years < 1.5"), "years + (1 + years | subject)", "years")
    assert "cannot tell the variances of (1 + years | subject)" in message


def test_the_covariate_that_dropped_every_follow_up_is_named(ageing):
    with pytest.raises(DesignError, match=r"more than one scan.*missing sex \(60\)"):
        said(ageing, "sex + age + (1 | subject)", "age")


@pytest.mark.slow
def test_a_spin_test_is_recorded_and_warns_of_shared_subjects(tmp_path):
    values = np.random.default_rng(0).normal(2.5, 0.1, (60, POINTS))
    cohort = cohort_of(tmp_path, three_sites(), values)
    a, b, not_b = (
        morpho.Study(cohort.select(where), where, "age", "age", correction="none").test("m")
        for where in ("site == 'a'", "site == 'b'", "site != 'b'")
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = pickle.loads(pickle.dumps(a.spin_test(b, 49, seed=7)))
    assert (found.spun, found.fixed, found.permutations, found.seed) == (a.id, b.id, 49, 7)
    assert tuple(found) == (found.r, found.p)
    with pytest.warns(MorphoWarning, match="share 20 subjects"):
        a.spin_test(not_b, 49)


def surface_warnings(study, measure):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return " ".join(study.test(measure).warnings)


@pytest.mark.slow
def test_coarse_meshes_are_named_where_they_matter(tmp_path):
    fine, coarse = (
        morpho.Simulation({"a": 4, "b": 2}, thinning=0, resolution=level, parts=("left",))
        for level in (4, 3)
    )
    cohort = morpho.Cohort.open(tmp_path / "c.morpho", create=True, workers=1)
    cohort.add_scans((fine if i < 4 else coarse).scan(i) for i in range(6))
    settings = {"sphere": 2, "correction": "none"}
    told = surface_warnings(morpho.Study(cohort, "all", "group", "group", **settings), "thickness")
    assert "from 642 vertices (sub-005) to 2,562" in told
    assert "the mesh of sub-005, sub-006 is too coarse" in told
    alike = morpho.Study(cohort.select("group == 'a'"), "alike", "age", "age", **settings)
    assert "mesh" not in surface_warnings(alike, "thickness")


@pytest.mark.slow
@pytest.mark.parametrize("shared", [True, False])
def test_an_affine_for_each_visit_is_warned_of(tmp_path, shared):
    cohort = morpho.Cohort.open(tmp_path / "c.morpho", create=True, workers=1)
    for scan in morpho.Simulation({"a": 3}, thinning=0, resolution=3, parts=("left",)).scans():
        white, pial = scan.parts["left"]
        later = morpho.Surface(0.8 * pial.vertices + 0.2 * white.vertices, pial.faces, pial.sphere)
        for visit, outer in (("1", pial), ("2", later)):
            affine = scan.affine if shared else None
            cohort.add_scan(scan.subject, visit, left=(white, outer), affine=affine)
    study = morpho.Study(cohort, "s", "1", "mean", sphere=2, correction="none")
    moved, thinned = (
        surface_warnings(study, morpho.Change(each, "difference", visits=("1", "2")))
        for each in ("displacement", "thickness")
    )
    assert ("an affine of its own" in moved) == (not shared)
    assert "affine" not in thinned
