import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from morpho.errors import InputError
from morpho.mesh.basics import unit
from morpho.mesh.icosphere import icosphere
from morpho.mesh.resample import interpolation_matrix, nearest_vertex, resample, sphere_faces
from tests.mesh.shapes import random_sphere, triple_products


@pytest.mark.parametrize(("count", "crowding"), [(12, 0), (400, 0), (1500, 2)])
@pytest.mark.parametrize("winding", [1, -1])
def test_weights_are_those_of_a_search_through_every_triangle(count, crowding, winding):
    source, faces = random_sphere(count, crowding=crowding)
    target = random_sphere(300, seed=1)[0]
    weights = np.einsum("tk,fkj->tfj", target, np.linalg.inv(source[faces]))
    holder = (weights >= 0).all(axis=2).argmax(axis=1)
    rows, expected = np.arange(300), np.zeros((300, count))
    expected[rows[:, None], faces[holder]] = weights[rows, holder]
    found = interpolation_matrix(100 * source, faces[:, ::winding], target).toarray()
    assert_allclose(found, expected / expected.sum(axis=1, keepdims=True), atol=1e-10)


def test_a_mesh_resampled_to_itself_is_unchanged():
    points, faces = icosphere(3)
    values = np.random.default_rng(0).normal(size=len(points))
    values[::7] = np.nan
    assert_allclose(resample(values, interpolation_matrix(points, faces, points)), values)


def test_folds_and_collapsed_triangles_lose_no_target():
    points, faces = icosphere(3)
    source, target = points.copy(), icosphere(5)[0]
    source[faces[5, 0]] = source[faces[5, 1]]
    source[faces[900, :2]] = source[faces[900, 1::-1]]
    assert (triple_products(source, faces) < -1e-6).any()
    assert_allclose(unit(interpolation_matrix(source, faces, target) @ source), target, atol=1e-9)


def test_a_hole_gives_no_values():
    points, faces = icosphere(3)
    matrix = interpolation_matrix(points, faces[(points[faces, 2] < 0.8).all(axis=1)], -np.eye(3))
    assert_allclose(resample(np.ones(len(points)), matrix), 1)
    south = points[:, 2] < 0.5
    cap = interpolation_matrix(points[south], sphere_faces(points[south])[:50], np.eye(3))
    assert np.isnan(resample(np.ones(south.sum()), cap)[2])


def test_missing_values_enter_nothing():
    target = np.array([[0.2, 0.3, 0.5], [0.6, 0.2, 0.2]])
    matrix = interpolation_matrix(np.eye(3), np.array([[0, 1, 2]]), target)
    values = np.array([[np.nan, 1], [10, 1], [20, 2]])
    assert_allclose(resample(values, matrix), [[13 / 0.8, 1.5], [np.nan, 1.2]])
    with pytest.raises(InputError, match="3 points"):
        resample(np.ones(4), matrix)


def test_nearest_vertex_goes_by_direction():
    source, target = random_sphere(200)[0], random_sphere(90, seed=1)[0]
    radii = np.linspace(1, 100, 200)[:, None]
    assert_array_equal(nearest_vertex(source * radii, target), (target @ source.T).argmax(axis=1))


def test_bare_points_get_outward_faces():
    points, faces = icosphere(2)
    found = sphere_faces(points)
    assert set(map(frozenset, found.tolist())) == set(map(frozenset, faces.tolist()))
    assert (triple_products(points, found) > 0).all()


def test_points_that_are_no_sphere_are_refused():
    points, faces = icosphere(1)
    with pytest.raises(InputError, match="surround the origin"):
        sphere_faces(points + 3)
    with pytest.raises(InputError, match="no direction"):
        interpolation_matrix(points, faces, np.zeros((1, 3)))
    with pytest.raises(InputError, match="do not belong"):
        interpolation_matrix(points[:20], faces, points)
