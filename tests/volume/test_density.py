import numpy as np
import pytest
from scipy.spatial import cKDTree

from morpho.errors import InputError
from morpho.runtime.resources import Resources, using
from morpho.volume.density import distance_density
from morpho.volume.distance import near, nearest_distance
from morpho.volume.grid import Grid
from tests.volume.shapes import oblique, shell

EXPONENTS = {"distance": lambda a, b: ((a + b) / 2) ** 2, "product": lambda a, b: a**2 + b**2}


def tree_distance(grid, points):
    return cKDTree(points).query(grid.centres())[0].reshape(grid.shape)


@pytest.mark.parametrize("shape", [(21, 18, 15), (1, 1, 1), (3, 2, 37)])
@pytest.mark.parametrize("size", [[2, 2, 2], [-1.5, 3, 0.7]])
@pytest.mark.parametrize("cap", [0.8, 4, 10, 100])
def test_distance_matches_a_tree_with_points_in_and_around_the_grid(shape, size, cap):
    grid = Grid(shape, oblique(size, shape))
    points = np.random.default_rng(0).uniform(-35, 35, (600, 3))
    distance = nearest_distance(grid, points, cap)
    assert distance.dtype == np.float32
    np.testing.assert_allclose(distance, np.minimum(tree_distance(grid, points), cap), atol=1e-5)


def test_no_point_in_reach_leaves_the_cap():
    grid = Grid((4, 4, 4), np.eye(4))
    for points in (np.empty((0, 3)), [[1e30, -1e30, 0]]):
        assert (nearest_distance(grid, points, 3.3) == np.float32(3.3)).all()


def test_near_includes_its_boundary():
    grid = Grid.enclosing([[0, 0, 0]], 1, 5)
    assert near(grid, [[0, 0, 0]], 3).sum() == 123  # lattice points in a ball of radius 3


@pytest.mark.parametrize("model", EXPONENTS)
def test_density_of_concentric_spheres(model):
    white, pial, _, _ = shell(20, 23, level=6)
    grid = Grid.enclosing(pial, 2, 12)
    radius = np.linalg.norm(grid.centres(), axis=1).reshape(grid.shape)
    expected = np.exp(-EXPONENTS[model](abs(radius - 20), abs(radius - 23)) / 6)
    density = distance_density(grid, white, pial, model)
    assert density.dtype == np.float32
    np.testing.assert_allclose(density, expected, atol=0.05)  # points are 0.4 mm apart
    assert density.sum() == pytest.approx(expected.sum(), rel=0.02)


@pytest.mark.parametrize("model", EXPONENTS)
@pytest.mark.parametrize(("thickness", "unpaired"), [(0, 0), (2.5, 0), (11, 0), (11, 1), (30, 0)])
def test_capping_costs_less_than_the_bound_at_any_thickness(model, thickness, unpaired):
    white, pial, _, _ = shell(8, 8 + thickness, centre=(0.3, 0.7, 0.1), level=3)
    grid, pial = Grid.enclosing(white, 2, 18), pial[unpaired:]
    exact = np.exp(-EXPONENTS[model](tree_distance(grid, white), tree_distance(grid, pial)) / 6)
    np.testing.assert_allclose(distance_density(grid, white, pial, model), exact, atol=5.1e-4)


def test_density_does_not_depend_on_the_workers():
    white, pial, _, _ = shell(20, 23, centre=(0.3, 0.7, 0.1), level=4)
    grid = Grid.enclosing(pial, 2, 6)
    with using(Resources(workers=1)):
        serial = distance_density(grid, white, pial)
    with using(Resources(workers=5)):
        np.testing.assert_array_equal(distance_density(grid, white, pial), serial)


def test_bad_input_is_refused():
    grid, points = Grid((4, 4, 4), np.eye(4)), np.zeros((1, 3))
    with pytest.raises(InputError, match="'distance' or 'product'"):
        distance_density(grid, points, points, "sum")
    with pytest.raises(InputError, match="NaN"):
        distance_density(grid, points, points * np.nan)
    with pytest.raises(InputError, match="positive"):
        nearest_distance(grid, points, np.inf)
    with pytest.raises(InputError, match="right angles"):
        nearest_distance(Grid((4, 4, 4), oblique([1, 1, 1], (4, 4, 4), shear=0.1)), points)
