import numpy as np
import pytest
from numpy.testing import assert_allclose

from morpho.errors import InputError
from morpho.mesh.basics import unit
from morpho.mesh.curvature import curvature, vertex_normals
from morpho.mesh.icosphere import icosphere
from tests.mesh.shapes import sheet, torus

AXES = np.array([30.0, 20.0, 15.0])


@pytest.mark.parametrize("method", ["angle", "pca"])
@pytest.mark.parametrize("winding", [1, -1])
def test_an_ellipsoid_gives_its_closed_forms(method, winding):
    points, faces = icosphere(4)
    vertices, faces = points * AXES, faces[:, ::winding]
    assert_allclose(vertex_normals(vertices, faces, method), unit(points / AXES), atol=0.02)
    support = 1 / np.linalg.norm(points / AXES, axis=1)
    product = np.prod(AXES) ** 2
    mean = support**3 * (AXES @ AXES - (vertices**2).sum(axis=1)) / (2 * product)
    found = curvature(vertices, faces, normals=method)
    assert_allclose(found.mean, mean, rtol=0.02)
    assert_allclose(found.gaussian, support**4 / product, rtol=0.04)


def test_a_torus_has_saddles_on_its_inner_side():
    vertices, faces = torus(120, 60)
    ring = np.hypot(vertices[:, 0], vertices[:, 1])
    expected = np.column_stack([np.ones(len(ring)), (ring - 3) / ring])
    assert_allclose(curvature(vertices, faces, rings=1).principal, expected, atol=0.01)


def test_angle_weights_ignore_how_a_face_is_cut():
    vertices = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 5.0]])
    faces = np.array([[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 1]])
    assert_allclose(vertex_normals(vertices, faces)[0], np.full(3, 3**-0.5))


def test_a_sheet_is_flat_to_its_corners_and_a_loose_vertex_has_no_curvature():
    vertices, faces = sheet(6, 6)
    found = curvature(np.vstack([vertices, [9, 9, 9]]), faces, rings=1)
    assert_allclose(found.mean, [*np.zeros(36), np.nan], atol=1e-12)


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="'angle' or 'pca'"):
        vertex_normals(*icosphere(1), "area")
    with pytest.raises(InputError, match="rings is 0"):
        curvature(*icosphere(1), rings=0)
