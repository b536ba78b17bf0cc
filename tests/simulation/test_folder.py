import json

import numpy as np
import pandas as pd
import pytest
from nibabel import freesurfer

from morpho.errors import InputError
from morpho.io.pipelines.discovery import discover
from morpho.io.pipelines.loading import load_scan
from morpho.simulation.simulator import Simulation


def small(count=2, **settings):
    return Simulation({"control": 1, "patient": count - 1}, resolution=2, **settings)


def contents(folder):
    return {p.relative_to(folder): p.is_file() and p.read_bytes() for p in folder.rglob("*")}


@pytest.mark.parametrize("visits", [1, 2])
def test_folder_reads_back_as_the_same_scans(tmp_path, visits):
    simulation = small(visits=visits)
    table = pd.read_csv(simulation.write_freesurfer(tmp_path), sep="\t")
    shared = simulation.table.drop(columns="visit", errors="ignore")
    pd.testing.assert_frame_equal(table[list(shared)], shared)
    found = discover(tmp_path)
    if visits > 1:
        assert list(table.visit) == [files.aliases[0] for files in found.scans]
    assert not found.broken
    for files, scan in zip(found.scans, simulation.scans(), strict=True):
        assert files.subject == scan.subject
        assert files.visit.endswith(scan.visit)
        read = load_scan(files)
        np.testing.assert_allclose(read.affine, scan.affine, atol=1e-7)
        for part, (white, pial) in scan.parts.items():
            np.testing.assert_allclose(read.parts[part].white, white.vertices, atol=1e-4)
            np.testing.assert_allclose(read.parts[part].pial, pial.vertices, atol=1e-4)
            np.testing.assert_array_equal(read.parts[part].cortex, scan.cortex[part])


def test_nibabel_reads_the_files(tmp_path):
    small().write_freesurfer(tmp_path)
    scan, folder = small().scan(1), tmp_path / "sub-002"
    white, pial = (surface.vertices for surface in scan.parts["right"])
    stored, _, footer = freesurfer.read_geometry(folder / "surf/rh.white", read_metadata=True)
    assert np.linalg.norm(footer["cras"]) > 1
    np.testing.assert_allclose(stored + footer["cras"], white, atol=1e-4)
    sphere, _ = freesurfer.read_geometry(folder / "surf/rh.sphere.reg")
    np.testing.assert_allclose(np.linalg.norm(sphere, axis=1), 100, rtol=1e-6)
    cortex = freesurfer.read_label(folder / "label/rh.cortex.label")
    thickness = freesurfer.read_morph_data(folder / "surf/rh.thickness")
    np.testing.assert_array_equal(np.flatnonzero(thickness), cortex)
    np.testing.assert_allclose(
        thickness[cortex], np.linalg.norm(pial - white, axis=1)[cortex], 1e-6
    )


def test_folder_says_what_it_is_and_how_to_make_it_again(tmp_path):
    simulation = small(centre=np.array([-40, -60, 50]), seed=np.int64(3))
    simulation.write_freesurfer(tmp_path)
    assert "simulated" in (tmp_path / "README").read_text()
    settings = json.loads((tmp_path / "simulation.json").read_text())["settings"]
    assert Simulation(**settings) == simulation


def test_writing_again_replaces_only_the_earlier_simulation(tmp_path):
    used, fresh = tmp_path / "used", tmp_path / "fresh"
    small(4, visits=2, seed=1).write_freesurfer(used)
    small(3).write_freesurfer(used)
    (used / "sub-001/notes.txt").write_text("mine")
    for folder in (used, fresh):
        small(parts="left").write_freesurfer(folder)
    assert (used / "sub-001/notes.txt").read_text() == "mine"
    (used / "sub-001/notes.txt").unlink()
    assert contents(used) == contents(fresh)


@pytest.mark.parametrize("simulated_before", [False, True])
def test_other_data_are_never_overwritten(tmp_path, simulated_before):
    if simulated_before:
        small(2).write_freesurfer(tmp_path)
    (tmp_path / "sub-003/surf").mkdir(parents=True)
    (tmp_path / "sub-003/surf/lh.white").write_text("a real scan")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="no simulation wrote"):
        small(3).write_freesurfer(tmp_path)
    assert contents(tmp_path) == before


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "taken").write_text("")
    with pytest.raises(InputError, match="Cannot write"):
        small().write_freesurfer(tmp_path / "taken")
