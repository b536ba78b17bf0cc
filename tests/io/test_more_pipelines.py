"""CAT12, SPHARM-PDM and FreeSurfer's relatives; and what pipelines record of their runs."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from morpho.errors import InputError
from morpho.io.pipelines.discovery import discover
from morpho.io.pipelines.loading import load_scan
from morpho.io.pipelines.medial_wall import cortex_in_mni152, cortex_on_fsaverage
from morpho.io.pipelines.records import Run
from morpho.io.pipelines.registry import PIPELINES
from morpho.mesh.icosphere import icosphere
from tests.io import folders

STATISTICS = (
    "# Measure lhSurfaceHoles, lhSurfaceHoles, Number of defect holes, 6, unitless\n"
    "# Measure rhSurfaceHoles, rhSurfaceHoles, Number of defect holes, 10, unitless\n"
    "# Measure BrainSegVol-to-eTIV, BrainSegVol-to-eTIV, Ratio, 0.8, unitless\n"
    "# Measure EstimatedTotalIntraCranialVol, eTIV Estimated Volume, 1475770.5, mm^3\n"
    "# Measure SegmentedTotalIntraCranialVol, sTIV, Segmented Volume, 1456243.8, mm^3\n"
)


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def run_of(source):
    scan = discover(source).scans[0]
    return PIPELINES[scan.layout].read_run(scan)


@pytest.mark.parametrize("inward", [False, True])
def test_cat12s_surfaces_lie_half_the_thickness_from_the_central_one(tmp_path, inward):
    folders.cat12(tmp_path, ["ann"], level=3)
    points, faces = icosphere(3)
    path = tmp_path / "surf/lh.central.ann.gii"
    folders.write_gifti(path, 40 * points + [-45, 3, 9], faces[:, ::-1] if inward else faces)
    truth = folders.anatomy("left")
    half = np.linalg.norm(truth.pial - truth.white, axis=1)[:, None] / 2
    (scan,) = discover(tmp_path).scans
    data = load_scan(scan)
    assert_allclose(data.parts["left"].white - [-45, 3, 9], (40 - half) * points, atol=0.03)
    assert_allclose(data.parts["left"].pial - [-45, 3, 9], (40 + half) * points, atol=0.03)
    assert_allclose(data.parts["left"].sphere, truth.sphere, atol=1e-4)
    assert_allclose(data.affine, folders.TO_STANDARD)
    assert run_of(tmp_path) == Run("CAT 12.8.2 r2170", 1_500_500, 24)


@pytest.mark.parametrize(
    ("places", "by_kind", "expected"),
    [
        ({"": ["a.1_T1", "b"]}, True, [("a.1_T1", ""), ("b", "")]),
        ({"ann": ["T1"], "bob": ["mprage"]}, True, [("ann", ""), ("bob", "")]),
        ({"ann": ["scan"], "bob": ["scan"]}, True, [("ann", ""), ("bob", "")]),
        (
            {f"sub-1/ses-{s}/anat": [f"sub-1_ses-{s}_T1w"] for s in "ab"},
            False,
            [("sub-1", "ses-a"), ("sub-1", "ses-b")],
        ),
        ({"sub-1/ses-a": ["T1w"]}, True, [("sub-1", "ses-a")]),
    ],
)
def test_cat12s_scans_are_named_by_image_or_else_by_folder(tmp_path, places, by_kind, expected):
    for seed, (place, names) in enumerate(places.items()):
        folders.cat12(tmp_path / place, names, 0, by_kind, seed=seed)
    found = discover(tmp_path)
    assert (found.layout, found.broken) == ("cat12", [])
    for scans in (found.scans, found.volumes["mwp1"]):
        assert [(scan.subject, scan.visit) for scan in scans] == expected


def test_unfinished_folders_are_called_by_their_pipelines_name(tmp_path):
    write(tmp_path, {"cat/report/cat_a.xml": "<S/>", "cat/mri/p0a.nii": "x"})
    write(tmp_path, {"pdm/Step2_GenParaMesh/a_pp_para.vtk": "x"})
    write(tmp_path, {"fast/a/scripts/deep-seg.log": "", "fast/a/mri/orig.mgz": ""})
    with pytest.raises(InputError, match="is a CAT12 folder without surfaces"):
        discover(tmp_path / "cat")
    with pytest.raises(InputError, match=r"is a SPHARM-PDM folder without.*ParaToSPHARMMesh"):
        discover(tmp_path / "pdm")
    assert "FastSurfer folder without surfaces" in discover(tmp_path / "fast").broken[0][1]
    with pytest.raises(InputError, match="Its layout is cat12"):
        discover(tmp_path / "cat", "freesurfer")
    folders.cat12(tmp_path / "part", level=0)
    (tmp_path / "part/surf/rh.thickness.bob").unlink()
    assert discover(tmp_path / "part").broken[0][1].startswith("rh.thickness.bob is missing")


def test_spharm_pdm_takes_the_third_steps_meshes_and_joins_a_persons_sides(tmp_path):
    truth = folders.spharm(tmp_path, ["s1_L_hippo", "s1_R_hippo", "s2_L_hippo", "s3_L_hippo"], 1)
    step = tmp_path / "Step3_ParaToSPHARMMesh"
    (step / "s2_L_hippo_pp_surf_para.vtk").unlink()
    for flip in "XY":
        shutil.copy(
            step / "s3_L_hippo_pp_surf_SPHARM.vtk",
            step / f"s3_L_hippo_pp_surf_flip{flip}_SPHARM.vtk",
        )
    found = discover(tmp_path)
    assert [(scan.subject, scan.aliases, scan.parts) for scan in found.scans] == [
        ("s1_hippo", ("s1",), ["left", "right"]),
        ("s2_hippo", ("s2",), ["left"]),
    ]
    assert "several meshes" in dict(found.broken)["s3_hippo"]
    part = load_scan(found.scans[1]).parts["left"]
    assert part.lone
    assert_allclose(part.white, truth["s2_L_hippo"].white, atol=1e-5)
    assert_allclose(part.sphere, icosphere(1)[0], atol=1e-5)


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, Run()),
        (
            {
                "scripts/build-stamp.txt": "freesurfer-linux-ubuntu22_x86_64-8.0.0-20250204",
                "stats/aseg.stats": STATISTICS,
            },
            Run("FreeSurfer 8.0.0", 1475770.5, -14),
        ),
        (
            {"scripts/build-stamp.txt": "freesurfer-Linux-centos6_x86_64-stable-pub-v6.0.1-f53a"},
            Run("FreeSurfer 6.0.1"),
        ),
        (
            {
                "scripts/deep-seg.log": "Version: 2.3.3+0e1b2c\n",
                "scripts/build-stamp.txt": "freesurfer-linux-centos7_x86_64-7.4.1-20230613-7eb8460",
            },
            Run("FastSurfer 2.3.3"),
        ),
        (
            {
                "scripts/recon-all-clinical.log": "Linux 5.15.0\nfreesurfer-linux-7.4.1-2023",
                "stats/synthseg.vol.csv": "subject,total intracranial,csf\nnative,1400000.5,3\n",
            },
            Run("recon-all-clinical 7.4.1", 1400000.5),
        ),
        (
            {"stats/aseg.stats": STATISTICS.replace("1475770.5", "nan").replace(" 6,", " x,")},
            Run(euler=-18),
        ),
    ],
)
def test_freesurfer_and_its_relatives_record_their_runs(tmp_path, files, expected):
    folders.freesurfer(tmp_path, ["ann"], level=0)
    write(tmp_path / "ann", files)
    assert run_of(tmp_path) == expected


def test_the_euler_number_is_counted_where_no_statistics_give_it(tmp_path):
    folders.freesurfer(tmp_path, ["ann"], level=0)
    ring = np.arange(16).reshape(4, 4)  # a torus
    corners = [np.roll(ring, shift, (0, 1)).ravel() for shift in ((0, 0), (1, 0), (1, 1), (0, 1))]
    faces = np.r_[np.column_stack(corners[:3]), np.column_stack([corners[0], *corners[2:]])]
    path, volume = tmp_path / "ann/surf/lh.orig.nofix", folders.oblique_volume()
    folders.write_freesurfer_surface(path, np.zeros((16, 3)), faces, volume)
    assert run_of(tmp_path).euler == 0


@pytest.mark.slow
def test_a_real_runs_records(real_data):
    assert run_of(real_data / "aomic/freesurfer") == Run(None, 1560838.764254, (-10 - 18) / 2)


def test_fmriprep_borrows_from_the_freesurfer_folder_in_it(tmp_path):
    truth = folders.bids(tmp_path, ["sub-01"], level=1)
    folders.freesurfer(tmp_path / "sourcedata/freesurfer", ["sub-01"], level=1)
    for path in (tmp_path / "sub-01/anat").iterdir():
        if "sphere" in path.name:
            path.unlink()
        else:
            path.rename(str(path).replace("_pial", "_desc-preproc_pial"))
    description = {"GeneratedBy": [{"Name": "fMRIPrep", "Version": "22.1.1"}]}
    write(tmp_path, {"dataset_description.json": json.dumps(description)})
    write(tmp_path, {"sourcedata/freesurfer/sub-01/stats/aseg.stats": STATISTICS})
    sphere = load_scan(discover(tmp_path).scans[0]).parts["right"].sphere
    assert_allclose(sphere, truth["sub-01", ""]["right"].sphere, atol=1e-4)
    assert run_of(tmp_path) == Run("fMRIPrep 22.1.1", 1475770.5, -14)


def test_morphos_own_reconstruction_is_read_like_any_other(tmp_path):
    folders.bids(tmp_path, ["sub-01"], ["ses-1"], level=0)
    record = {
        "Pipeline": "morpho",
        "Version": "0.1.0",
        "Settings": {"Grid": 0.75, "Method": 1},
        "IntracranialVolume": 1.5e6,
        "Quality": {"raw_euler_left": 2, "raw_euler_right": -4, "euler_right": 2},
        "Flags": ["the cortex is thin"],
    }
    anat = tmp_path / "sub-01/ses-1/anat"
    write(anat, {"sub-01_ses-1_reconstruction.json": json.dumps(record)})
    np.savetxt(anat / "sub-01_ses-1_from-T1w_to-MNI152_mode-points_xfm.txt", folders.TO_STANDARD)
    version = "morpho 0.1.0 (method 1, 0.75 mm grid)"
    assert run_of(tmp_path) == Run(version, 1.5e6, -1, ("the cortex is thin",))
    (scan,) = discover(tmp_path).scans
    assert scan.common_space == "MNI152"
    assert_allclose(load_scan(scan).affine, folders.TO_STANDARD)


def test_a_wall_that_the_surfaces_mark_is_left_as_it_is():
    white, pial, faces, sphere, cortex = folders.anatomy("left")
    assert_array_equal(cortex_in_mni152(white, pial, faces, "left"), cortex)
    assert_array_equal(cortex_on_fsaverage(white, pial, faces, sphere, "left"), cortex)


@pytest.mark.slow
def test_a_real_wall_is_found_where_the_surfaces_do_not_touch(real_data):
    from morpho.io.affines import MNI305_TO_MNI152

    data = load_scan(discover(real_data / "aomic/freesurfer").scans[0])
    to_mni = MNI305_TO_MNI152 @ data.affine
    for part, each in data.parts.items():
        white, pial = (v @ to_mni[:3, :3].T + to_mni[:3, 3] for v in (each.white, each.pial))
        pial[~each.cortex] += [1.3, 0, 0]
        by_place = cortex_in_mni152(white, pial, each.faces, part)
        for cortex in (by_place, cortex_on_fsaverage(white, pial, each.faces, each.sphere, part)):
            assert cortex[~each.cortex].mean() < 0.04
            assert cortex[each.cortex].mean() > 0.97


def test_cat12s_own_white_and_pial_are_preferred_and_count_as_another_version(tmp_path):
    truth = folders.cat12(tmp_path, ["ann"], level=1)["ann", ""]["right"]
    for kind in ("white", "pial"):
        folders.write_gifti(tmp_path / f"surf/rh.{kind}.ann.gii", getattr(truth, kind), truth.faces)
    assert_allclose(
        load_scan(discover(tmp_path).scans[0]).parts["right"].pial, truth.pial, atol=1e-4
    )
    assert run_of(tmp_path).version == "CAT 12.8.2 r2170 with white and pial surfaces"


def test_stray_files_of_cat12_hide_no_other_pipelines_subjects(tmp_path):
    folders.freesurfer(tmp_path, level=0)
    write(tmp_path, {"mwp1test.nii": "x"})
    with pytest.raises(InputError, match=r"several layouts \(freesurfer, cat12\).*layout="):
        discover(tmp_path)
    assert len(discover(tmp_path, "freesurfer").scans) == 2
