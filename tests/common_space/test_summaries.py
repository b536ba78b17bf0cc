import numpy as np
import pandas as pd
import pytest
from scipy.spatial import ConvexHull

import morpho
from morpho.mesh.icosphere import icosphere
from tests.cohorts import QUICK, shell

pytestmark = pytest.mark.slow

NAMES = ["total_area", "gray_matter_volume", "gyrification_index", "fractal_dimension"]
RADII = np.array([40.0, 44, 47, 53, 55, 60])
GROUPS = ["a", "b", "a", "b", "b", "a"]


def add(cohort, name, radius, **options):
    sides = {"left": shell(radius, 2, (-70, 0, 0)), "right": shell(radius, 2, (70, 0, 0))}
    cohort.add_scan(name, **sides, **options)


@pytest.fixture
def cohort(tmp_path):
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    for i, (radius, group) in enumerate(zip(RADII, GROUPS, strict=True)):
        add(cohort, f"s{i}", radius, covariates={"group": group})
    return cohort


def test_spheres_give_their_closed_forms(cohort):
    found = cohort.select("group == 'a'").add_summaries()
    radii = RADII[[0, 2, 5]]
    assert list(found) == ["subject", "visit", *NAMES]
    np.testing.assert_allclose(found["total_area"], 8 * np.pi * (radii + 2) ** 2, rtol=1e-6)
    volume = 8 / 3 * np.pi * ((radii + 2) ** 3 - radii**3)
    np.testing.assert_allclose(found["gray_matter_volume"], volume, rtol=1e-5)
    np.testing.assert_allclose(found["gyrification_index"], 1, atol=2e-4)
    np.testing.assert_allclose(found["fractal_dimension"], 2, atol=0.05)
    table = morpho.Cohort.open(cohort.path).table
    pd.testing.assert_frame_equal(table.dropna()[list(found)].reset_index(drop=True), found)


def test_the_medial_wall_has_no_area(tmp_path):
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    cortex = {"left": icosphere(5)[0] @ [0.6, 0, 0.8] < 0.5}  # three quarters of a sphere
    cohort.add_scan("s", left=shell(48, 2, level=5), cortex=cortex, max_degree=4)
    area = cohort.add_summaries(["total_area"])["total_area"][0]
    assert area == pytest.approx(0.75 * 4 * np.pi * 50**2, rel=2e-3)


def test_they_serve_as_outcomes_and_covariates(cohort):
    cohort.add_summaries("total_area")
    areas = pd.Series(8 * np.pi * (RADII + 2) ** 2).groupby(GROUPS).mean()
    study = morpho.Study(cohort, "s", "group", "group: b - a", **QUICK)
    assert study.test("total_area").effect["scan"] == pytest.approx(areas.b - areas.a, rel=1e-4)
    study = morpho.Study(cohort, "t", "total_area", "total_area", bandwidth=0, **QUICK)
    slope = np.polyfit(8 * np.pi * (RADII + 2) ** 2, 1 / (RADII + 2), 1)[0]
    np.testing.assert_allclose(study.test("mean-curvature").effect["left"], slope, rtol=1e-4)


def test_a_replaced_scan_loses_its_numbers(cohort, tmp_path):
    cohort.add_summaries(["total_area"])
    result = morpho.Study(cohort, "s", "group", "group: b - a", **QUICK).test("total_area")
    cohort.table.to_csv(tmp_path / "copy.csv", index=False)
    with pytest.warns(morpho.MorphoWarning, match="own total_area stands"):
        cohort.add_table(tmp_path / "copy.csv")
    with pytest.raises(morpho.InputError, match="measured on the scan"):
        cohort.correct("s1", {"total_area": 1})
    add(cohort, "s1", 28, replace=True)
    assert cohort.table["total_area"].isna().tolist() == [False, True, False, False, False, False]
    assert cohort.results(stale=True)["id"].tolist() == [result.id]
    with pytest.warns(morpho.MorphoWarning, match=r"s1 \(missing total_area\)"):
        cohort.study("s").test("total_area")
    before = len(cohort.history())
    cohort.add_summaries(["total_area"])
    assert cohort.table["total_area"][1] == pytest.approx(8 * np.pi * 30**2, rel=1e-6)
    assert len(cohort.history()) == before + 1


def test_a_column_never_mixes_bandwidths(cohort):
    cohort.add_summaries(["total_area"])
    with pytest.warns(morpho.MorphoWarning, match="s1, s3, s4: measured earlier"):
        cohort.select("group == 'a'").add_summaries(["total_area"], bandwidth=0.01)
    smoothed = 8 * np.pi * ((RADII + 2) * np.exp(-2 * 0.01)) ** 2
    expected = np.where(np.array(GROUPS) == "a", smoothed, np.nan)
    np.testing.assert_allclose(cohort.table["total_area"], expected, rtol=1e-6)


def test_half_a_brain_has_no_total(cohort):
    cohort.add_scan("t", left=shell())
    with pytest.warns(morpho.MorphoWarning, match="^t: not measured"):
        assert cohort.add_summaries(["total_area"])["total_area"].isna().tolist()[-2:] == [0, 1]


def test_refusals(tmp_path):
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    with pytest.raises(morpho.InputError, match="no scans"):
        cohort.add_summaries()
    cohort.add_scan("s", whole=shell()[0])
    for names, words in [(["area"], "total_area"), ([], "empty"), (NAMES, "one surface")]:
        with pytest.raises(morpho.InputError, match=words):
            cohort.add_summaries(names)
    with pytest.raises(morpho.InputError, match="bandwidth"):
        cohort.add_summaries(bandwidth=-1)
    cohort.add_table(pd.DataFrame({"subject": ["s"], "total_area": [1.5]}))
    with pytest.raises(morpho.InputError, match="covariate of its own"):
        cohort.add_summaries()
    assert list(cohort.table) == ["subject", "visit", "total_area"]


def test_the_real_subject_agrees_with_its_meshes_and_freesurfer(tmp_path, real_data):
    surf = real_data / "aomic/freesurfer/sub-0001/surf"
    white, pial = (morpho.Surface.load(surf / f"lh.{name}") for name in ("white", "pial"))
    sphere = morpho.Surface.load(surf / "lh.pial", sphere=surf / "lh.sphere.reg").sphere
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    cohort.add_scan("s", left=(white, morpho.Surface(pial.vertices, pial.faces, sphere)))
    found = cohort.add_summaries().iloc[0]
    assert found["gray_matter_volume"] == pytest.approx(267_923, rel=0.002)
    assert found["gray_matter_volume"] == pytest.approx(265_632, rel=0.015)  # FreeSurfer's
    assert 0.92 * 112_718 < found["total_area"] < 112_718  # the closed surface's
    hull = ConvexHull(pial.vertices).area
    assert found["gyrification_index"] == pytest.approx(pial.area / hull, rel=0.03)
