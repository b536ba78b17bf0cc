"""Adding pipelines' folders, for the first time and again."""

import os
import shutil

import nibabel as nib
import numpy as np
import pytest

import morpho
from morpho import InputError, MorphoWarning
from morpho.cohort_data.ingest import scans
from tests.cohort_data.support import cells, state_of, table
from tests.io import folders

pytestmark = pytest.mark.filterwarnings("ignore::morpho.MorphoWarning")
SUBJECTS = ("sub-01", "sub-02", "sub-03")


def small(root, subjects=SUBJECTS):
    return folders.freesurfer(root, subjects, level=2, parts=["left"])


def rewrite(path, change):
    vertices, faces, info = nib.freesurfer.read_geometry(path, read_metadata=True)
    nib.freesurfer.write_geometry(path, change(vertices), faces, "simulated", info)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["freesurfer", "bids", "hcp", "civet"])
def test_each_layout_is_stored_in_scanner_space(layout, cohort, tmp_path):
    truth = getattr(folders, layout)(tmp_path / "in", ["sub-01"])
    report = getattr(cohort, f"add_{layout}")(tmp_path / "in")
    assert (report.layout, report.added, report.failed) == (layout, ["sub-01"], {})
    (stored,) = cohort["sub-01"]
    for part, anatomy in truth["sub-01", ""].items():
        for surface in ("white", "pial"):
            wfs = stored.wfs(part, surface, bandwidth=0, degree=10)
            mesh = morpho.Surface(getattr(anatomy, surface), anatomy.faces)
            assert wfs.volume == pytest.approx(mesh.volume, rel=0.015)
            centre = wfs.evaluate().mean(axis=0)
            np.testing.assert_allclose(centre, mesh.vertices.mean(axis=0), atol=0.2)
    assert cohort.add(tmp_path / "in").unchanged == ["sub-01"]


@pytest.mark.slow
def test_freesurfer_and_fmriprep_give_the_same_coefficients(real_data, tmp_path):
    found = []
    for name in ("freesurfer", "fmriprep"):
        cohort = morpho.Cohort.open(tmp_path / name, create=True)
        cohort.add(real_data / "aomic" / name, max_degree=40)
        ((scan,),) = cohort
        found.append(
            [scan.wfs(p, s, 0, 40).coefficients for p in scan.parts for s in ("white", "pial")]
        )
    assert np.shape(found) == (2, 4, 41**2, 3)
    np.testing.assert_allclose(*found, rtol=0, atol=1e-4)


@pytest.mark.slow
def test_adding_again_reads_and_fits_only_what_is_new(cohort, tmp_path, work):
    small(tmp_path / "in", SUBJECTS[:2])
    cohort.add(tmp_path / "in")
    before = state_of(cohort.path)
    assert cohort.add(tmp_path / "in").unchanged == ["sub-01", "sub-02"]
    assert state_of(cohort.path) == before

    small(tmp_path / "more")
    shutil.move(tmp_path / "more/sub-03", tmp_path / "in")
    os.utime(tmp_path / "in/sub-01/surf/lh.pial", (0, 0))
    work["hashed"].clear(), work["fitted"].clear()
    for _ in range(2):
        cohort.add(tmp_path / "in")
    assert (sorted(work["hashed"]), work["fitted"]) == (["sub-01", "sub-03"], ["sub-03"])
    assert list(cohort.history()["action"]) == ["add scan"] * 3


def test_a_changed_scan_is_replaced_only_when_asked(cohort, tmp_path, work):
    small(tmp_path / "in")
    cohort.add(tmp_path / "in")

    def centre():
        return cohort["sub-02"].scans[0].wfs("left", "pial").evaluate().mean(axis=0)

    old = centre()
    rewrite(tmp_path / "in/sub-02/surf/lh.pial", lambda vertices: np.add(vertices, [0.5, 0, 0]))
    work["fitted"].clear()
    with pytest.warns(MorphoWarning, match="changed on disk.*sub-02"):
        assert cohort.add(tmp_path / "in").changed == ["sub-02"]
    assert cohort.add(tmp_path / "in", replace=True, dry_run=True).replaced == ["sub-02"]
    np.testing.assert_array_equal(centre(), old)
    report = cohort.add(tmp_path / "in", replace=True)
    assert (report.replaced, report.unchanged) == (["sub-02"], ["sub-01", "sub-03"])
    assert work["fitted"] == ["sub-02"]
    assert np.linalg.norm(centre() - old) == pytest.approx(0.5, abs=1e-3)


def test_a_scan_is_fitted_again_to_another_degree(cohort, tmp_path):
    small(tmp_path / "in", ["a"])
    cohort.add(tmp_path / "in", max_degree=2)
    with pytest.raises(InputError, match="degree"):
        cohort["a"].scans[0].wfs("left", degree=4)
    assert cohort.add(tmp_path / "in", max_degree=4).unchanged == ["a"]
    assert cohort.add(tmp_path / "in", max_degree=4, replace=True).replaced == ["a"]
    assert cohort["a"].scans[0].wfs("left", degree=4).degree == 4
    assert cohort.add(tmp_path / "in", replace=True).unchanged == ["a"]


def other_mesh(path):
    other = folders.anatomy("left", level=1)
    folders.write_freesurfer_surface(path, other.pial, other.faces, folders.oblique_volume())


def with_nan(vertices):
    vertices[5, 1] = np.nan
    return vertices


FAULTS = {
    "missing": ("lh.pial", os.unlink, "missing.*rerun"),
    "no sphere": ("lh.sphere.reg", os.unlink, "no registered sphere.*register=True"),
    "truncated": (
        "lh.white",
        lambda p: p.write_bytes(p.read_bytes()[:2000]),
        "cut short|truncated",
    ),
    "empty": ("lh.white", lambda p: p.write_bytes(b""), "empty"),
    "pial of another run": ("lh.pial", other_mesh, "162 vertices.*42.*rerun"),
    "sphere of another run": ("lh.sphere.reg", other_mesh, "162 vertices.*42.*rerun"),
    "nan": ("lh.pial", lambda p: rewrite(p, with_nan), "NaN|finite"),
    "flat sphere": ("lh.sphere.reg", lambda p: rewrite(p, lambda v: v * [1, 1, 0.4]), "sphere"),
    "affine": ("../mri/transforms/talairach.xfm", lambda p: p.write_text("hello"), "transform"),
}


def test_each_bad_scan_gets_one_message_and_loses_no_other(cohort, tmp_path):
    small(tmp_path / "in", ["good", *FAULTS])
    for name, (file, damage, _) in FAULTS.items():
        damage(tmp_path / "in" / name / "surf" / file)
    with pytest.warns(MorphoWarning, match=f"{len(FAULTS)} failed"):
        report = cohort.add(tmp_path / "in")
    assert report.added == cohort.subjects == list(cohort.history()["subject"]) == ["good"]
    assert report.failed.keys() == FAULTS.keys()
    for name, (file, _, cause) in FAULTS.items():
        with pytest.raises(InputError, match=cause) as caught:
            cohort.add(tmp_path / "in" / name)
        message = str(caught.value)
        assert message == f"{name}: {report.failed[name]}"
        assert message.startswith(f"{name}: ")
        assert os.path.basename(file) in message
        assert ". " in message  # a cause, and then a remedy
    assert cohort.subjects == ["good"]


@pytest.mark.slow
def test_an_interrupted_import_keeps_what_was_finished(tmp_path, work, monkeypatch):
    small(tmp_path / "in")
    cohort = morpho.Cohort.open(tmp_path / "store", create=True, workers=1)
    fit = scans.fitted_item

    def interrupted(scan, *more):
        if scan.subject == "sub-03":
            raise KeyboardInterrupt
        return fit(scan, *more)

    ages = table("subject age", ("01", 1), ("02", 2), ("03", 3))
    with monkeypatch.context() as patch:
        patch.setattr(scans, "fitted_item", interrupted)
        with pytest.raises(KeyboardInterrupt):
            cohort.add(tmp_path / "in", ages)
    assert morpho.Cohort.open(cohort.path).subjects == ["sub-01", "sub-02"]
    cohort.add(tmp_path / "in", ages)
    assert work["fitted"] == list(SUBJECTS)
    assert cells(cohort, "age") == [(1,), (2,), (3,)]


def test_a_faulty_table_is_refused_before_anything_is_fitted(cohort, tmp_path, work):
    small(tmp_path / "in")
    cohort.add(tmp_path / "in/sub-01", table("subject age", ("sub-01", 20)))
    for faulty, cause in (
        (table("subject age", ("sub-02", "old"), ("sub-03", "young")), "age holds numbers"),
        (table("subject age", ("2", 20), ("02", 21)), "ambiguous"),
    ):
        with pytest.raises(InputError, match=cause):
            cohort.add(tmp_path / "in", faulty)
    assert work["fitted"] == cohort.subjects == ["sub-01"]


def test_a_dry_run_changes_nothing_and_foretells_the_real_one(cohort, tmp_path):
    small(tmp_path / "in")
    cohort.add(tmp_path / "in/sub-01")
    (tmp_path / "in/sub-03/surf/lh.sphere.reg").unlink()
    ages, before = table("subject age", ("2", 20), ("9", 21)), state_of(cohort.path)
    dry = cohort.add(tmp_path / "in", ages, dry_run=True)
    assert state_of(cohort.path) == before
    real = cohort.add(tmp_path / "in", ages)
    for report in (dry, real):
        assert (report.added, report.unchanged) == (["sub-02"], ["sub-01"])
        assert (list(report.failed), list(report.skipped)) == (["sub-03"], ["fsaverage"])
        assert (report.updated, report.rows_without_scan) == (["sub-02"], ["9"])
        assert report.scans_without_row == ["sub-01"]


def test_templates_are_never_mixed(cohort, tmp_path):
    small(tmp_path / "fs", ["a"])
    folders.hcp(tmp_path / "hcp", ["100307"], level=2)
    cohort.add(tmp_path / "fs")
    with pytest.raises(InputError, match=r"100307 is registered to fsLR.*on fsaverage"):
        cohort.add(tmp_path / "hcp")


@pytest.mark.slow
def test_freesurfers_longitudinal_runs_become_visits(cohort, tmp_path):
    folders.longitudinal_freesurfer(tmp_path / "in", level=2)
    cohort.add(tmp_path / "in", tmp_path / "in/long.qdec.table.dat")
    cohort.add_table(table("fsid score", ("bob_2", 7), ("ann_1.long.ann", 9)))
    assert cells(cohort, "subject", "visit", "years", "group", "score") == [
        ("ann", "1", 0, "control", 9),
        ("ann", "2", 1.5, "control", None),
        ("bob", "1", 0, "patient", None),
        ("bob", "2", 1.5, "patient", 7),
    ]
    assert cohort.add(tmp_path / "in/ann_1").changed == ["ann (1)"]  # its cross-sectional run


@pytest.mark.slow
def test_a_time_point_is_named_without_its_subject(cohort, tmp_path):
    folders.longitudinal_freesurfer(tmp_path / "in", level=2)
    shutil.rmtree(tmp_path / "in/bob_1.long.bob")
    cohort.add(
        tmp_path / "in",
        table("subject mood_1 mood_2", ("ann", 1, 2), ("bob", 3, 4)),
        table_options={"wide": True},
    )
    assert cells(cohort, "visit", "mood") == [("1", 1), ("2", 2), ("2", 4)]
    assert cohort["bob"]["bob_2"].visit == "2"
    assert cohort.summary()[["visit", "missing_subjects"]].to_numpy().tolist() == [
        ["1", ["bob"]],
        ["2", []],
    ]


@pytest.mark.slow
def test_a_cross_sectional_run_and_its_longitudinal_one_never_both_count(cohort, tmp_path):
    folders.longitudinal_freesurfer(tmp_path / "in", ["ann"], level=2)
    cohort.add(tmp_path / "in/ann_1")
    assert "Exclude ann_1" in cohort.add(tmp_path / "in").failed["ann (1)"]
    cohort.exclude("ann_1", reason="now longitudinal")
    cohort.add(tmp_path / "in")
    assert cells(cohort, "subject", "visit") == [("ann", "1"), ("ann", "2")]


@pytest.mark.slow
def test_a_qdec_table_links_folders_for_good(cohort, tmp_path):
    small(tmp_path / "in", ["ann", "ann_later", "b1", "b2"])
    qdec = tmp_path / "long.qdec"
    qdec.write_text("fsid fsid-base years\nann ann 0\nann_later ann 2\nb1 bob 0\nb2 bob 1\n")
    cohort.add(tmp_path / "in", qdec)
    assert len(cohort.add(tmp_path / "in").unchanged) == 4
    assert cells(cohort, "subject", "years") == [("ann", 0), ("ann", 2), ("bob", 0), ("bob", 1)]
    cohort.withdraw("bob")
    assert {"b1", "b2"} < cohort.add(tmp_path / "in").skipped.keys()
    assert list(cohort.add_table(table("fsid score", ("b1", 3))).skipped) == ["b1"]
    assert cohort.subjects == ["ann"]


@pytest.mark.slow
def test_bids_tables_are_read_and_a_faulty_one_blocks_nothing(cohort, tmp_path):
    root = tmp_path / "in"
    folders.bids(root, sessions=("ses-1", "ses-2"), level=2)
    (root / "phenotype").mkdir()
    for name, text in {
        "bad": "participant_id\tiq\nsub-01\t100\nsub-01\t101\n",
        "mood": "participant_id\ttotal\tage\nsub-01\t5\t77\nsub-02\t6\t78\n",
        "sleep": "participant_id\ttotal\nsub-01\t50\nsub-02\t60\n",
    }.items():
        (root / f"phenotype/{name}.tsv").write_text(text)
    with pytest.warns(MorphoWarning, match="phenotype/bad.tsv"):
        report = cohort.add(root)
    assert (len(report.added), list(report.failed_tables)) == (4, ["phenotype/bad.tsv"])
    expected = [(20, 77, 5, 50)] * 2 + [(21, 78, 6, 60)] * 2
    assert cells(cohort, "age", "mood_age", "total", "sleep_total") == expected
    np.testing.assert_allclose(cohort.table["years"], [0, 365 / 365.25] * 2)

    (root / "phenotype/anxiety.tsv").write_text("participant_id\ttotal\nsub-01\t-1\n")
    assert cohort.add(root).updated == ["sub-01"]
    assert cells(cohort, "total", "anxiety_total")[0] == (5, -1)
    assert cohort.add(root).updated == []


def test_one_person_in_two_pipelines_is_one_subject(cohort, tmp_path):
    small(tmp_path / "fs", ["01"])
    folders.bids(tmp_path / "bids", level=2)
    cohort.add(tmp_path / "fs")
    report = cohort.add(tmp_path / "bids")
    assert (report.changed, report.added) == (["01"], ["sub-02"])
    assert cells(cohort, "subject", "age") == [("01", 20), ("sub-02", 21)]
