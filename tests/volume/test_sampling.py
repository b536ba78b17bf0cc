import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy.ndimage import map_coordinates

from morpho.volume.grid import Grid
from morpho.volume.sampling import sample
from tests.volume.shapes import oblique


def test_matches_scipy_on_a_sheared_grid():
    random = np.random.default_rng(0)
    volume, affine = random.random((7, 8, 9)), oblique([-1, 2, 3], (7, 8, 9), shear=0.3)
    indices = random.uniform(-1, 9, (2000, 3))
    expected = map_coordinates(volume, indices.T, order=1, cval=np.nan)
    np.testing.assert_allclose(sample(volume, affine, apply_affine(affine, indices)), expected)


@pytest.mark.parametrize("shape", [(4, 5, 6), (4, 1, 6)])
def test_voxel_centres_give_their_own_value_even_at_edges_and_gaps(shape):
    volume = np.random.default_rng(1).random(shape, dtype=np.float32)
    volume[volume < 0.3] = np.nan
    grid = Grid(shape, oblique([1.1, 2, 3], shape))
    np.testing.assert_allclose(sample(volume, grid.affine, grid.centres()), volume.ravel())


def test_missing_corners_are_left_out():
    volume = np.full((3, 2, 2), np.nan)
    volume[0, 0, 0], volume[0, 1, 0] = 1, 5
    points = [[0.5, 0.25, 0.9], [1.5, 0.5, 0.5], [np.nan, 0, 0], [1e300, 0, 0]]
    np.testing.assert_allclose(sample(volume, np.eye(4), points), [2, np.nan, np.nan, np.nan])
