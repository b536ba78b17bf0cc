"""Exports, read back by nibabel, nilearn and Connectome Workbench."""

import json
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn import datasets, image, surface
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import morpho
from morpho.mesh.icosphere import icosphere
from tests.cohorts import CONTRAST, QUICK, simulated

pytestmark = pytest.mark.slow

DF = 12 - 3
needs_workbench = pytest.mark.skipif(not shutil.which("wb_command"), reason="needs wb_command")


@pytest.fixture(scope="module")
def brains(tmp_path_factory):
    cohort, simulation = simulated(tmp_path_factory.mktemp("s") / "s.morpho", thinning=1.5)
    return morpho.Study(cohort, "demo", "group + age", CONTRAST, **QUICK), simulation


@pytest.fixture(scope="module")
def comparison(brains):
    return brains[0].compare_vbm_thickness(morpho.Density(scales=[0, 0.5], voxel_size=4))


@pytest.fixture(scope="module")
def folder(comparison, tmp_path_factory):
    folder = tmp_path_factory.mktemp("maps")
    assert sorted(comparison.export(folder)) == sorted(folder.iterdir())
    return folder


def one(folder, pattern):
    (path,) = folder.glob(pattern)
    return path


def values(folder, name, side="L"):
    return nib.load(one(folder, f"*_hemi-{side}_{name}.func.gii")).agg_data().astype(float)


def points(folder, name, side="L"):
    return nib.load(one(folder, f"*_hemi-{side}_{name}.surf.gii")).agg_data("pointset")


def workbench(*arguments):
    command = ["wb_command", *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


@pytest.mark.parametrize(("part", "side"), [("left", "L"), ("right", "R")])
def test_gifti_maps_hold_the_test_and_its_metadata(comparison, folder, part, side):
    gifti = nib.load(one(folder, f"*_hemi-{side}_tstat.func.gii"))
    (array,) = gifti.darrays
    assert gifti.meta["AnatomicalStructurePrimary"] == f"Cortex{part.title()}"
    assert (array.intent, array.meta["Intent"]) == (0, "NIFTI_INTENT_TTEST")  # 0 for FreeSurfer
    assert (float(array.meta["intent_p1"]), array.data.dtype) == (DF, np.float32)
    assert comparison.thickness.to_nibabel("stat")[part].darrays[0].intent == 3
    t = array.data
    assert_allclose(t, comparison.thickness.stat[part], rtol=1e-6)
    assert_allclose(values(folder, "effect", side) / values(folder, "se", side), t, rtol=1e-5)
    assert_allclose(
        values(folder, "p-uncorrected-two-sided", side), 2 * stats.t.sf(abs(t), DF), rtol=1e-4
    )
    p = values(folder, "p-corrected-two-sided", side)
    assert_allclose(p, comparison.thickness.p_corrected[part], rtol=1e-6)
    log_p = values(folder, "signed-neglog10p-corrected-two-sided", side)
    assert_allclose(log_p, -np.sign(t) * np.log10(p), atol=1e-6)
    assert_array_equal(values(folder, "tstat-significant", side), np.where(p <= 0.05, t, 0))
    assert_array_equal(values(folder, "clusters", side) > 0, p <= 0.05)
    assert_array_equal(values(folder, "mask", side), np.isfinite(t))
    assert 0 < np.isnan(p).mean() < 0.15  # the medial wall, which must not read as p = 0


def test_the_peak_lies_on_the_surfaces_where_it_was_planted(brains, folder):
    peak = pd.read_csv(one(folder, "demo_thickness_*_peaks.csv")).iloc[0]
    vertex = np.nanargmin(values(folder, "tstat"))
    assert (peak["part"], peak["point"]) == ("left", vertex)
    middle = (points(folder, "white") + points(folder, "pial")) / 2
    assert_allclose(points(folder, "middle"), middle, atol=1e-4)
    assert_allclose(middle[vertex], peak[["x", "y", "z"]].astype(float), atol=1e-4)
    assert brains[1].planted("left", points(folder, "sphere")[[vertex]]) > 0.5
    assert points(folder, "white", "R")[:, 0].mean() > 20
    pial = nib.load(one(folder, "*_hemi-L_pial.surf.gii")).darrays[0]
    assert pial.meta["AnatomicalStructureSecondary"] == "Pial"
    assert pial.coordsys.dataspace == 2  # aligned to a template: MNI305 is not MNI152


def test_nifti_holds_the_volume_in_its_place(comparison, folder):
    nifti = image.load_img(one(folder, "demo_density_*_tstat.nii.gz"))
    assert nifti.header.get_intent()[:2] == ("t test", (DF,))
    assert nifti.header["sform_code"] == nifti.header["qform_code"] == 2
    t = nifti.get_fdata()
    assert_allclose(t, comparison.vbm.stat["volume"], rtol=1e-6)
    peak = pd.read_csv(one(folder, "demo_density_*_peaks.csv")).iloc[0]
    voxel = np.unravel_index(np.nanargmax(abs(t)), t.shape)
    assert_allclose(image.coord_transform(*voxel, nifti.affine), list(peak[["x", "y", "z"]]))
    assert list(pd.read_csv(one(folder, "*_scales.csv"))["scale"]) == [0, 0.5]


def test_sidecars_describe_every_file(comparison, folder):
    top = json.loads(one(folder, "demo_density-vs-thickness_*.json").read_text())
    thickness, vbm = (json.loads((folder / name).read_text()) for name in top["sidecars"])
    named = {each["file"] for sidecar in (top, thickness, vbm) for each in sidecar["files"]}
    assert named == {path.name for path in folder.iterdir() if path.suffix != ".json"}
    assert (thickness["id"], thickness["df"]) == (comparison.thickness.id, DF)
    assert (thickness["tail"], thickness["space"]) == ("two-sided", "MNI305")
    assert "greater in patient than in control" in thickness["direction"]
    assert vbm["provenance"]["definition"]["permutations"] == 199


@needs_workbench
def test_workbench_reads_maps_surfaces_and_volumes(comparison, folder, tmp_path):
    metric = one(folder, "*_hemi-L_tstat-significant.func.gii")
    middle = one(folder, "*_hemi-L_middle.surf.gii")
    assert "CortexLeft" in workbench("-file-information", metric)
    facts = " ".join(workbench("-file-information", middle).split())
    for fact in ("CortexLeft", "Normal Vectors Correct: true", "(Secondary): Midthickness"):
        assert fact in facts
    least = float(workbench("-metric-stats", metric, "-reduce", "MIN"))
    assert least == pytest.approx(np.nanmin(comparison.thickness.stat["left"]), rel=1e-5)

    # Workbench's own sampling ties the volume's affine to the surface's coordinates.
    volume, sampled = one(folder, "*_tstat.nii.gz"), tmp_path / "sampled.func.gii"
    workbench("-volume-to-surface-mapping", volume, middle, sampled, "-trilinear")
    theirs, ours = nib.load(sampled).agg_data(), values(folder, "vbm-tstat-on-middle")
    both = np.isfinite(theirs + ours)
    assert both.sum() > 50
    assert_allclose(ours[both], theirs[both], atol=1e-3)


def test_mgh_on_fsaverage5_finds_the_planted_patch(brains, comparison, tmp_path):
    comparison.thickness.export(tmp_path, format="mgh", sphere="fsaverage5")
    files = datasets.fetch_surf_fsaverage("fsaverage5")
    sphere, faces = nib.freesurfer.read_geometry(one(tmp_path, "lh.*.sphere"))
    theirs = surface.load_surf_mesh(files["sphere_left"])
    assert_allclose(sphere, theirs.coordinates, atol=0.02)
    assert_array_equal(faces, theirs.faces)
    white = nib.freesurfer.read_geometry(one(tmp_path, "lh.*.white"))[0]
    apart = white - surface.load_surf_mesh(files["white_left"]).coordinates
    assert np.median(np.linalg.norm(apart, axis=1)) < 5
    mgh = one(tmp_path, "lh.*_sphere-fsaverage5_p-corrected-two-sided.mgz")
    assert nib.load(mgh).shape == (10242, 1, 1)
    found = surface.load_surf_data(mgh) <= 0.05
    assert brains[1].planted("left", sphere[found]).mean() > 0.5
    peak = pd.read_csv(one(tmp_path, "*_peaks.csv")).iloc[0]
    assert found[peak["nearest_point"]]


def test_nilearn_takes_both_kinds_of_result(comparison, folder):
    effect = comparison.thickness.to_nilearn("effect", surface="pial")
    assert isinstance(effect, surface.SurfaceImage)
    assert_array_equal(effect.data.parts["right"], values(folder, "effect", "R"))
    assert_allclose(effect.mesh.parts["right"].coordinates, points(folder, "pial", "R"))
    assert comparison.thickness.to_nilearn(sphere="fsaverage5").shape == (2 * 10242,)
    volume = comparison.vbm.to_nilearn("p")
    assert volume.header.get_intent()[0] == "p value"
    assert_allclose(image.get_data(volume), comparison.vbm.p["volume"], rtol=1e-6)
    gifti = comparison.thickness.to_nibabel("mean")["left"]
    assert_array_equal(gifti.agg_data(), values(folder, "mean"))
    with pytest.raises(morpho.InputError, match="Did you mean 'p_corrected'"):
        comparison.vbm.to_nibabel("p-corrected")


def test_no_export_replaces_another(brains, comparison, folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    cohort, vbm = brains[0].cohort, comparison.vbm
    other = morpho.Study(cohort, "demo", "group + age", CONTRAST, **QUICK, bandwidth=1e-2)
    other.test("thickness").export(tmp_path)
    vbm.at_scale(0.5 - vbm.scale).export(tmp_path)
    comparison.thickness.export(tmp_path, sphere=4)
    comparison.thickness.export(tmp_path, format="mgh")
    assert all(
        path.read_bytes() == (tmp_path / path.name).read_bytes() for path in folder.iterdir()
    )
    assert len(list(tmp_path.glob("*.json"))) == 3 + 4


def test_a_correlation_gives_r_with_its_intent(brains, tmp_path):
    correlation = brains[0].correlate_density_thickness("distance")
    correlation.export(tmp_path)
    assert_allclose(pd.read_csv(one(tmp_path, "*_within.csv"))["r"], correlation.within["r"])
    (r,) = nib.load(one(tmp_path, "*middle*_hemi-L_effect.func.gii")).darrays
    assert (r.meta["Intent"], float(r.meta["intent_p1"])) == ("NIFTI_INTENT_CORREL", DF - 1)
    assert_allclose(r.data, correlation.across["distance", "middle"].effect["left"], rtol=1e-6)


def test_a_series_is_saved_as_a_mesh_at_any_bandwidth(tmp_path):
    unit, faces = icosphere(3)
    ball = morpho.Surface(50 * unit + [-30, 0, 0], faces, unit)
    series = morpho.WFSRepresentation.fit(ball, degree=4).smooth(bandwidth=0.1)
    series.to_surface(ball).save(tmp_path / "ball.surf.gii", part="left")
    array = nib.load(tmp_path / "ball.surf.gii").darrays[0]
    assert array.meta["AnatomicalStructurePrimary"] == "CortexLeft"
    assert_allclose(array.data, 50 * np.exp(-2 * 0.1) * unit + [-30, 0, 0], atol=1e-4)
