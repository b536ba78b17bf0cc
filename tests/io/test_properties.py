"""Seeded property tests of the parsers."""

import contextlib
import csv
import io

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from morpho.errors import InputError
from morpho.io.affines import read_affine
from morpho.io.atlases import read_atlas
from morpho.io.maps import read_label, read_vertex_map
from morpho.io.surfaces import read_surface, write_surface
from morpho.io.tables.ids import match_ids
from morpho.io.tables.read import read_table
from tests.io import folders, samples

pytestmark = pytest.mark.filterwarnings("ignore::morpho.errors.MorphoWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)

PIECES = [
    b"",
    b"\n",
    b" ",
    b"\0",
    b"\xff" * 4,
    b"-1",
    b"nan",
    b"1e999",
    b"9" * 25,
    b'"',
    b",",
    b"#",
]
edits = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 9), st.sampled_from(PIECES) | st.binary(max_size=4)),
    min_size=1,
    max_size=3,
)


def edited(data, changes):
    for place, length, piece in changes:
        start = int(place * len(data))
        data = data[:start] + piece + data[start + length :]
    return data


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "file"


@pytest.fixture(scope="module")
def others(path):
    """Readers with a sound file for each, and what holds of anything that they return."""

    def made(write, *arguments):
        write(path, *arguments)
        return path.read_bytes()

    colours = np.array([[1, 2, 3, 0], [4, 5, 6, 0]])
    annotation = made(nib.freesurfer.write_annot, np.array([0, 1, 1]), colours, ["a", "b"])
    label = made(folders.write_label, np.arange(12) > 8)
    xfm = made(folders.write_xfm, folders.TO_STANDARD)
    return [
        *((read_vertex_map, data, lambda v: v.ndim == 1) for data in samples.MAPS.values()),
        (read_atlas, annotation, lambda atlas: atlas[0].max() == len(atlas[1]) - 1),
        (lambda path: read_label(path, 12), label, lambda mask: mask.shape == (12,)),
        (read_affine, xfm, lambda affine: np.isfinite(np.linalg.inv(affine)).all()),
    ]


@pytest.mark.slow
@settings(seeded, max_examples=200)
@given(st.sampled_from(list(samples.SURFACES)), edits)
def test_a_damaged_surface_is_refused_or_is_a_valid_mesh(path, kind, changes):
    path.write_bytes(edited(samples.SURFACES[kind], changes))
    with contextlib.suppress(InputError):
        vertices, faces = read_surface(path)
        assert np.isfinite(vertices).all()
        assert 0 <= faces.min() <= faces.max() < len(vertices)


@pytest.mark.slow
@seeded
@given(st.sampled_from(list(samples.SURFACES)), st.floats(0, 0.97))
def test_a_truncated_surface_is_refused(path, kind, share):
    data = samples.SURFACES[kind].removesuffix(b"POINT_DATA 12\n")
    path.write_bytes(data[: int(share * len(data))])
    with pytest.raises(InputError):
        read_surface(path)


@settings(seeded, max_examples=150)
@given(st.integers(0, 9), edits)
def test_other_damaged_files_are_refused_or_valid(path, others, index, changes):
    read, data, is_valid = others[index]
    path.write_bytes(edited(data, changes))
    with contextlib.suppress(InputError):
        assert is_valid(read(path))


TABLES = [
    b"id,visit,age,date,group\n007,1,22.5,3/14/2020,a\n007,2,23,4/1/2021,b\n",
    b"fsid fsid-base years\na_1 a 0\na_2 a 1,5\n",
    b"GroupDescriptorFile 1\nClass x\nVariables age\nInput a x 3\n",
]


@settings(seeded, max_examples=100)
@given(st.sampled_from(TABLES), edits)
def test_a_damaged_table_is_refused_or_has_one_row_per_scan(path, data, changes):
    path.write_bytes(edited(data, changes))
    with contextlib.suppress(InputError):
        frame = read_table(path)
        assert frame["subject"].map(len).all()
        assert not frame.filter(["subject", "visit"]).duplicated().any()


@pytest.mark.slow
@seeded
@given(
    st.lists(
        st.tuples(st.floats(-1e9, 1e9), st.text('abü,;|"', min_size=1, max_size=6)),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_tables_written_by_the_csv_module_read_back(path, rows, delimiter, point, encoding):
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter)
    writer.writerow(["subject", "x", "note"])
    writer.writerows([f"{i:03d}", repr(x).replace(".", point), n] for i, (x, n) in enumerate(rows))
    path.write_bytes(text.getvalue().encode(encoding))
    frame = read_table(path, decimal=point, text=["note"])
    assert frame.values.tolist() == [[f"{i:03d}", *row] for i, row in enumerate(rows)]


@settings(seeded, max_examples=40)
@given(
    arrays(np.float32, (5, 3), elements=st.floats(-1e4, 1e4, width=32)),
    arrays(np.int32, (4, 3), elements=st.integers(0, 4)),
    st.sampled_from([".pial", ".gii", ".vtk", ".vtk.gz"]),
)
def test_any_mesh_comes_back_as_written(path, vertices, faces, suffix):
    write_surface(path.with_suffix(suffix), vertices, faces)
    for found, expected in zip(
        read_surface(path.with_suffix(suffix)), (vertices, faces), strict=True
    ):
        assert_array_equal(found, expected)


@seeded
@given(*[st.lists(st.sampled_from(["7", "07", "sub-7", "8", "SUB-08", "a", "A"]))] * 2)
def test_matching_is_one_to_one_and_the_same_from_either_side(given_ids, known):
    with contextlib.suppress(InputError):
        matches = match_ids(given_ids, known)
        assert len(set(matches.values())) == len(matches)
        assert match_ids(known, given_ids) == {b: a for a, b in matches.items()}
