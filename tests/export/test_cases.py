"""Exports of other designs, to other spheres and with awkward names, on maps of noise."""

import json
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import morpho
from morpho.mesh.icosphere import icosphere
from tests.cohorts import shell
from tests.mesh.shapes import random_sphere

POINTS = icosphere(3)[0]
LONE = 300  # a vertex with an effect of its own, which coarser icospheres lack


def noise_cohort(path, part="left", visits=("",)):
    """An effect of group over the north cap and at one lone vertex. The south cap is masked."""
    rng = np.random.default_rng(0)
    scans = [(f"s{i:02}", visit, "ab"[i % 2], "xyz"[i % 3]) for i in range(18) for visit in visits]
    table = pd.DataFrame(scans, columns=["subject", "visit", "group", "site"])
    table["score"] = rng.normal(size=len(table))
    data = rng.normal(10, 1, (len(table), len(POINTS)))
    data += 6 * np.outer(table["group"] == "b", (POINTS[:, 2] > 0.8) | (np.arange(642) == LONE))
    cohort = morpho.Cohort.open(path, create=True)
    maps = {scan[:2]: {part: row} for scan, row in zip(scans, data, strict=True)}
    cohort.add_maps("y", maps, sphere={part: POINTS}, mask={part: POINTS[:, 2] >= -0.8})
    cohort.add_table(table if len(visits) > 1 else table.drop(columns="visit"))
    return cohort


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    return noise_cohort(tmp_path_factory.mktemp("noise") / "noise.morpho")


def run(cohort, contrast="group: b - a", name="s", formula="group + site", **settings):
    return morpho.Study(cohort, name, formula, contrast, **{"permutations": 99, **settings})


def array(paths, ending):
    (path,) = (path for path in paths if path.name.endswith(f"_{ending}.func.gii"))
    return nib.load(path).darrays[0]


@pytest.mark.slow
def test_each_new_vertex_holds_one_tested_point_whole(cohort, tmp_path):
    result, (fine, _) = run(cohort).test("y"), random_sphere(20_000)
    paths = result.export(tmp_path, sphere=fine)
    nearest = (fine @ POINTS.T).argmax(axis=1)
    assert_allclose(array(paths, "tstat").data, result.stat["left"][nearest], rtol=1e-6)
    p = array(paths, "p-corrected-two-sided").data
    assert_allclose(p, result.p_corrected["left"][nearest], rtol=1e-6)
    assert_array_equal(array(paths, "mask").data, POINTS[nearest, 2] >= -0.8)
    assert_array_equal(array(paths, "clusters").data > 0, p <= 0.05)
    assert np.mean(p <= 0.05) == pytest.approx(result.significant()["left"].mean(), rel=0.1)


@pytest.mark.slow
def test_a_cluster_that_a_coarse_sphere_misses_is_named(cohort, tmp_path):
    result = run(cohort).test("y")
    number = result.cluster_map()["left"][LONE]
    with pytest.warns(morpho.MorphoWarning, match=f"numbered {number} fall between"):
        result.export(tmp_path, sphere=2)


def test_a_p_at_the_level_is_still_significant_in_float32(cohort):
    result = run(cohort, permutations=19).test("y")
    p = result.to_nibabel("p_corrected")["left"].agg_data().astype(np.float64)
    assert np.nanmin(result.p_corrected["left"]) == 0.05
    assert_array_equal(p <= 0.05, result.significant()["left"])


@pytest.mark.slow
def test_f_and_z_have_their_intents(cohort, tmp_path):
    f = array(run(cohort, "site").test("y").export(tmp_path), "Fstat")
    assert (f.meta["intent_p1"], f.meta["intent_p2"]) == ("2.0", "14.0")
    assert f.meta["Intent"] == "NIFTI_INTENT_FTEST"
    difference = run(cohort, None, formula="1").correlate("y", "score", between="group: b - a")
    paths = difference.export(tmp_path)
    assert array(paths, "zstat").meta["Intent"] == "NIFTI_INTENT_ZSCORE"
    assert json.loads(paths[-1].read_text())["df"] is None


def test_uncorrected_p_is_never_called_corrected(cohort, tmp_path):
    paths = run(cohort, correction="none", tail="greater").test("y").export(tmp_path)
    assert array(paths, "p-uncorrected-greater").meta["Intent"] == "NIFTI_INTENT_PVAL"
    assert not [path for path in paths if "-corrected" in path.name]


@pytest.mark.slow
def test_a_mixed_model_on_a_whole_surface(tmp_path):
    cohort = noise_cohort(tmp_path / "s.morpho", "whole", ("v1", "v2"))
    result = run(cohort, formula="group + (1 | subject)", correction="fdr").test("y")
    paths = result.export(tmp_path / "maps")
    assert array(paths, "tstat").meta["intent_p1"] == "0.0"
    assert_allclose(array(paths, "df").data, result.df["whole"], rtol=1e-6)
    assert_array_equal(array(paths, "converged").data, result.converged["whole"])
    with pytest.raises(morpho.InputError, match="to_nibabel"):
        result.to_nilearn()


def test_one_number_per_scan_gives_a_table(cohort, tmp_path):
    result = run(cohort).test("score")
    table, _ = result.export(tmp_path, sphere="fsaverage5")
    assert_allclose(pd.read_csv(table)["stat"], result.stat["scan"])
    with pytest.raises(morpho.InputError, match="no map"):
        result.to_nibabel()


def test_names_stay_text(cohort, tmp_path):
    atlas = morpho.Atlas({"left": (np.zeros(642, int), ["=1+1"])}, POINTS)
    name = "../pilot <2>: ü/" + "x" * 100
    paths = run(cohort, name=name).test("y").export(tmp_path / "maps", atlas=atlas)
    assert {path for path in tmp_path.rglob("*") if path.is_file()} == set(paths)
    assert {path.parent for path in paths} == {tmp_path / "maps"}
    assert json.loads(paths[-1].read_text())["study"] == name
    for table in (path for path in paths if path.suffix == ".csv"):
        assert set(pd.read_csv(table)["region"]) == {"'=1+1"}


def test_a_wrong_request_writes_nothing(cohort, tmp_path):
    result = run(cohort).test("y")
    for settings, message in [
        ({"format": "vtk"}, "gifti, mgh"),
        ({"sphere": {"right": POINTS}}, "no 'left' part"),
        ({"sphere": str(tmp_path / "fsaverage")}, "fsaverage"),
        ({"atlas": "aparc"}, "morpho.Atlas"),
    ]:
        with pytest.raises(morpho.InputError, match=message):
            result.export(tmp_path / "maps", **settings)
    assert not any(tmp_path.iterdir())
    (tmp_path / "file").write_text("kept")
    with pytest.raises(morpho.InputError, match="Name a folder"):
        result.export(tmp_path / "file")


@pytest.fixture(scope="module")
def mirrored(tmp_path_factory):
    """A result on another template, whose sphere is the mirror image of its anatomy."""
    cohort = morpho.Cohort.open(tmp_path_factory.mktemp("lr") / "s.morpho", create=True)
    for i, gap in enumerate([2.0, 2.3, 2.4, 2.9]):
        pair = [morpho.Surface(s.vertices, s.faces, s.sphere * [-1, 1, 1]) for s in shell(50, gap)]
        cohort.add_scan(f"s{i}", right=tuple(pair), covariates={"age": i}, template="fsLR")
    return morpho.Study(cohort, "s", "age", "age", sphere=2, correction="fdr").test("thickness")


@pytest.mark.slow
def test_fsaverage5_is_refused_for_another_template(mirrored, tmp_path):
    with pytest.raises(morpho.InputError, match="registered to fsLR"):
        mirrored.export(tmp_path, sphere="fsaverage5")


@pytest.mark.slow
def test_triangles_face_outward_on_a_mirrored_sphere(mirrored, tmp_path):
    mirrored.export(tmp_path)
    vertices, faces = nib.load(next(tmp_path.glob("*_pial.surf.gii"))).agg_data()
    assert (np.linalg.det(vertices[faces] - vertices.mean(axis=0)) > 0).all()


@pytest.mark.slow
def test_cifti_holds_both_hemispheres_and_workbench_reads_it(planted, tmp_path):
    result = planted[1].thickness
    paths = result.export(tmp_path, format="cifti")
    (path,) = [each for each in paths if each.name.endswith("_tstat.dscalar.nii")]
    image = nib.load(path)
    assert image.nifti_header["intent_code"] == 3006
    assert_allclose(image.get_fdata()[0], np.concatenate([*result.stat.values()]), rtol=1e-6)
    if not shutil.which("wb_command"):
        pytest.skip("Connectome Workbench is not installed")
    for part, values in result.stat.items():
        out = tmp_path / f"{part}.func.gii"
        separate = ["-cifti-separate", path, "COLUMN", "-metric", f"CORTEX_{part.upper()}", out]
        subprocess.run(["wb_command", *separate], check=True)
        assert_allclose(nib.load(out).agg_data(), values, rtol=1e-6)


@pytest.mark.slow
def test_cifti_has_no_place_for_a_whole_surface(tmp_path):
    result = run(noise_cohort(tmp_path / "s.morpho", "whole")).test("y")
    with pytest.raises(morpho.InputError, match="format='gifti'"):
        result.export(tmp_path / "out", format="cifti")
    assert not (tmp_path / "out").exists()
