"""Whole folders of each pipeline, through the cohort."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import morpho
from morpho.io.pipelines.discovery import discover
from morpho.io.pipelines.loading import load_scan
from morpho.mesh.icosphere import icosphere
from morpho.mesh.resample import interpolation_matrix
from tests.cohort_data.support import cells, silence, state_of, table
from tests.io import folders
from tests.io.test_map_formats import write_itk

pytestmark = pytest.mark.filterwarnings("ignore::morpho.errors.MorphoWarning")


def stamped(root, version, *subjects, icv=1.5e6):
    folders.freesurfer(root, subjects, level=1, parts=["left"])
    for subject in subjects:
        for folder in ("scripts", "stats"):
            (root / subject / folder).mkdir(exist_ok=True)
        (root / subject / "scripts/build-stamp.txt").write_text(f"freesurfer-linux-{version}-2023")
        line = f"# Measure EstimatedTotalIntraCranialVol, eTIV, Volume, {icv}, mm^3\n"
        (root / subject / "stats/aseg.stats").write_text(line)
    return root


def test_a_pipelines_values_stand_beside_a_tables_own(cohort, tmp_path):
    with silence():
        cohort.add(
            stamped(tmp_path / "in", "7.4.1", "a", "b"), table("id ICV", ("a", 1.4), ("b", 1))
        )
    expected = [(1.4, 1.5e6, "FreeSurfer 7.4.1"), (1, 1.5e6, "FreeSurfer 7.4.1")]
    assert cells(cohort, "ICV", "pipeline_icv", "pipeline_version") == expected
    assert "pipeline_euler" not in cohort.table
    before = state_of(cohort.path)
    cohort.add(tmp_path / "in")
    assert state_of(cohort.path) == before


@pytest.mark.slow
def test_mixed_versions_are_told_when_they_come_about(cohort, tmp_path):
    cohort.add(stamped(tmp_path / "old", "6.0.0", "a", "b"))
    (note,) = cohort.add(stamped(tmp_path / "new", "8.0.0", "c")).notes
    assert "FreeSurfer 6.0.0 (2 scans), FreeSurfer 8.0.0 (1 scan)" in note
    assert cohort.add(tmp_path / "new").notes == []


@pytest.mark.slow
def test_values_belong_to_the_surfaces_that_are_stored(cohort, tmp_path):
    cohort.add(stamped(tmp_path / "in", "6.0.0", "a"))
    shutil.rmtree(tmp_path / "in")
    stamped(tmp_path / "in", "8.0.0", "other", "a")
    shutil.rmtree(tmp_path / "in/a/stats")
    assert cohort.add(tmp_path / "in/a").changed == ["a"]
    assert cells(cohort, "pipeline_version", "pipeline_icv") == [("FreeSurfer 6.0.0", 1.5e6)]
    cohort.add(tmp_path / "in/a", replace=True)
    assert cells(cohort, "pipeline_version") == [("FreeSurfer 8.0.0",)]
    assert pd.isna(cohort.table.get("pipeline_icv", [None])[0])


@pytest.mark.slow
def test_session_folders_are_visits_under_any_of_their_names(cohort, tmp_path):
    folders.freesurfer(tmp_path / "in", ["sub-1_ses-a_run-1", "sub-1_ses-b"], 1, ["left"])
    cohort.add(tmp_path / "in", table("id x", ("sub-1_ses-a_run-1", 1), ("sub-1_ses-b", 2)))
    cohort.add_table(table("participant_id session_id y", ("1", "a", 3), ("1", "b", 4)))
    assert cells(cohort, "subject", "visit", "x", "y") == [
        ("sub-1", "ses-a", 1, 3),
        ("sub-1", "ses-b", 2, 4),
    ]
    folders.freesurfer(tmp_path / "more", ["x", "y", "sub-1_ses-a_run-2"], 1, ["left"])
    shutil.move(tmp_path / "more/sub-1_ses-a_run-2", tmp_path / "in")
    assert cohort.add(tmp_path / "in").added == ["sub-1 (ses-a_run-2)"]


def test_a_qdec_table_names_the_subject_of_session_folders(cohort, tmp_path):
    folders.freesurfer(tmp_path / "in", ["sub-1_ses-a", "sub-1_ses-b"], 1, ["left"])
    qdec = tmp_path / "long.qdec"
    qdec.write_text("fsid fsid-base years\nsub-1_ses-a base1 0\nsub-1_ses-b base1 2\n")
    cohort.add(tmp_path / "in", qdec)
    assert len(cohort.add(tmp_path / "in").unchanged) == 2
    assert cells(cohort, "subject", "years") == [("base1", 0), ("base1", 2)]


def test_ids_that_look_like_visits_are_named_once(cohort, tmp_path):
    folders.freesurfer(tmp_path / "in", ["ann_tp1", "ann_tp2", "bob"], 1, ["left"])
    assert "ann_tp1 and ann_tp2" in cohort.add(tmp_path / "in").notes[0]
    assert cohort.add(tmp_path / "in").notes == []


def test_visits_that_a_store_holds_as_subjects_are_not_added_twice(cohort, tmp_path):
    folders.freesurfer(tmp_path / "in", ["first", "second", "ann"], 1, ["left"])
    cohort.add(tmp_path / "in/first")
    (tmp_path / "in/ann/base-tps.fastsurfer").write_text("first\nsecond\n")
    report = cohort.add(tmp_path / "in")
    assert (report.unchanged, report.added) == (["first"], ["ann (second)"])
    assert "subjects of their own" in report.notes[0]


def test_a_time_point_that_returns_under_another_base_is_refused(cohort, tmp_path):
    folders.freesurfer(tmp_path / "one", ["I1.long.old"], 1, ["left"])
    folders.freesurfer(tmp_path / "two", ["I1.long.new", "I2.long.new"], 1, ["left"])
    cohort.add(tmp_path / "one")
    assert "would count twice" in cohort.add(tmp_path / "two").failed["new (I1)"]


@pytest.mark.slow
def test_fmripreps_affine_is_taken_unless_the_cohort_has_none(cohort, tmp_path):
    folders.bids(tmp_path / "in", level=1)
    cohort.add(tmp_path / "in/sub-01")
    step = "AffineTransform_float_3_3", [*np.eye(3).ravel(), 1, 2, 3], [0.0] * 3
    for name in ("sub-01", "sub-02"):
        file = f"{name}_from-T1w_to-MNI152NLin2009cAsym_mode-image_xfm.h5"
        write_itk(tmp_path / "in" / name / "anat" / file, [step])
    assert cohort.add(tmp_path / "in").unchanged == ["sub-01"]
    assert cohort["sub-02"].scans[0].affine is None
    fresh = morpho.Cohort.open(tmp_path / "fresh.morpho", create=True)
    fresh.add(tmp_path / "in")
    assert_allclose(fresh["sub-02"].scans[0].affine[:3, 3], [1, 2, -3])


@pytest.mark.slow
def test_cat12_brings_its_volumes_with_or_without_surfaces(cohort, tmp_path):
    folders.cat12(tmp_path / "in", level=2)
    with silence():
        assert cohort.add(tmp_path / "in").added == ["ann", "bob"]
    folders.cat12(tmp_path / "vbm", ["cy"], surfaces=False, seed=2)
    assert cohort.add(tmp_path / "vbm", dry_run=True).added == ["cy"]
    report = cohort.add(tmp_path / "vbm", table("id age", ("cy", 30)))
    assert (report.added, report.updated) == (["cy"], ["cy"])
    assert "CAT12 folder without surfaces" in report.notes[0]
    assert cohort.table["pipeline_icv"].tolist() == [1_500_500, 1_501_500, 1_502_500]
    values = morpho.Study(cohort, "v").values("mwp1")[1]["volume"]
    assert_allclose(values[2], nib.load(tmp_path / "vbm/mri/mwp1cy.nii").get_fdata())


def test_a_faulty_cat12_volume_loses_no_surface(cohort, tmp_path):
    folders.cat12(tmp_path / "in", level=1)
    (tmp_path / "in/mri/mwp1bob.nii").write_bytes(b"cut off")
    report = cohort.add(tmp_path / "in")
    assert report.added == ["ann", "bob"]
    assert "mwp1bob.nii" in report.failed["mwp1"]


def test_spharm_pdm_gives_one_surface_for_each_scan(cohort, tmp_path):
    truth = folders.spharm(tmp_path / "in")
    with silence():
        cohort.add(tmp_path / "in", table("id age", ("ann", 30), ("bob", 40)))
    assert cells(cohort, "subject", "age") == [("ann_hippo", 30), ("bob_hippo", 40)]
    series = cohort["bob_hippo"].scans[0].wfs("whole", bandwidth=0, degree=10)
    assert_allclose(series.evaluate(icosphere(3)[0]), truth["bob_hippo"].white, atol=0.05)


@pytest.mark.parametrize(
    ("factor", "unit"), [(0.001, "metres"), (0.1, "cm"), (1000, "µm"), (1, "")]
)
def test_surfaces_in_another_unit_are_flagged(cohort, factor, unit):
    white, pial, faces, sphere, cortex = folders.anatomy("left", level=2)
    left = tuple(morpho.Surface(factor * each, faces, sphere) for each in (white, pial))
    flagged = cohort.add_scan("a", left=left, cortex={"left": cortex}).flagged
    assert f"to be in {unit}:" in flagged["a"] if unit else not flagged


def test_a_rats_cortex_is_not_taken_for_a_humans_in_cm(cohort):
    points, faces = icosphere(2)
    left = tuple(morpho.Surface(radius * points, faces, points) for radius in (4, 5.5))
    assert not cohort.add_scan("a", left=left).flagged


def test_hcp_goes_with_fmripreps_msmsulc_and_not_its_other_fs_lr(cohort, tmp_path):
    folders.hcp(tmp_path / "hcp", ["1"], level=1)
    folders.bids(tmp_path / "bids", ["sub-2"], level=1)
    cohort.add(tmp_path / "hcp")
    with pytest.raises(morpho.InputError, match="fsLR, but this cohort is on fsLR-MSMSulc"):
        cohort.add(tmp_path / "bids", sphere="fsLR")


def measured_in_each_layout(each, root, monkeypatch):
    """By layout, one left hemisphere's middle surface, thickness and paired thickness."""
    level = round(np.log(len(each.faces) / 20) / np.log(4))
    monkeypatch.setattr(folders, "anatomy", lambda *_: each)
    monkeypatch.setattr(folders, "SIDES", {"left": ("lh", "L")})
    monkeypatch.setattr(folders, "_cohort", lambda ids, *_: {(ids[0], ""): {"left": each}})
    found = {}
    for layout in ("freesurfer", "bids", "hcp", "civet", "cat12"):
        truth, sphere = getattr(folders, layout)(root / layout, ["sub-1"], level=level), None
        if layout == "civet":
            own, sphere = truth["sub-1", ""]["left"], root / "sphere.obj"
            sphere.write_text(folders.mni_object(own.sphere, own.faces))
        cohort = morpho.Cohort.open(root / f"{layout}.morpho", create=True)
        cohort.add(root / layout, sphere=sphere)
        series = cohort["sub-1"].scans[0].wfs("left", "middle", 0)
        study = morpho.Study(cohort, "a", sphere=4)
        maps = (study.values(name)[1]["left"][0] for name in ("thickness", "paired-thickness"))
        found[layout] = series.evaluate(icosphere(4)[0]), *maps
    return found


@pytest.mark.slow
def test_one_anatomy_is_the_same_in_every_layout(tmp_path, monkeypatch):
    points, faces = icosphere(4)
    radii = np.array([30.0, 70, 45])
    normals = points / radii / np.linalg.norm(points / radii, axis=1, keepdims=True)
    cortex = points[:, 0] < 0.85
    half = (cortex * (1.25 + 0.2 * points[:, 1]))[:, None] * normals
    middle = points * radii + [-36, -15, 15]
    anatomy = folders.Anatomy(middle - half, middle + half, faces, 100 * points, cortex)
    found = measured_in_each_layout(anatomy, tmp_path, monkeypatch)
    for place, thickness, _ in found.values():
        assert_allclose(thickness, found["freesurfer"][1], atol=0.02)
        assert_allclose(place, middle, atol=0.1)


@pytest.mark.slow
def test_one_real_anatomy_is_the_same_in_every_layout(real_data, tmp_path, monkeypatch):
    real = load_scan(discover(real_data / "aomic/freesurfer").scans[0]).parts["left"]
    points, faces = icosphere(5)
    matrix = interpolation_matrix(real.sphere, real.faces, points)
    cortex = matrix @ real.cortex.astype(float) > 0.5
    anatomy = folders.Anatomy(matrix @ real.white, matrix @ real.pial, faces, 100 * points, cortex)
    found = measured_in_each_layout(anatomy, tmp_path, monkeypatch)
    for layout, maps in found.items():
        errors = [each - usual for each, usual in zip(maps, found["freesurfer"], strict=True)]
        place, thickness, paired = (np.nanmax(np.abs(each)) for each in errors)
        print(
            f"{layout}: {place:.4f} {thickness:.4f} {paired:.4f} mean {np.nanmean(errors[1]):.3f}"
        )
        assert place < 0.1
        assert paired < 0.02
        # A central surface does not say which way its vertices lean from white to pial.
        # CIVET marks no medial wall, so near the estimated one its series is continued otherwise.
        differing = np.mean(np.abs(errors[1][np.isfinite(errors[1])]) > 0.02)
        assert differing <= {"cat12": 1, "civet": 0.07}.get(layout, 0)


def test_a_template_that_a_store_holds_as_a_scan_is_named(cohort, tmp_path):
    folders.freesurfer(tmp_path / "in", ["ann", "bob"], 1, ["left"])
    cohort.add(tmp_path / "in")
    (tmp_path / "in/ann/base-tps.fastsurfer").write_text("elsewhere\n")
    assert cohort.add(tmp_path / "in").notes[0].endswith("cohort.exclude(): ann.")
