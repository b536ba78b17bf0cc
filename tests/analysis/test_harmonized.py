"""ComBat through a study."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import morpho
from morpho import Harmonized, Study
from morpho.errors import DesignError, InputError, MorphoWarning
from tests.analysis.tabled import POINTS, add, cohort_of, three_sites
from tests.cli.running import run

pytestmark = pytest.mark.slow

GROUP = "group: patient - control"


def site_maps(table, seed=0):
    """Each site has its own shift at every point, and site b is twice as noisy."""
    shifts = np.random.default_rng(99).normal(0, 0.2, (3, POINTS))
    site = table["site"].map({"a": 0, "b": 1, "c": 2}).to_numpy()
    noise = np.random.default_rng(seed).normal(0, 0.1, (len(table), POINTS))
    return 3 - 0.01 * table[["age"]].to_numpy() + shifts[site] + noise * (1 + (site == 1)[:, None])


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    table = three_sites()
    table["code"] = table["site"].map({"a": 1, "b": 2, "c": 3})
    table["centre"] = np.where(table.index == 7, "lone", table["site"])
    table["ward"] = np.where(table["group"] == "patient", "w", table["site"])
    return cohort_of(tmp_path_factory.mktemp("combat"), table, site_maps(table))


def test_a_studys_values_are_neurocombats(cohort):
    peer = pytest.importorskip("neuroCombat").neuroCombat
    study = Study(cohort, "values", "group + age + site", GROUP)
    scans, raw = study.values("m")
    covariates = scans[["site", "group", "age"]]
    expected = peer(raw["left"].T.astype(float), covariates, "site", ["group"], ["age"])["data"].T
    for by in ("site", "code"):
        found = study.values(Harmonized("m", by, "group + age"))[1]["left"]
        assert_allclose(found, expected, atol=2e-5)
    assert_allclose(study.values(Harmonized("m"))[1]["left"], expected, atol=2e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("by", ["site", "code"])
def test_the_site_stays_in_the_model(cohort, by):
    without, within = (
        Study(cohort, name + by, formula, GROUP, permutations=199).test(Harmonized("m", by))
        for name, formula in [("without", "group + age"), ("with", f"group + age + C({by})")]
    )
    assert_allclose(without.stat["left"], within.stat["left"], atol=1e-5)
    assert by in without.direction
    assert np.nanmin(without.p_corrected["left"]) > 0.05
    assert [each.id for each in cohort.study("without" + by).rerun()][-1] == without.id


def test_a_tested_variable_that_is_not_kept_is_warned_of(cohort):
    study = Study(cohort, "lost", "group + age", GROUP, correction="none")
    with pytest.warns(MorphoWarning, match="group is not among the terms"):
        study.test(Harmonized("m", keep="age"))
    kept = Study(cohort, "score", "group", correction="none").correlate(Harmonized("m"), "age")
    assert kept.provenance["question"]["measure"]["keep"] == "group + age"


def test_a_column_can_be_harmonized(cohort):
    scans, values = Study(cohort, "column").values(Harmonized("y"))
    assert_allclose(
        pd.Series(values["scan"][:, 0]).groupby(scans["site"]).mean(), cohort.table["y"].mean()
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"by": "centre"}, r"only one scan at lone \(s007\)"),
        ({"by": "ward"}, "ward coincides with group"),
        ({"by": "sight"}, "Did you mean 'site'"),
        ({"keep": "group + site"}, "other than site"),
        ({"keep": "grup"}, "Did you mean 'group'"),
        ({"fit": "0123abcd"}, "no result '0123abcd'"),
        ({"by": None}, "give text"),
    ],
)
def test_what_cannot_be_harmonized_is_named(cohort, settings, message):
    with pytest.raises((DesignError, InputError), match=message):
        Study(cohort, "bad", "group + age").values(Harmonized("m", **settings))


@pytest.mark.filterwarnings("ignore::morpho.MorphoWarning")  # of the copies
def test_a_stored_fit_is_applied_to_later_scans(tmp_path):
    table = three_sites()
    values = site_maps(table)
    cohort = cohort_of(tmp_path, table, values)
    study = Study(cohort, "s", "group + poly(age, 2) + site", GROUP, correction="none")
    first, before = study.test(Harmonized("m")), study.values(Harmonized("m"))[1]["left"]

    # The later scans are copies of earlier ones, so their harmonized values are known.
    add(cohort, table[20:26].assign(subject=[f"t{each}" for each in range(6)]), values[20:26])
    cohort.withdraw("s000", reason="consent")
    cohort.gc()
    held = Harmonized("m", fit=first.id[:8])
    after = study.values(held)[1]["left"]
    assert_allclose(after, np.vstack([before[1:], before[20:26]]), atol=1e-6)
    assert np.abs(study.values(Harmonized("m"))[1]["left"] - after).max() > 0.005
    alone = Study(cohort.select("subject == 't0'"), "one").values(Harmonized("m", fit=first))
    assert_allclose(alone[1]["left"][0], before[20], atol=1e-6)

    add(cohort, table[:1].assign(subject="u", site="d"), values[:1])
    with pytest.raises(DesignError, match="knows no site d"):
        study.values(held)
    assert cohort.verify().empty


def test_change_is_measured_across_an_upgrade_of_the_scanner(tmp_path):
    rng = np.random.default_rng(1)
    who, years = np.repeat(np.arange(24), 3), np.tile([0.0, 1, 2], 24)
    table = pd.DataFrame({"subject": [f"s{each}" for each in who], "visit": years.astype(int)})
    table = table.assign(years=years, group=np.where(who < 12, "patient", "control"))
    table["site"] = np.where(years > np.where(who % 4, who < 12, 2), "new", "old")
    signal = -0.02 * years * (1 + (who < 12)) + 0.1 * (table["site"] == "new").to_numpy()
    values = rng.normal(2.5, 0.2, (24, POINTS))[who] + rng.normal(0, 0.01, (72, POINTS))
    cohort = cohort_of(tmp_path, table, values + signal[:, None])
    study = Study(cohort, "s", "group", "group: patient", correction="none")
    raw, clean = (study.test(morpho.Change(each)) for each in ("m", Harmonized("m")))
    assert raw.effect["left"].mean() == pytest.approx(-0.04 + 0.75 * 0.05, abs=0.002)
    assert clean.effect["left"].mean() == pytest.approx(-0.04, abs=0.002)


def test_the_command_gives_the_same_result(cohort):
    result = Study(cohort, "c", "group + age", GROUP, permutations=99).test(Harmonized("m"))
    flags = f"--formula 'group + age' --contrast '{GROUP}' --permutations 99 --name c"
    assert result.id in run(f"test {cohort.path} m --harmonize site {flags}").out
