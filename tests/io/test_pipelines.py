import pickle
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from morpho.errors import InputError
from morpho.io.pipelines.discovery import discover
from morpho.io.pipelines.loading import load_scan
from morpho.io.pipelines.registry import PIPELINES
from morpho.io.pipelines.shared_sphere import rebuild_sphere
from morpho.io.tables.read import read_table
from morpho.mesh.icosphere import icosphere
from tests.io import folders


def assert_true_to(found, truth, fields=("white", "pial", "faces", "sphere", "cortex")):
    assert [(scan.subject, scan.visit) for scan in found.scans] == list(truth)
    for scan in found.scans:
        parts = load_scan(scan).parts
        assert list(parts) == list(truth[scan.subject, scan.visit])
        for part, expected in truth[scan.subject, scan.visit].items():
            for field in fields:
                assert_allclose(getattr(parts[part], field), getattr(expected, field), atol=1e-4)


@pytest.mark.parametrize(
    ("layout", "build", "options"),
    [
        ("freesurfer", folders.freesurfer, {}),
        ("freesurfer", folders.freesurfer, {"footer": False}),
        ("freesurfer", folders.freesurfer, {"parts": ["right"]}),
        ("freesurfer", folders.longitudinal_freesurfer, {}),
        ("bids", folders.bids, {}),
        ("bids", folders.bids, {"old": True, "sessions": ("ses-1", "ses-2")}),
        ("hcp", folders.hcp, {}),
        ("hcp", folders.hcp, {"variant": "_MSMAll"}),
    ],
)
def test_each_layout_is_detected_and_loads_in_scanner_space(tmp_path, layout, build, options):
    truth = build(tmp_path, level=1, **options)
    found = discover(tmp_path)
    assert (found.layout, found.broken) == (layout, [])
    assert_true_to(found, truth)
    assert pickle.loads(pickle.dumps(found.scans)) == found.scans


@pytest.mark.parametrize("build", [folders.freesurfer, folders.bids, folders.hcp, folders.civet])
def test_one_subjects_folder_is_a_source(tmp_path, build):
    (subject, _), _ = build(tmp_path, level=1)
    assert [scan.subject for scan in discover(tmp_path / subject).scans] == [subject]


def test_longitudinal_runs_are_the_only_scans_and_match_their_qdec_table(tmp_path):
    folders.longitudinal_freesurfer(tmp_path, ["ann"], level=1)
    found = discover(tmp_path)
    assert [name for name, _ in found.skipped] == ["ann", "ann_1", "ann_2"]
    assert found.scans[0].aliases == ("ann_1", "ann_1.long.ann")
    table = read_table(tmp_path / "long.qdec.table.dat")
    assert table[["subject", "visit"]].values.tolist() == [
        [s.subject, s.visit] for s in found.scans
    ]


@pytest.mark.parametrize("damage", ["dangling", "text", "empty", "absent"])
def test_a_broken_pial_link_falls_back_to_its_target(tmp_path, damage):
    truth = folders.freesurfer(tmp_path, ["s"], level=2)
    pial = tmp_path / "s/surf/lh.pial"
    pial.rename(pial.with_name("lh.pial.T1"))
    if damage == "dangling":
        pial.symlink_to("/elsewhere/s/surf/lh.pial.T1")
    elif damage != "absent":
        pial.write_text("lh.pial.T1" if damage == "text" else "")
    found = discover(tmp_path)
    assert "lh.pial.T1" in found.scans[0].notes[0]
    assert_true_to(found, truth)


def test_a_link_to_a_lost_refined_pial_is_not_replaced_by_the_unrefined_one(tmp_path):
    folders.freesurfer(tmp_path, ["s"], level=1)
    pial = tmp_path / "s/surf/lh.pial"
    pial.rename(pial.with_name("lh.pial.T1"))
    pial.symlink_to("lh.pial.T2")
    assert [name for name, _ in discover(tmp_path).broken] == ["s"]


def test_missing_files_break_one_scan_but_a_missing_sphere_or_label_does_not(tmp_path):
    truth = folders.freesurfer(tmp_path, ["a", "b"], level=2)
    for name in ("a/surf/rh.white", "b/surf/lh.sphere.reg", "b/label/lh.cortex.label"):
        (tmp_path / name).unlink()
    found = discover(tmp_path)
    assert found.broken[0][0] == "a"
    assert "surf/rh.white is missing" in found.broken[0][1]
    assert [name for name, _ in found.skipped] == ["fsaverage"]
    data = load_scan(found.scans[0])
    assert data.parts["left"].sphere is None
    assert_array_equal(data.parts["left"].cortex, truth["b", ""]["left"].cortex)
    assert_allclose(data.affine, folders.TO_STANDARD)


def test_talairach_is_not_applied_to_surfaces_of_unknown_place(tmp_path):
    folders.freesurfer(tmp_path, ["s"], level=1, footer=False)
    (tmp_path / "s/mri/orig.mgz").unlink()
    (scan,) = discover(tmp_path).scans
    assert (scan.common_space, load_scan(scan).affine) == (None, None)
    assert "talairach.xfm is not used" in scan.notes[0]


def _cut(path, size):
    path.write_bytes(path.read_bytes()[:size])


def _rewrite(path, change):
    nib.freesurfer.write_geometry(path, *change(*nib.freesurfer.read_geometry(path)))


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("surf/lh.pial", lambda p: _cut(p, 3000), "truncated"),
        ("surf/lh.pial", lambda p: _cut(p, -4), "geometry is truncated"),
        ("surf/lh.pial", lambda p: _rewrite(p, lambda v, f: (v * np.nan, f)), "NaN"),
        ("surf/lh.pial", lambda p: shutil.copy(p.with_name("lh.white"), p), "same surface"),
        ("surf/rh.sphere.reg", lambda p: _rewrite(p, lambda *_: icosphere(1)), "162 .* has 42"),
        ("surf/rh.sphere.reg", lambda p: _rewrite(p, lambda v, f: (v, 161 - f)), "triangles"),
        ("label/lh.cortex.label", lambda p: _cut(p, 500), "truncated"),
        ("label/lh.cortex.label", lambda p: folders.write_label(p, np.ones(200, bool)), "199"),
        ("mri/transforms/talairach.xfm", lambda p: _cut(p, -9), "truncated"),
        (
            "mri/transforms/talairach.xfm",
            lambda p: folders.write_xfm(p, np.ones((4, 4))),
            "singular",
        ),
    ],
)
def test_errors_name_the_scan_the_file_and_the_cause(tmp_path, name, damage, cause):
    folders.freesurfer(tmp_path, ["sub-07"], level=2)
    damage(path := tmp_path / "sub-07" / name)
    with pytest.raises(InputError, match=cause) as caught:
        load_scan(discover(tmp_path).scans[0])
    assert str(caught.value).startswith("sub-07: ")
    assert path.name in str(caught.value)


def test_bids_never_mixes_templates(tmp_path):
    truth = folders.bids(tmp_path, level=1)
    for path in tmp_path.glob("sub-02/anat/*space-fsaverage*"):
        path.unlink()
    first, second = discover(tmp_path).scans
    assert "space-fsaverage" in first.files["left/sphere"].name
    assert "left/sphere" not in second.files
    scan = discover(tmp_path, sphere="fsLR").scans[1]
    expected = truth["sub-02", ""]["left"].sphere[:, [1, 2, 0]]
    assert scan.template == "fsLR"
    assert_allclose(load_scan(scan).parts["left"].sphere, expected, atol=1e-4)


def test_bids_tables_are_found_in_the_raw_data_set_too(tmp_path):
    derived = tmp_path / "derivatives" / "fmriprep"
    folders.bids(derived, ["sub-01"], ["ses-1", "ses-2"], level=0)
    (derived / "participants.tsv").rename(tmp_path / "participants.tsv")
    participants, sessions = discover(derived).tables
    assert participants == tmp_path / "participants.tsv"
    assert read_table(sessions).values.tolist()[1] == ["sub-01", "ses-2", "2021-03-01T10:00:00"]
    with pytest.raises(InputError, match=r"Try .*derivatives/fmriprep"):
        discover(tmp_path)


def test_one_surface_for_several_visits_is_refused(tmp_path):
    folders.bids(tmp_path, sessions=["ses-1", "ses-2"], level=0)
    for path in tmp_path.glob("sub-01/ses-1/anat/*"):
        shutil.copy(path, str(path).replace("ses-1", "ses-2"))
    found = discover(tmp_path)
    assert [name for name, _ in found.broken] == ["sub-01 (ses-1)", "sub-01 (ses-2)"]
    assert {scan.subject for scan in found.scans} == {"sub-02"}


def test_an_anatomy_averaged_over_sessions_is_one_scan(tmp_path):
    folders.bids(tmp_path, ["sub-01"], level=0)
    for session in ("ses-1", "ses-2"):
        (tmp_path / "sub-01" / session / "func").mkdir(parents=True)
    (scan,) = discover(tmp_path).scans
    assert scan.visit == ""
    assert "ses-1, ses-2" in scan.notes[0]


def test_hcp_never_takes_the_warped_copies(tmp_path):
    folders.hcp(tmp_path, ["HCA1_V2_MR", "b"], level=0)
    shutil.rmtree(tmp_path / "b" / "T1w")
    found = discover(tmp_path)
    assert [(scan.subject, scan.visit) for scan in found.scans] == [("HCA1", "V2")]
    assert "warped" in found.broken[0][1]


@pytest.mark.parametrize("combined", [False, True])
def test_civet_is_native_and_its_rebuilt_sphere_is_a_rotation_of_the_true_one(tmp_path, combined):
    truth = folders.civet(tmp_path, level=2, combined=combined)
    found = discover(tmp_path)
    assert_true_to(found, truth, ("white", "pial", "faces"))
    first, second = (load_scan(scan).parts for scan in found.scans)
    rotation, *_ = np.linalg.lstsq(truth["001", ""]["left"].sphere / 100, first["left"].sphere)
    assert_allclose(rotation @ rotation.T, np.eye(3), atol=1e-12)
    assert np.linalg.det(rotation) > 0
    assert_array_equal(first["left"].sphere, second["left"].sphere)
    assert_allclose(first["right"].sphere, first["left"].sphere * [-1, 1, 1], atol=1e-12)


def test_civet_takes_a_users_sphere_and_mirrors_it_for_the_right(tmp_path):
    truth = folders.civet(tmp_path, level=1)
    left = truth["001", ""]["left"]
    (path := tmp_path / "sphere.obj").write_text(folders.mni_object(left.sphere, left.faces))
    found = discover(tmp_path, sphere=path)
    assert_true_to(found, truth, ["sphere"])
    assert found.scans[0].template != discover(tmp_path).scans[0].template
    path.write_text(folders.mni_object(*icosphere(1)))
    with pytest.raises(InputError, match="vertex order"):
        load_scan(found.scans[0])


def test_a_sphere_is_rebuilt_only_from_a_subdivided_icosahedron():
    faces = icosphere(1)[1].copy()
    faces[3] = faces[3, ::-1]
    for bad in (faces, faces[:-1]):
        with pytest.raises(InputError, match="sphere="):
            rebuild_sphere(bad)


def test_wrong_sources_say_what_was_needed(tmp_path):
    folders.hcp(tmp_path / "data", level=0)
    for source, layout, message in [
        (tmp_path / "nowhere", None, "no such folder"),
        (tmp_path, None, "Try .*data"),
        (tmp_path / "data", "civet", "Its layout is hcp"),
        (tmp_path / "data", "spm", "unknown"),
    ]:
        with pytest.raises(InputError, match=message):
            discover(source, layout)


@pytest.mark.slow
def test_help_lists_every_declared_pipeline_without_loading_numpy():
    script = (
        "import sys, morpho.cli as c; c.main(['add', '--help']); assert 'numpy' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    for pipeline in PIPELINES.values():
        assert f"{pipeline.name}: {pipeline.title}" in done.stdout.decode()
