from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from morpho.errors import InputError
from morpho.harmonics import basis
from morpho.harmonics.synthesis import synthesize
from morpho.harmonics.transforms import angles, project, rotate
from morpho.mesh.basics import unit
from morpho.mesh.icosphere import icosphere
from tests.harmonics.oracles import dense_basis


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_rows_run_through_degrees_and_orders():
    assert basis.degrees(2).tolist() == [0, 1, 1, 1, 2, 2, 2, 2, 2]
    assert basis.orders(2).tolist() == [0, -1, 0, 1, -2, -1, 0, 1, 2]
    assert basis.degree_of(6241) == 78
    with pytest.raises(InputError, match="10 rows"):
        basis.degree_of(10)


def test_degree_one_is_y_z_x():
    points = unit(noise(20, 3))
    expected = np.sqrt(3 / (4 * np.pi)) * points[:, [1, 2, 0]]
    assert_allclose(synthesize(np.eye(4)[:, 1:], points), expected, atol=1e-8)


@pytest.mark.parametrize("degree", [0, 1, 7, 19, 60, 120])
@pytest.mark.parametrize("kept", [False, True])
def test_synthesis_matches_scipy(degree, kept):
    points = icosphere(5)[0] if kept else icosphere(5)[0].copy()
    sample = np.r_[0:12, 12 : len(points) : 211]  # with both poles and the seam
    sizes = np.array([1e6, 1e-6, 1, 0, 1])
    series = noise((degree + 1) ** 2, 5)
    expected = dense_basis(degree, points[sample]) @ series
    error = np.abs(synthesize(series * sizes, points)[sample] - expected * sizes)
    assert (error <= 1e-7 * np.abs(expected).max() * sizes).all()


def test_shapes_follow_the_series():
    assert synthesize(noise(9), noise(4, 3)).shape == (4,)
    assert synthesize(noise(9), icosphere(5)[0]).shape == (10242,)
    assert synthesize(noise(9, 1), noise(1, 3)).shape == (1, 1)
    assert synthesize(noise(9, 3), noise(0, 3)).shape == (0, 3)


def test_points_changed_behind_a_read_only_view_are_noticed():
    points = icosphere(5)[0].copy()
    view = points[:]
    view.flags.writeable = False
    height = np.sqrt(4 * np.pi / 3) * np.eye(4)[2]
    synthesize(height, view)
    points[:] = points[::-1]
    assert_allclose(synthesize(height, view), points[:, 2], atol=1e-7)


def test_points_that_are_not_numbers_are_refused():
    points = np.full((10_242, 3), np.nan)
    points.flags.writeable = False
    with pytest.raises(InputError, match="NaN"):
        synthesize(noise(9), points)


def test_threads_get_the_serial_answers():
    points = icosphere(5)[0]
    series = [noise((degree + 1) ** 2, 3) for degree in range(5, 60, 4)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda one: synthesize(one, points), series))
    assert_array_equal(together, [synthesize(one, points) for one in series])


def test_projection_is_the_transposed_basis():
    points, values = icosphere(2)[0], noise(162, 3)
    expected = dense_basis(13, points).T @ values
    assert_allclose(project(values, angles(points), 13), expected, atol=1e-7)


def test_mirror_reflects_y():
    series, points = noise(49, 2), unit(noise(30, 3))
    expected = dense_basis(6, points * [1, -1, 1]) @ series
    assert_allclose(dense_basis(6, points) @ basis.mirror(series), expected, atol=1e-12)


@pytest.mark.parametrize("euler", [(0.3, 1.1, -2), (0.7, 0, 0), (0.4, np.pi, 1), (1, 1e-9, 2)])
@pytest.mark.parametrize("hand", [1, -1])
def test_rotation_carries_the_pattern(euler, hand):
    rotation = Rotation.from_euler("zyz", euler).as_matrix() * [hand, 1, 1]
    series, points = noise(81, 2), unit(noise(30, 3))
    turned = dense_basis(8, points @ rotation.T) @ rotate(series, rotation)
    assert_allclose(turned, dense_basis(8, points) @ series, atol=1e-10)


def test_rotation_refuses_a_stretch():
    with pytest.raises(InputError, match="orthogonal"):
        rotate(noise(4), 2 * np.eye(3))
