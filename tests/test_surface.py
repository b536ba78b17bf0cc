import pickle

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from morpho.errors import InputError, MorphoWarning
from morpho.mesh.basics import signed_volumes, vertex_areas
from morpho.mesh.icosphere import icosphere
from morpho.surface import Surface
from tests.harmonics.oracles import lumpy, uneven_sphere

POINTS, FACES = uneven_sphere(3)
VERTICES = lumpy(POINTS)


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


def test_area_and_volume_of_an_icosahedron():
    points, faces = icosphere(0)
    surface, edge = Surface(points + 500, faces), 1 / np.sin(2 * np.pi / 5)
    assert surface.area == pytest.approx(5 * np.sqrt(3) * edge**2)
    assert surface.volume == pytest.approx(5 / 12 * (3 + np.sqrt(5)) * edge**3)
    assert repr(surface) == "<Surface: 12 vertices, 20 faces, no sphere>"


def test_an_uneven_sphere_is_scaled_but_not_recentred():
    surface = Surface(VERTICES, FACES, Surface(100 * POINTS, FACES[::-1]))
    assert_allclose(surface.sphere, POINTS, atol=1e-15)
    assert_allclose(surface._sphere_areas, vertex_areas(POINTS, FACES))


def test_a_surface_cannot_change():
    vertices = VERTICES.copy()
    surface = Surface(vertices, FACES, POINTS)
    vertices[:] = 0
    for one in (surface, pickle.loads(pickle.dumps(surface))):
        assert_array_equal(one.vertices, VERTICES)
        assert not any(array.flags.writeable for array in (one.vertices, one.faces, one.sphere))
    with pytest.raises(AttributeError):
        surface.vertices = vertices


@pytest.mark.parametrize("sphere", [None, POINTS, POINTS * [-1, 1, 1]])
def test_inward_triangles_are_turned(sphere):
    surface = Surface(VERTICES, FACES[:, ::-1], sphere)
    assert signed_volumes(surface.vertices, surface.faces).sum() > 0


def test_an_open_patch_keeps_its_triangles_and_has_no_volume():
    patch = Surface(VERTICES, FACES[:900, ::-1])
    assert_array_equal(patch.faces, FACES[:900, ::-1])
    with pytest.raises(InputError, match="no volume"):
        _ = patch.volume


def test_a_second_surface_shares_the_checked_mesh():
    white = Surface(VERTICES, FACES, POINTS)
    pial = white._with_vertices(2 * VERTICES)
    assert pial.faces is white.faces
    assert pial.sphere is white.sphere
    assert pial.volume == pytest.approx(8 * white.volume)
    with pytest.raises(InputError, match="641 vertices but its mesh has 642"):
        white._with_vertices(VERTICES[1:])


@pytest.mark.parametrize(
    ("vertices", "faces", "sphere", "message"),
    [
        (changed(VERTICES, 7, np.nan), FACES, None, "NaN.*vertex 7"),
        (VERTICES.T, FACES, None, r"shape \(3, 642\)"),
        ("lh.pial", FACES, None, "Surface.load"),
        (VERTICES, FACES + 1, None, "Count from 0"),
        (VERTICES, FACES - 1, None, "-1 to"),
        (VERTICES, FACES + 0.5, None, "whole numbers"),
        (VERTICES, FACES[:0], None, "faces have shape"),
        (VERTICES, FACES, POINTS[1:], "642 vertices but its sphere has 641"),
        (VERTICES, FACES, changed(POINTS, 3, np.inf), "sphere has NaN"),
        (VERTICES, FACES, VERTICES, "no sphere"),
        (VERTICES, FACES, 100 * POINTS + [0, 18, 0], "no sphere around the origin"),
        (VERTICES, FACES, 0 * POINTS, "no sphere"),
        (VERTICES, FACES[:1000], POINTS, "cover"),
        (VERTICES, np.vstack([FACES, FACES]), POINTS, "cover 200%"),
        (VERTICES, FACES, np.random.default_rng(0).permutation(POINTS), "flipped"),
        (VERTICES, FACES, Surface(POINTS[::-1], 641 - FACES), "different triangles"),
    ],
)
def test_bad_input_is_named(vertices, faces, sphere, message):
    with pytest.raises(InputError, match=message):
        Surface(vertices, faces, sphere)


@pytest.mark.parametrize("name", ["lh.pial", "pial.surf.gii"])
def test_saving_and_loading(tmp_path, name):
    Surface(VERTICES, FACES).save(tmp_path / name)
    nib.freesurfer.write_geometry(tmp_path / "lh.sphere.reg", 100 * POINTS, FACES)
    surface = Surface.load(tmp_path / name, sphere=tmp_path / "lh.sphere.reg")
    assert_allclose(surface.vertices, VERTICES, atol=1e-4)
    assert_allclose(surface.sphere, POINTS, atol=1e-6)
    assert_array_equal(surface.faces, FACES)


def test_mismatched_files_are_both_named(tmp_path):
    Surface(VERTICES, FACES).save(tmp_path / "lh.pial")
    Surface(*icosphere(2)).save(tmp_path / "lh.sphere.reg")
    with pytest.raises(InputError, match=r"lh\.pial.*lh\.sphere\.reg.*642.*162"):
        Surface.load(tmp_path / "lh.pial", tmp_path / "lh.sphere.reg")


@pytest.mark.slow
def test_a_few_flipped_triangles_give_a_warning(real_data):
    stem = real_data / "formats/spharm_pdm/OutputImageToCompareGenParaMeshCLP"
    with pytest.warns(MorphoWarning, match="26 of 86,000"):
        Surface.load(f"{stem}_surf.vtk", f"{stem}_para.vtk")
