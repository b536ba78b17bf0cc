import csv
import io
import re
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from morpho.errors import InputError
from morpho.io.surfaces import read_surface, write_surface
from morpho.io.writers import nifti_image, safe_name, write_csv, write_vertex_map
from tests.io import folders
from tests.io.samples import FACES, POINTS, VALUES

needs_workbench = pytest.mark.skipif(not shutil.which("wb_command"), reason="needs wb_command")


@pytest.mark.parametrize("name", ["lh.pial", "a.surf.gii", "a.gii.gz", "a.vtk"])
def test_surfaces_come_back_as_written(tmp_path, name):
    write_surface(tmp_path / name, POINTS, FACES, "left")
    vertices, faces = read_surface(tmp_path / name)
    assert_array_equal(vertices, np.float32(POINTS))
    assert_array_equal(faces, FACES)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_nibabel_reads_surfaces_and_their_metadata(tmp_path):
    write_surface(tmp_path / "rh.pial", POINTS, FACES)
    vertices, _, footer = nib.freesurfer.read_geometry(tmp_path / "rh.pial", read_metadata=True)
    assert_allclose(vertices + footer["cras"], POINTS, atol=1e-4)
    write_surface(tmp_path / "a.surf.gii", POINTS, FACES, "right", sphere=True)
    points, triangles = nib.load(tmp_path / "a.surf.gii").darrays
    assert (points.data.dtype, triangles.data.dtype) == (np.float32, np.int32)
    assert points.meta["AnatomicalStructurePrimary"] == "CortexRight"
    assert points.meta["GeometricType"] == "Spherical"


@pytest.mark.parametrize(
    ("intent", "df", "code"),
    [("t", [22], 3), ("F", [2, 20.5], 4), ("z", [], 5), ("p", [], 22), ("correlation", [9], 2)],
)
def test_statistics_carry_their_intent_and_degrees_of_freedom(tmp_path, intent, df, code):
    write_vertex_map(tmp_path / "a.func.gii", VALUES, "left", intent, df, "a <b> & c")
    image = nib.load(tmp_path / "a.func.gii")
    (array,) = image.darrays
    assert (array.intent, array.data.shape, array.meta["Name"]) == (code, (12,), "a <b> & c")
    assert [float(v) for key, v in array.meta.items() if key.startswith("intent_p")] == df
    assert image.meta["AnatomicalStructurePrimary"] == "CortexLeft"
    header = nifti_image(np.zeros((2, 2, 2)), np.eye(4), intent, df, "MNI152").header
    assert header.get_intent("code")[:2] == (code, tuple(df))
    assert (header["sform_code"], header["qform_code"]) == (4, 4)


def test_mni305_is_not_called_mni152_and_a_shear_stays_out_of_the_qform():
    header = nifti_image(np.zeros((2, 2, 2)), folders.TO_STANDARD, space="MNI305").header
    assert (header["sform_code"], header["qform_code"]) == (2, 0)


def test_mgh_maps_are_one_column_and_other_suffixes_are_refused(tmp_path):
    write_vertex_map(tmp_path / "lh.t.mgz", VALUES, "left", "t", [5])
    assert_array_equal(nib.load(tmp_path / "lh.t.mgz").get_fdata(), VALUES[:, None, None])
    with pytest.raises(InputError, match="no format"):
        write_vertex_map(tmp_path / "t.txt", VALUES)


def workbench(*arguments):
    done = subprocess.run(["wb_command", *arguments], capture_output=True, text=True, check=True)
    assert "WARNING" not in done.stderr
    return done.stdout


@needs_workbench
def test_workbench_reads_what_is_written(tmp_path):
    write_surface(surface := tmp_path / "a.surf.gii", POINTS, FACES, "left")
    write_vertex_map(metric := tmp_path / "a.func.gii", VALUES, "left", "t", [22], "thinning")
    nib.save(nifti_image(np.ones((2, 3, 4)), np.eye(4), "t", [22]), volume := tmp_path / "a.nii.gz")
    expected = r"Structure: +CortexLeft.*Normal Vectors Correct: +true.*\(Primary\): +Anatomical"
    assert re.search(expected, workbench("-file-information", surface), re.DOTALL)
    assert re.search("CortexLeft.*thinning", workbench("-file-information", metric), re.DOTALL)
    assert float(workbench("-volume-stats", volume, "-reduce", "SUM")) == 24


@needs_workbench
def test_a_surface_that_workbench_moved_is_not_moved_again(tmp_path):
    folders.write_gifti(before := tmp_path / "a.surf.gii", POINTS, FACES, folders.stale_geometry())
    np.savetxt(shift := tmp_path / "c_ras.mat", nib.affines.from_matvec(np.eye(3), [5, -18, 22]))
    workbench("-surface-apply-affine", before, shift, after := tmp_path / "b.surf.gii")
    assert_allclose(read_surface(after)[0], read_surface(before)[0], atol=1e-4)


def test_text_never_becomes_a_formula_and_numbers_stay_numbers():
    texts = ["=1+1", "+a", "-a", "@a", " =a", "a;=b", "a\rb", "sub-01", None]
    frame = pd.DataFrame({"=name": texts, "x": [-0.1 - 0.2] * 8 + [np.nan], "n": -3})
    write_csv(frame, stream := io.StringIO())
    header, *rows = csv.reader(io.StringIO(stream.getvalue()))
    assert header == ["'=name", "x", "n"]
    expected = ["'=1+1", "'+a", "'-a", "'@a", "' =a", "a;'=b", "a\rb", "sub-01", ""]
    assert [row[0] for row in rows] == expected
    assert (rows[0][1:], rows[-1][1]) == (["-0.30000000000000004", "-3"], "")


def test_a_csv_file_keeps_a_named_index_and_its_accents(tmp_path):
    write_csv(
        pd.DataFrame({"subject": ["Müller"], "x": 1}).set_index("subject"), tmp_path / "a.csv"
    )
    assert (tmp_path / "a.csv").read_text("utf-8-sig") == "subject,x\nMüller,1\n"


def test_safe_names_stay_in_their_folder_and_apart():
    texts = ["../x", "a/b", "a_b", "a\\b", "a:b", "..", "", "CON", "-rf", "x" * 300, "x" * 301]
    names = [safe_name(text) for text in texts]
    assert len(set(names)) == len(texts)
    assert all(re.fullmatch(r"\w[\w-]{0,120}", name) and name != "CON" for name in names)
    assert [safe_name(text) for text in ("Müller", "007", "v1.2")] == ["Müller", "007", "v1.2"]
