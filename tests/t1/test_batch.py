"""Finding images, and running their processes. A stand-in does each scan's work."""

import json
import subprocess
import sys
import time

import nibabel
import numpy as np
import pandas as pd
import pytest

import morpho
from morpho.cli import main
from morpho.runtime.resources import Resources
from morpho.t1 import batch, process
from morpho.t1.sources import find_images


@pytest.fixture
def raw(tmp_path, monkeypatch):
    """Makes a BIDS folder, from the fate of each scan."""
    monkeypatch.setattr(process, "_MODULE", "tests.t1.stand_in")
    monkeypatch.setattr(batch, "_MODULES", {})

    def raw(**fates):
        for label, fate in fates.items():
            name = f"sub-{label}".replace("_", "_ses-")
            folder = tmp_path.joinpath("raw", *name.split("_"), "anat")
            folder.mkdir(parents=True, exist_ok=True)
            (folder / f"{name}_T1w.nii.gz").write_text(fate)
        return tmp_path / "raw"

    return raw


@pytest.mark.slow
def test_a_crash_loses_one_scan_and_a_rerun_makes_only_that(raw, tmp_path):
    source, out = raw(a="fine", b="crash", c_1="fine"), tmp_path / "out"
    (source / "participants.tsv").write_text("participant_id\tage\nsub-a\t30\n")
    (source / "sub-c/sub-c_sessions.tsv").write_text("session_id\nses-1\n")
    with pytest.warns(morpho.MorphoWarning, match=r"sub-b is left out.*sub-b_T1w.*ended early"):
        first = morpho.reconstruct(source, out, workers=2)
    assert first.set_index(["subject", "visit"])["status"].to_dict() == {
        ("sub-a", ""): "made",
        ("sub-b", ""): "failed",
        ("sub-c", "ses-1"): "made",
    }
    assert {path.name for path in out.iterdir()} == {
        *("sub-a", "sub-c", "dataset_description.json", "participants.tsv", "quality.csv")
    }
    assert (out / "sub-c/sub-c_sessions.tsv").exists()

    second = morpho.reconstruct(raw(b="fine"), out).set_index("subject")
    assert second["status"].to_dict() == {"sub-a": "kept", "sub-b": "made", "sub-c": "kept"}
    assert second["began"]["sub-a"] == first["began"][0]
    assert len(pd.read_csv(out / "quality.csv")) == 3


@pytest.mark.slow
def test_a_finished_scan_is_made_again_only_on_request_or_if_it_is_damaged(raw, tmp_path):
    source, out = raw(a="fine"), tmp_path / "out"
    morpho.reconstruct(source, out)
    (notes := out / "sub-a/anat/notes.txt").write_text("mine")
    with pytest.raises(morpho.InputError, match=r"other settings.*replace=True"):
        morpho.reconstruct(source, out, grid=0.8)
    with pytest.raises(morpho.InputError, match="another image"):
        morpho.reconstruct(raw(a="new"), out)
    assert morpho.reconstruct(source, out, replace=True)["status"][0] == "made"
    (out / "sub-a/anat/sub-a_hemi-R_pial.surf.gii").unlink()
    assert morpho.reconstruct(source, out)["status"][0] == "made"
    assert notes.read_text() == "mine"


@pytest.mark.slow
def test_a_stopped_scan_leaves_nothing_that_looks_finished(raw, tmp_path):
    image, out = next(raw(a="hang").rglob("*.gz")), tmp_path / "out"
    out.mkdir()

    def all_is_written():
        written = any(out.rglob("*_reconstruction.json"))
        assert not any(out.glob("sub-*"))
        return written

    assert "killed" in process.run_scan(image, out, "sub-a", 1.0, all_is_written)
    assert not any(path.is_file() for path in out.rglob("*"))


@pytest.mark.slow
def test_a_scans_process_ends_when_its_parent_does():
    script = "import time, morpho.t1.pipeline as p; p.reconstruct_scan = lambda *_: time.sleep(99);"
    command = [sys.executable, "-c", script + "p.main('', '', '', '1')"]
    start = time.monotonic()
    assert subprocess.run(command, stdin=subprocess.DEVNULL).returncode == 1
    assert time.monotonic() - start < 90


@pytest.mark.slow
def test_scans_run_on_dask(raw, tmp_path):
    distributed = pytest.importorskip("distributed")
    settings = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with distributed.Client(**settings) as client:
        scans = morpho.reconstruct(raw(a="fine", b="fine"), tmp_path / "out", executor=client)
    assert list(scans["status"]) == ["made", "made"]


def test_memory_limits_the_scans_at_once():
    assert batch._scans_at_once(Resources.parse(8, "5GB"), 1.0) == 3
    assert batch._scans_at_once(Resources.parse(2, "50GB"), 1.0) == 2
    with pytest.raises(morpho.InputError, match="one scan needs"):
        batch._scans_at_once(Resources.parse(2, "2GB"), 0.7)


@pytest.mark.slow
def test_the_command_reports_doubts_and_failures(raw, tmp_path, capsys):
    source, out = raw(a="odd", b="crash", c="fine"), tmp_path / "out"
    assert main(["reconstruct", str(source), "--out", str(out), "--subjects", "a", "sub-b"]) == 1
    printed = capsys.readouterr()
    assert "it is odd" in printed.out
    assert "sub-a_reconstruction.png" in printed.out
    assert "sub-b_T1w" in printed.err
    assert not (out / "sub-c").exists()


def test_other_data_sets_are_not_written_into(raw):
    source = raw(a="fine")
    with pytest.raises(morpho.InputError, match="did not write"):
        morpho.reconstruct(source, source)
    (source / "dataset_description.json").write_text(json.dumps({"GeneratedBy": [{"Name": "x"}]}))
    with pytest.raises(morpho.InputError, match="did not write"):
        morpho.reconstruct(source, source)


def test_a_missing_extra_gets_its_command(raw, tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "_MODULES", {"no_such_module": "SimpleITK"})
    with pytest.raises(morpho.MorphoError, match=r'pip install "\.\[t1\]"'):
        morpho.reconstruct(raw(a="fine"), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_refusal_comes_back_from_the_real_process(tmp_path):
    pytest.importorskip("SimpleITK")
    pytest.importorskip("cat_surf")
    nibabel.Nifti1Image(np.ones((9, 9, 9, 4), np.uint8), np.eye(4)).to_filename(tmp_path / "a.nii")
    with pytest.raises(morpho.InputError, match=r"a\.nii.*\(9, 9, 9, 4\).*3-D"):
        morpho.reconstruct(tmp_path / "a.nii", tmp_path / "out")


def touched(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return folder


def test_images_are_named_as_bids_names_them(tmp_path):
    bids = touched(
        tmp_path / "bids",
        "sub-01/anat/sub-01_run-2_T1w.nii.gz",
        "sub-01/anat/sub-01_run-1_T1w.nii.gz",
        "sub-01/anat/._sub-01_run-1_T1w.nii.gz",
        "sub-02/ses-b/anat/sub-02_ses-b_part-mag_T1w.nii",
        "sub-02/ses-b/anat/sub-02_ses-b_part-imag_T1w.nii",
        "sub-02/ses-b/anat/sub-02_ses-b_T2w.nii",
        "derivatives/x/sub-03/anat/sub-03_T1w.nii",
    )
    with pytest.warns(morpho.MorphoWarning, match="first is used.*run-1"):
        assert {name: path.name for name, path in find_images(bids).items()} == {
            "sub-01": "sub-01_run-1_T1w.nii.gz",
            "sub-02_ses-b": "sub-02_ses-b_part-mag_T1w.nii",
        }
    assert list(find_images(bids / "sub-02")) == ["sub-02_ses-b"]
    plain = touched(tmp_path / "plain", "Ann B_1.nii", "007.mgz", "notes.txt")
    assert list(find_images(plain)) == ["sub-007", "sub-AnnB1"]


def test_names_that_cannot_be_used_are_refused(tmp_path):
    with pytest.raises(morpho.InputError, match="no T1-weighted"):
        find_images(tmp_path)
    with pytest.raises(morpho.InputError, match="would all become sub-11"):
        find_images(touched(tmp_path, "1_1.nii", "11.nii"))
    with pytest.raises(morpho.InputError, match="no subject 'sub-12'"):
        find_images(tmp_path, ["12"])
