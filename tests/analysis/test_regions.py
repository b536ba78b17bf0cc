"""Tests by region: of a measure's means over an atlas, and of a table's columns."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import morpho
from morpho import Regions, Study
from morpho.errors import DesignError, InputError
from morpho.mesh.icosphere import icosphere
from tests.analysis.tabled import LEVEL, POINTS, cohort_of, three_sites
from tests.cli.running import run

pytestmark = pytest.mark.slow

GROUP, FORMULA = "group: patient - control", "group + age + site"
NAMES = ["front", "back", "top", "=sliver <b>"]


def atlas():
    """Three large regions, and one that lies between the maps' vertices."""
    points = icosphere(LEVEL + 1)[0]
    labels = np.where(points[:, 2] > 0.5, 2, points[:, 1] < 0)
    labels[-1] = 3
    return morpho.Atlas({"left": (labels, NAMES)}, LEVEL + 1)


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    table, rng = three_sites(), np.random.default_rng(0)
    values = rng.normal(2.5, 0.1, (60, 1)) + rng.normal(0, 0.1, (60, POINTS))
    values -= 0.2 * np.outer(table["group"] == "patient", icosphere(LEVEL)[0][:, 2] > 0.5)
    return cohort_of(tmp_path_factory.mktemp("regions"), table, values)


@pytest.fixture(scope="module")
def result(cohort):
    study = Study(cohort, "r", FORMULA, GROUP, permutations=199, variance="equal")
    return study.test(Regions("m", atlas()))


def assert_least_squares(table, scans, columns):
    for (_, row), column in zip(table.iterrows(), columns, strict=True):
        fit, term = (
            smf.ols(f"y ~ {FORMULA}", scans.assign(y=scans[column])).fit(),
            "group[T.patient]",
        )
        expected = [fit.params[term], *fit.conf_int().loc[term], fit.pvalues[term], fit.nobs]
        expected += [fit.params[term] / fit.scale**0.5, scans[column].mean()]
        names = ["effect", "low", "high", "p", "n", "effect_size", "mean"]
        assert_allclose(row[names].to_numpy(float), expected, rtol=1e-3)


def test_each_region_is_tested_as_statsmodels_would(cohort, result):
    table = result.regions()
    assert table["region"].tolist() == ["back", "front", "top"]
    means = Study(cohort, "means", FORMULA).regions("m", atlas())
    assert_least_squares(table, means, "left_" + table["region"])
    assert (table["p_corrected"] <= 0.05).tolist() == [False, False, True]
    assert "over 3 regions" in result.method
    assert "1 of 3 regions at corrected p ≤ 0.05 (left top)" in result.summary()
    assert "were not tested: left =sliver <b>" in " ".join(result.warnings)
    assert_allclose(result.values(region=("left", "back"))["value"], means["left_back"], rtol=1e-6)


@pytest.mark.parametrize("correction", ["tfce", "cluster", "rft", "rft-cluster", "fdr"])
def test_corrections_over_regions_form_no_clusters(cohort, result, correction):
    settings = {"permutations": 199, "variance": "equal", "correction": correction}
    found = Study(cohort, correction, FORMULA, GROUP, **settings).test(Regions("m", atlas()))
    table = result.regions()
    expected = {
        "rft": np.minimum(3 * table["p"], 1),
        "fdr": stats.false_discovery_control(table["p"]),
    }.get(correction[:3], table["p_corrected"])
    assert_allclose(found.p_corrected["left"], expected, rtol=1e-5)
    assert "cluster" not in found.summary()


def test_the_stored_atlas_serves_a_rerun_the_report_and_the_export(cohort, result, tmp_path):
    study = morpho.Cohort.open(cohort.path).study("r")
    (again,) = study.rerun()
    assert again.id == result.id
    assert_allclose(again.values()["value"], result.values()["value"])
    page = study.report(tmp_path / "r.html").read_text()
    assert "in each of 3 regions" in page
    assert "sliver <b>" not in page
    assert page.count("<img") >= 3
    (written,) = [path for path in again.export(tmp_path / "out") if path.suffix == ".csv"]
    assert_allclose(pd.read_csv(written)["low"], result.regions()["low"])


def test_the_forest_shows_each_interval_and_the_brain_each_region(result):
    axes, table = result.plot().axes[0], result.regions().sort_values("effect_size")
    assert [label.get_text() for label in axes.get_yticklabels()] == table["region"].tolist()
    lines = sorted(axes.collections[0].get_segments(), key=lambda line: line[0, 1])
    per_unit = (table["effect_size"] / table["effect"]).to_numpy()[:, None]
    assert_allclose([line[:, 0] for line in lines], table[["low", "high"]] * per_unit)
    views = result.plot("effect", views=["dorsal", "ventral"]).axes[:2]
    images = [np.asarray(each.images[0].get_array(), float)[..., :3] for each in views]
    above, below = (np.mean(np.ptp(image, axis=2) > 0.15 * image.max()) for image in images)
    assert above > 0.3
    assert below < 0.01


def test_regions_take_any_question(cohort):
    study = Study(cohort, "any", "site + age", "site", permutations=99, variance="equal")
    regions = Regions("m", atlas())
    means = study.regions("m", atlas())
    f = smf.ols("left_top ~ site + age", means).fit().wald_test_terms(scalar=True).table.loc["site"]
    assert study.test(regions).regions()["stat"].iloc[2] == pytest.approx(f["statistic"], rel=1e-4)
    plain = Study(cohort, "r with age", permutations=99).correlate(regions, "age").regions()
    assert plain["effect"][0] == pytest.approx(means["left_back"].corr(means["age"]), abs=1e-5)


@pytest.mark.filterwarnings("error::morpho.MorphoWarning")
def test_a_battery_plans_regions_and_harmonizing(cohort, result):
    measures = [Regions("m", atlas()), morpho.Harmonized(Regions("m", atlas()))]
    morpho.Battery(cohort, "plan", FORMULA, GROUP, measures, permutations=99, variance="equal")
    plain, harmonized = cohort.battery("plan").run()
    assert_allclose(plain.stat["left"], result.stat["left"])
    assert harmonized.provenance["question"]["measure"]["keep"] == "group + age"


@pytest.fixture(scope="module")
def tabled(tmp_path_factory):
    """No scans: the participants, and tables as aparcstats2table writes them."""
    folder, rng, people = tmp_path_factory.mktemp("tabled"), np.random.default_rng(1), three_sites()
    cohort = morpho.Cohort.open(folder / "t.morpho", create=True)
    cohort.add_table(people)
    for side in ("lh", "rh"):
        table = pd.DataFrame({f"{side}.aparc.thickness": people["subject"]})
        for name in NAMES[:3]:
            loss = 0.3 * (people["group"] == "patient") * (side + name == "lhtop")
            table[f"{side}_{name}_thickness"] = rng.normal(2.5, 0.1, 60) - loss
        table.loc[3, f"{side}_back_thickness"] = np.nan
        table.assign(eTIV=1e6 + 1e3 * people["age"]).to_csv(
            folder / f"{side}.tsv", sep="\t", index=False
        )
        cohort.add_table(folder / f"{side}.tsv")
    return cohort


def test_a_tables_columns_are_tested_without_scans(tabled):
    study = Study(tabled, "t", FORMULA, GROUP, permutations=199, variance="equal")
    result = study.test(Regions("*_thickness"))
    table = result.regions()
    assert table["part"].tolist() == ["left"] * 3 + ["right"] * 3
    columns = table["part"].str[0] + "h_" + table["region"] + "_thickness"
    assert_least_squares(table, result.scans, columns)
    assert columns[table["p_corrected"] <= 0.05].tolist() == ["lh_top_thickness"]
    assert tabled.peaks(study="t", max_p=0.05)["region"].tolist() == ["top"]
    young = Study(tabled.select("age < 50"), "young", "age", "age", correction="none").test("y")
    scans = three_sites().query("age < 50")
    assert young.effect["scan"][0] == pytest.approx(np.polyfit(scans["age"], scans["y"], 1)[0])


def test_a_corrected_cell_makes_the_result_stale(tmp_path):
    cohort = morpho.Cohort.open(tmp_path / "t.morpho", create=True)
    table = three_sites().assign(lh_a=lambda t: t["y"], lh_b=lambda t: t["y"] ** 2)
    cohort.add_table(table)
    study = Study(cohort, "t", FORMULA, GROUP, correction="fdr")
    first = study.test(Regions(["lh_a", "lh_b"]))
    cohort.add_table(table.assign(lh_b=np.where(table.index == 4, 9.0, table["lh_b"])))
    assert study.results()["status"].tolist() == ["stale"]
    assert study.rerun()[0].effect["left"][1] != first.effect["left"][1]


def test_columns_are_painted_by_their_atlas(tabled):
    study = Study(tabled, "painted", FORMULA, GROUP, correction="fdr")
    assert study.test(Regions("*_thickness", atlas())).plot("stat").axes[0].images
    with pytest.raises(InputError, match="without an atlas"):
        study.test(Regions("*_thickness")).plot("stat")
    flags = f"--formula '{FORMULA}' --contrast '{GROUP}' --harmonize site"
    assert "(left top)" in run(f"test {tabled.path} '*_thickness' {flags}").out


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("*_area", r"no column that matches '\*_area'"),
        (["lh_top_thickness", "site"], "'site' holds text"),
        ("thickness", "need an atlas"),
        ([], "list of names"),
    ],
)
def test_columns_that_are_no_regions_are_named(tabled, given, message):
    with pytest.raises(InputError, match=message):
        Study(tabled, "bad", FORMULA, GROUP).test(Regions(given))


def test_a_measure_of_surfaces_still_needs_scans(tabled):
    with pytest.raises(DesignError, match="holds no scans"):
        Study(tabled, "bad", FORMULA, GROUP).test("thickness")


def test_the_command_makes_a_store_of_a_table(tmp_path):
    three_sites().assign(code=np.arange(60) // 20).to_csv(tmp_path / "t.csv", index=False)
    assert "tables' rows" in run(f"table {tmp_path}/t.morpho {tmp_path}/t.csv").out
    flags = f"--formula 'group + code' --contrast '{GROUP}' --harmonize code --correction none"
    ran = run(f"test {tmp_path}/t.morpho y {flags}")
    assert "adjusted for code" in ran.out
    assert "slope" not in ran.err  # harmonizing by it says that it holds codes
