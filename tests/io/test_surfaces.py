import gzip
import re
import struct

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from morpho.errors import InputError
from morpho.io.surfaces import read_surface
from tests.io import folders, samples

POINTS, FACES = samples.POINTS, samples.FACES


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("kind", samples.SURFACES)
def test_formats_are_told_by_content(tmp_path, kind, packed):
    data = samples.SURFACES[kind]
    (path := tmp_path / "mesh").write_bytes(gzip.compress(data) if packed else data)
    vertices, faces = read_surface(path)
    assert (vertices.dtype, faces.dtype) == (np.float64, np.int32)
    assert_allclose(vertices, POINTS, atol=1e-4)
    assert_array_equal(faces, FACES)


@pytest.mark.parametrize("footer", [True, False])
def test_oblique_tkras_is_undone_but_a_sphere_is_never_moved(tmp_path, footer):
    path, volume = tmp_path / "surf" / "lh.white", folders.oblique_volume()
    folders.write_freesurfer_surface(path, POINTS, FACES, volume, footer)
    if not footer:
        (tmp_path / "mri").mkdir()
        nib.save(volume, tmp_path / "mri" / "orig.mgz")
    assert_allclose(read_surface(path)[0], POINTS, atol=1e-4)
    assert_array_equal(read_surface(path, sphere=True)[0], nib.freesurfer.read_geometry(path)[0])


def test_a_freesurfer_surface_in_scanner_space_stays_there(tmp_path):
    path = tmp_path / "lh.white"
    folders.write_freesurfer_surface(path, POINTS, FACES, folders.oblique_volume(), sphere=True)
    flags = [struct.pack(">3i", 2, real, 20) for real in (0, 1)]
    path.write_bytes(path.read_bytes().replace(*flags))
    assert_allclose(read_surface(path)[0], POINTS, atol=1e-4)


def test_gifti_is_moved_only_while_it_is_in_tkras(tmp_path):
    path, centre = tmp_path / "lh.white.gii", np.array([5, -18, 22])
    middle = (POINTS.min(axis=0) + POINTS.max(axis=0)) / 2
    meta = folders.stale_geometry(centre)
    meta |= {f"SurfaceCenter{axis}": str(x) for axis, x in zip("XYZ", middle, strict=True)}
    for stored, options in [
        (POINTS, {"meta": meta}),  # mris_convert
        (POINTS + centre, {"meta": folders.stale_geometry(centre), "space": 1}),  # --to-scanner
        (POINTS + centre, {"meta": folders.stale_geometry((0, 0, 0))}),  # sMRIPrep
        (POINTS + centre, {"meta": meta}),  # a script that added the centre
    ]:
        folders.write_gifti(path, stored, FACES, **options)
        assert_allclose(read_surface(path)[0], POINTS + centre, atol=1e-4)


def test_gifti_external_data_must_lie_beside_the_file(tmp_path):
    folder = tmp_path / "inner"
    folder.mkdir()
    for place in (folder, tmp_path):
        (place / "points.dat").write_bytes(b"skip" + POINTS.T.astype(">f4").tobytes())

    def point_to(name):
        first = (
            '<DataArray Intent="NIFTI_INTENT_POINTSET" DataType="NIFTI_TYPE_FLOAT32" '
            'ArrayIndexingOrder="ColumnMajorOrder" Dimensionality="2" Dim0="12" Dim1="3" '
            f'Encoding="ExternalFileBinary" Endian="BigEndian" ExternalFileName="{name}" '
            'ExternalFileOffset="4">'
        )
        text = re.sub("<DataArray [^>]*>", first, samples.SURFACES["gifti"].decode(), count=1)
        (folder / "mesh.gii").write_text(text)
        return folder / "mesh.gii"

    assert_allclose(read_surface(point_to("points.dat"))[0], POINTS, atol=1e-4)
    for name in ("../points.dat", tmp_path / "points.dat"):
        with pytest.raises(InputError, match="not beside it"):
            read_surface(point_to(name))


def test_vtk_strips_keep_their_winding_and_slicers_lps_becomes_ras(tmp_path):
    (path := tmp_path / "strip.vtk").write_text(
        "# vtk DataFile Version 4.2\n3D Slicer output. SPACE=LPS\nASCII\nDATASET POLYDATA\n"
        "FIELD FieldData 1\nSPACE 1 1 string\nLPS\n\nPOINTS 4 float\n0 0 1 1 0 1 0 1 1 1 1 1\n"
        "LINES 1 3\n2 0 1\nTRIANGLE_STRIPS 1 5\n4 0 1 2 3\n"
    )
    vertices, faces = read_surface(path)
    assert vertices[3].tolist() == [-1, -1, 1]
    assert faces.tolist() == [[0, 1, 2], [2, 1, 3]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"lh.pial.T1", "link to lh.pial.T1"),
        (b"v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n", "Wavefront"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (samples.MAPS["curv"], "per-vertex map"),
        (samples.MAPS["gifti"], "not a map"),
        (samples.SURFACES["freesurfer"].replace(b"\n", b"\r\n"), "binary mode"),
        (gzip.compress(samples.SURFACES["freesurfer"])[:-12], "truncated"),
        (folders.mni_object(POINTS, FACES + 1).encode(), "uses vertex 12"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_surface_is_refused_for_what_it_is(tmp_path, content, cause):
    (path := tmp_path / "lh.pial").write_bytes(content)
    with pytest.raises(InputError, match=rf"lh\.pial: .*{cause}"):
        read_surface(path)
