import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection
from scipy.stats import ttest_ind

import morpho
from morpho.mesh.icosphere import icosphere
from morpho.report.blocks import Picture
from tests.cohorts import add_values, shell
from tests.report.support import ODD_GROUP, ODD_NAME, Page

pytestmark = pytest.mark.slow


@pytest.fixture
def undrawn(monkeypatch):
    """Leave the figures out, for tests of the text."""
    monkeypatch.setattr("morpho.report.results.picture", lambda _, *texts: Picture("", 0, *texts))


def copied(study, folder):
    shutil.copytree(study.cohort.path, folder / "copy.morpho")
    return morpho.Cohort.open(folder / "copy.morpho").study(study.name)


def test_the_page_opens_with_the_findings_and_holds_everything(planted_page):
    read = Page(planted_page)
    assert list(read.text) == [
        *("header", "findings", "cohort", "design", "figures", "viewer", "tables", "quality"),
        *("methods", "provenance"),
    ]
    assert "These data are simulated" in read.text["header"]
    assert (
        "thickness is smaller in patient than in control, adjusted for age" in read.text["findings"]
    )
    assert "region all <left>" in read.text["findings"]
    assert "12 scans checked; none is flagged" in read.text["quality"]
    assert read.count("img") == read.count("figure") == 10
    links = [
        value for _, own in read.tags for name, value in own.items() if name in ("src", "href")
    ]
    assert all(link.startswith(("data:", "#")) for link in links)
    assert {link[1:] for link in links if link[0] == "#"} <= {own.get("id") for _, own in read.tags}


def test_the_methods_give_the_parameters_that_were_used(planted, planted_page):
    read = Page(planted_page)
    for words in [
        *("bandwidth 0.0001", f"degree {planted[1].provenance['degree']}", "MNI305", "4 mm grid"),
        *("10 mm FWHM", "scales 0, 0.5 and 1", "199 random permutations", "“group + age”"),
    ]:
        assert words in read.text["methods"]
    assert all(key in read.text["provenance"] for key in planted[0].results()["id"])


def test_the_cohort_is_described_by_group(planted, planted_page):
    rows, table = Page(planted_page).rows["cohort"], planted[0].cohort.table
    assert rows[:2] == [["group", "control", "patient", "all"], ["subjects", "6", "6", "12"]]
    ages = table["age"][table["group"] == "patient"].to_numpy()
    assert rows[2][2].startswith(f"{ages.mean():.3g} ± {ages.std(ddof=1):.3g}")


def test_the_tables_agree_with_scipy(imported, imported_page):
    table = imported[0].cohort.table
    test = ttest_ind(*(table["score"][table["group"] == level] for level in (ODD_GROUP, "a")))
    header, row = Page(imported_page).rows["tables"][-2:]
    assert header[:2] == ["t(14)", "effect"]
    assert row[0] == f"{test.statistic:.2f}".replace("-", "−")


def test_users_text_stays_text_and_real_data_are_not_called_simulated(imported_page):
    read = Page(imported_page)
    assert ODD_NAME in read.text["header"]
    assert f"Score is smaller in {ODD_GROUP} than in a." in read.text["findings"]
    assert f"gm is greater in {ODD_GROUP} than in a." in read.text["findings"]
    assert (read.count("i"), read.count("script")) == (0, 3)
    assert "<i>" not in imported_page.read_text("utf-8").partition('id="viewer-data"')[2][: 10**5]
    assert read.count("img") == read.count("figure")
    assert not any("simulated" in text for text in read.text.values())


@pytest.mark.usefixtures("undrawn")
def test_a_stale_result_says_so_and_nothing_is_computed(planted, tmp_path):
    study = copied(planted[0], tmp_path)
    study.cohort.exclude("sub-002", reason="motion")
    before = {path: path.stat().st_mtime_ns for path in study.cohort.path.rglob("*.h5")}
    read = Page(study.report(tmp_path / "new" / "stale.html"))
    assert read.text["findings"].count("This result is stale (excluded: sub-002)") == 4
    assert "12 scans of 12 subjects" in read.text["cohort"]
    assert before == {path: path.stat().st_mtime_ns for path in study.cohort.path.rglob("*.h5")}


@pytest.mark.usefixtures("undrawn")
def test_a_rerun_replaces_the_findings_and_keeps_their_record(imported, tmp_path):
    study = copied(imported[0], tmp_path)
    study.cohort.exclude("s03", reason="<i>motion</i>")
    study.rerun()
    read = Page(study.report(tmp_path / "rerun.html"))
    assert "stale" not in read.text["findings"]
    assert ["s03", "excluded: <i>motion</i>"] in read.rows["cohort"]
    assert read.text["provenance"].count("superseded") == 3


@pytest.mark.usefixtures("undrawn")
def test_a_withdrawn_subject_is_in_no_table_or_figure(planted, tmp_path):
    study = copied(planted[0], tmp_path)
    study.cohort.withdraw("sub-002")
    read = Page(study.report(tmp_path / "withdrawn.html"))
    assert "withdrawn: sub-002" in read.text["findings"]
    assert ["subjects", "5", "6", "11"] in read.rows["cohort"]
    assert "sub-002" not in read.text["quality"]
    values = study.cohort.result(planted[1].thickness.id).plot("values")
    assert len(values.axes[0].collections[-1].get_offsets()) == 11


def test_repeated_visits_f_tests_and_correlations(tmp_path):
    rng, points = np.random.default_rng(1), icosphere(1)[0]
    scans = [(f"s{i:02}", f"v{k}") for i in range(12) for k in range(3)]
    table = pd.DataFrame(scans, columns=["subject", "visit"]).assign(
        years=np.tile([0.0, 1, 2], 12),
        group=np.repeat(["a", "b"] * 6, 3),
        site=np.repeat(["x", "y", "z"], 12),
        score=np.repeat(rng.normal(size=12), 3),
    )
    loss = (3 * table["years"] * (table["group"] == "b")).to_numpy()[:, None] * (points[:, 2] > 0.8)
    cohort = morpho.Cohort.open(tmp_path / "long.morpho", create=True)
    for name, values in [("y", -loss), ("noise", 0 * loss)]:
        values = (
            values + rng.normal(10, 0.3, loss.shape) + np.repeat(rng.normal(size=(12, 1)), 3, 0)
        )
        maps = {scan: {"left": row} for scan, row in zip(scans, values, strict=True)}
        cohort.add_maps(name, maps, {"left": points})
    cohort.add_table(table)
    mixed = morpho.Study(
        cohort, "s", "group * years + (1 | subject)", "group:years", correction="fdr"
    )
    result = mixed.test("y")
    study = morpho.Study(cohort, "s", "site", "site", permutations=9)
    study.test("rate:noise")
    study.correlate("y", "noise")
    morpho.Study(cohort, "s", "score", "score", permutations=9).test_joint("rate:y", "rate:noise")

    read = Page(study.report(tmp_path / "long.html"))
    assert read.count("img") == read.count("figure") == 8
    assert "the slope of y on years is more negative in b than in a" in read.text["findings"]
    assert read.text["findings"].count("No significant effect was found") == 3
    assert "Result 1. formula group * years" in read.text["design"]
    assert "Results 2 and 3. formula site" in read.text["design"]
    for family in (
        "linear mixed model",
        "general linear model",
        "Hotelling",
        "partial correlation",
    ):
        assert family in read.text["methods"]

    drawn = result.plot("values").axes[0].collections
    a, b = (np.array(c.get_segments()) for c in drawn if isinstance(c, LineCollection))
    assert a.shape == b.shape == (6, 3, 2)  # a line for each subject, through three visits
    np.testing.assert_allclose(
        [np.diff(a[..., 1]).mean(), np.diff(b[..., 1]).mean()], [0, -3], atol=0.3
    )


def test_imported_volumes_beside_thickness_with_nothing_significant(planted, tmp_path):
    cohort, rng = copied(planted[0], tmp_path).cohort, np.random.default_rng(0)
    affine = nib.affines.from_matvec(12 * np.eye(3), [-90, -126, -72])
    noise = {s: nib.Nifti1Image(rng.normal(5, 1, (16, 19, 15)), affine) for s in cohort.subjects}
    cohort.add_maps("gm", noise, space="MNI152")
    study = morpho.Study(cohort, "null", "age", "age", sphere=2, permutations=9, tail="less")
    study.compare_vbm_thickness("gm", affine="MNI152")
    points = icosphere(2)[0]
    atlas = morpho.Atlas({"left": (np.zeros(len(points), int), ["all"])}, {"left": points})
    read = Page(study.report(tmp_path / "null.html", atlas=atlas))
    assert read.count("img") == read.count("figure") == 6
    assert "Neither is significant" in read.text["findings"]
    assert "no corrected p can be below 0.1" in read.text["findings"]
    assert "one-sided (less)" in read.text["methods"]


def test_one_structure_with_a_flagged_scan_and_a_user_s_measure(tmp_path):
    class Height(morpho.SurfaceMeasure):
        def evaluate(self, scan):
            return scan.wfs().evaluate(scan.points)[:, 2]

    cohort = morpho.Cohort.open(tmp_path / "whole.morpho", create=True)
    for i, radius in enumerate([10, 11, 12.5, 13, 14.2, 14.2]):
        cohort.add_scan(f"s{i}", whole=shell(radius)[0], covariates={"age": 20 + i})
    study = morpho.Study(cohort, "whole", "age", "age", correction="none", sphere=2)
    with pytest.warns(morpho.MorphoWarning, match="Flagged"):
        study.test(Height())
    read = Page(study.report(tmp_path / "whole.html"))
    assert read.count("img") == read.count("figure") == 1
    assert "not corrected" in read.text["findings"]
    assert "flagged by quality control" in read.text["findings"]
    assert any(row[0] == "s5" and "s4" in row[-1] for row in read.rows["quality"])


@pytest.mark.usefixtures("undrawn")
def test_without_niivue_the_page_says_how_to_get_the_viewer(imported, tmp_path, monkeypatch):
    monkeypatch.setattr("morpho.report.html.niivue_source", lambda: None)
    read = Page(imported[0].report(tmp_path / "plain.html"))
    assert "Upgrade nilearn" in read.text["viewer"]
    assert not read.count("script")


@pytest.mark.usefixtures("undrawn")
@pytest.mark.usefixtures("undrawn")
def test_the_headline_is_right_for_both_signs_whatever_things_are_called(tmp_path):
    high, low, score = "y is greater in x", "z, adjusted for w", "a increases with. This density"
    rng, north = np.random.default_rng(1), icosphere(2)[0][:, 2]
    table = pd.DataFrame({"subject": [f"s{i}" for i in range(16)], "group": [high, low] * 8})
    table[score] = rng.normal(size=16)
    poles = (north > 0.8) * 1.0 - (north < -0.8)
    cohort = morpho.Cohort.open(tmp_path / "s.morpho", create=True)
    add_values(
        cohort,
        "y",
        table["subject"],
        rng.normal(99, 1, (16, 162)) + np.outer(9 * (table["group"] == high), poles),
    )
    add_values(
        cohort,
        "v",
        table["subject"],
        rng.normal(99, 1, (16, 162)) - np.outer(9 * table[score], north > 0.8),
    )
    cohort.add_table(table)

    def headline(formula, contrast, ask):
        study = morpho.Study(cohort, f"{formula} {contrast}", formula, contrast, permutations=99)
        ask(study)
        return Page(study.report(tmp_path / "page.html")).text["findings"]

    both, rest = f"group + `{score}`", f"in {high} than in {low}, adjusted for {score}."
    text = headline(both, f"group: '{high}' - '{low}'", lambda study: study.test("y"))
    assert f"In places, y is greater {rest} Elsewhere, y is smaller {rest}" in text
    for sign in ("", "-"):
        text = headline(both, f"{sign}`{score}`", lambda study: study.test("v"))
        assert f"In places, v decreases with {score}, adjusted for group." in text
        assert "Elsewhere" not in text
    text = headline("group", None, lambda study: study.correlate("v", score))
    assert f"In places, v falls with {score}, adjusted for group." in text


def test_refusals(imported, tmp_path):
    study = imported[0]
    with pytest.raises(morpho.InputError, match="is a folder"):
        study.report(tmp_path)
    with pytest.raises(morpho.InputError, match="Atlas"):
        study.report(tmp_path / "a.html", atlas="aparc")
    with pytest.raises(morpho.NotFoundError, match="no stored result"):
        morpho.Study(study.cohort, "unrun").report(tmp_path / "a.html")
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    with pytest.raises(morpho.InputError, match="cannot be written"):
        study.report(tmp_path / "file" / "a.html")
