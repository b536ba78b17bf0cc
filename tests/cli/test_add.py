"""Folders, tables and maps on their way in."""

import re
import shutil
from contextlib import redirect_stderr
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import stats

import morpho
from morpho.cli.map_files import files_by_scan
from morpho.cohort_data.ingest import scans
from morpho.mesh.icosphere import icosphere
from morpho.runtime.progress import show_progress, track
from tests.cli.running import Terminal, refused, run
from tests.io import folders, samples

ADD = "add s.morpho fs --table fs/participants.tsv"


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    simulation = morpho.Simulation({"control": 2, "patient": 2}, resolution=2)
    return simulation.write_freesurfer(tmp_path_factory.mktemp("fs")).parent


@pytest.fixture
def folder(written):
    return shutil.copytree(written, Path("fs"))


def subjects():
    return morpho.Cohort.open("s.morpho").subjects


def test_a_dry_run_or_a_mistyped_path_makes_no_store(folder):
    text = run(f"{ADD} --dry-run").out
    assert "Layout: freesurfer" in text
    assert "4 would be added" in text
    assert "no such folder" in refused("add s.morpho sf")
    assert "no such file" in refused("add s.morpho fs --table absent.csv")
    assert "--table" in refused("add s.morpho fs --wide")
    assert not Path("s.morpho").exists()


@pytest.mark.slow
def test_one_bad_scan_is_reported_once_and_loses_no_other(folder):
    pial = folder / "sub-002/surf/lh.pial"
    whole = pial.read_bytes()
    pial.write_bytes(whole[:500])
    ran = run(ADD, 1)
    assert (ran.out + ran.err).count("lh.pial") == 1
    assert "1 scan could not be added" in ran.err
    assert subjects() == ["sub-001", "sub-003", "sub-004"]
    pial.write_bytes(whole)
    assert "1 added: sub-002\n3 already in the store" in run(ADD).out


def test_a_terminal_gets_progress_bars(folder, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "80")
    ran = run(ADD, terminal=True)
    assert re.search(r"Fitting scans.*/4", ran.err)
    assert "Fitting" not in ran.out
    with redirect_stderr(Terminal()) as bars, show_progress():
        list(track(range(7), "A long description " * 6, 7))
    assert "0/7" in bars.getvalue()


@pytest.mark.slow
def test_a_changed_scan_is_replaced_only_when_asked(folder):
    assert "no covariates yet" in run("add s.morpho fs --workers 1 --memory 100MB").out
    shutil.copytree(folder / "sub-001/surf", folder / "sub-002/surf", dirs_exist_ok=True)
    assert "--replace" in run("add s.morpho fs").out
    assert "1 replaced: sub-002" in run("add s.morpho fs --replace").out


@pytest.mark.slow
def test_ctrl_c_keeps_what_was_finished(folder, monkeypatch):
    produce = scans.produce

    def interrupted(archive, make, jobs, *arguments, **options):
        def two_then_stop():
            yield from list(jobs)[:2]
            raise KeyboardInterrupt

        return produce(archive, make, two_then_stop(), *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(scans, "produce", interrupted)
        assert run(f"{ADD} --workers 1", 130).err.startswith("Interrupted: finished work is kept")
    assert subjects() == ["sub-001", "sub-002"]
    assert "2 added: sub-003, sub-004" in run(ADD).out


@pytest.mark.slow
def test_a_scheduler_does_the_work(folder):
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    settings |= {"processes": False, "protocol": "tcp://"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **settings) as cluster:
        run(f"{ADD} --scheduler {cluster.scheduler_address}")
        assert cluster.workers[0].state.executed_count > 0
    assert len(subjects()) == 4


@pytest.mark.slow
def test_an_ambiguous_table_names_the_flag_that_settles_it(store):
    Path("t.csv").write_text("subject;seen;dose\n007;01/02/2024;-999\n008;03/04/2024;2\n")
    assert "--day-first or --month-first" in refused("table s.morpho t.csv")
    run("table s.morpho t.csv --month-first --missing=-999")
    first = run("table s.morpho --format json").json[0]
    assert (first["seen"], first["dose"]) == ("2024-01-02", None)


@pytest.mark.slow
def test_maps_by_vertex_are_found_by_a_pattern(folder):
    run(ADD)
    run("add-maps s.morpho ct 'fs/{subject}/surf/{hemi}.thickness' --sphere own")
    cohort = morpho.Cohort.open("s.morpho")
    assert [subject.scans[0].maps for subject in cohort] == [("ct",)] * 4
    (file,) = files_by_scan(["fs/{subject}/surf/lh.thickness"], True)["sub-002"].values()
    assert file == str(Path.cwd() / "fs/sub-002/surf/lh.thickness")  # as a cluster needs it
    assert "--sphere" in refused("add-maps s.morpho z 'fs/{subject}/surf/{hemi}.thickness'")
    assert "No file matches" in refused("add-maps s.morpho z 'fs/{subject}.nii'")
    assert "both sub-001's" in refused("add-maps s.morpho z 'fs/{subject}/surf/*'")


@pytest.mark.slow
def test_volumes_reach_the_right_subjects():
    values = np.random.default_rng(0).uniform(1, 2, (6, 3, 3, 3)).astype(np.float32)
    ages = [20, 50, 30, 70, 45, 60]
    Path("m[1]").mkdir()
    for number, volume in enumerate(values):
        nib.save(nib.Nifti1Image(volume, np.eye(4)), f"m[1]/00{number}_gm.nii")
    Path("t.csv").write_text("id,age\n" + "".join(f"00{i},{a}\n" for i, a in enumerate(ages)))
    run("add-maps v.morpho gm 'm[1]/{subject}_gm.nii' --space mine")
    run("table v.morpho t.csv")
    run("correlate v.morpho gm age --correction none")
    peak = run("query v.morpho --peaks --format json").json[0]
    x, y, z = (round(peak[axis]) for axis in "xyz")
    assert peak["effect"] == pytest.approx(stats.pearsonr(values[:, x, y, z], ages)[0], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "layout"), [("freesurfer", "freesurfer"), ("fmriprep", "bids")])
def test_real_layouts_are_detected(real_data, name, layout):
    text = run(f"add s.morpho '{real_data}/aomic/{name}' --dry-run").out
    assert text.startswith(f"Layout: {layout}\n1 would be added: sub-0001\n")


def test_a_folders_unreadable_table_is_a_partial_failure():
    folders.bids(Path("bids"), level=2)
    Path("bids/participants.tsv").write_text("participant_id\tgroup\nsub-01\ta\nsub-01\tb\n")
    assert "1 table could not be read" in run("add s.morpho bids", 1).err
    assert subjects() == ["sub-01", "sub-02"]


def test_a_refused_import_on_a_new_path_leaves_nothing():
    folders.freesurfer(Path("broken"), ["ann"], level=0)
    Path("broken/ann/surf/lh.white").write_bytes(b"\xff\xff\xfe" + bytes(2000))
    assert "ann: " in refused("add new/s.morpho broken")
    assert "Say which sphere" in refused(
        "add-maps new/s.morpho y 'broken/{subject}/surf/lh.thickness'"
    )
    assert not Path("new").exists()
    Path("empty").mkdir()
    refused("add empty broken")
    assert list(Path("empty").iterdir()) == []


def test_cifti_maps_masks_and_atlases_need_no_side():
    points, faces = icosphere(1)
    for side in "LR":
        folders.write_gifti(Path(f"{side}.sphere.surf.gii"), points, faces)
    for number in range(2):
        halves = {"left": np.full(42, 2.0 + number), "right": np.full(42, 4.0 + number)}
        samples.write_cifti(f"s{number}.dscalar.nii", halves)
    samples.write_cifti("roi.dscalar.nii", dict.fromkeys(halves, np.arange(42.0)))
    keys = {"left": np.ones(42), "right": np.full(42, 2)}
    samples.write_cifti("a.dlabel.nii", keys, {1: "here", 2: "there"})
    assert "this is CIFTI" in refused("add-maps c.morpho y 's{subject}.dscalar.nii'")
    spheres = "L.sphere.surf.gii R.sphere.surf.gii"
    run(f"add-maps c.morpho y 's{{subject}}.dscalar.nii' --sphere {spheres} --mask roi.dscalar.nii")
    rows = run(
        f"regions c.morpho y --atlas a.dlabel.nii --atlas-sphere {spheres} --format json"
    ).json
    means = [row[name] for row in rows for name in ("left_here", "right_there")]
    assert means == pytest.approx([2, 4, 3, 5])


@pytest.mark.slow
def test_any_map_can_be_declared_an_amount():
    truth = folders.freesurfer(Path("in"), ["ann"], level=1, parts=["left"])["ann", ""]["left"]
    surf = "in/{subject}/surf/{hemi}"
    run(f"add-maps a.morpho y '{surf}.thickness' --sphere '{surf}.sphere.reg' --amount")
    values = morpho.Study(morpho.Cohort.open("a.morpho"), "v").values("y")[1]["left"]
    total = np.linalg.norm(truth.pial - truth.white, axis=1).sum()
    assert np.nansum(values) == pytest.approx(total, rel=1e-5)
