import nibabel
import numpy as np
import pytest

from morpho.errors import InputError
from morpho.volume.grid import Grid
from tests.volume.shapes import oblique


def test_enclosing_grid_is_the_smallest_on_multiples_of_the_voxel_size():
    grid = Grid.enclosing([[-3.2, 0, 10.5], [7.9, 1, 11]], voxel_size=2, margin=3)
    np.testing.assert_array_equal(grid.centres()[[0, -1]], [[-8, -4, 6], [12, 4, 14]])
    assert grid.shape == (11, 5, 5)
    assert grid.voxel_volume == 8


def test_oblique_grid():
    grid = Grid((4, 5, 6), oblique([-1, 2, 3], (4, 5, 6)))
    mask = np.random.default_rng(0).random(grid.shape) < 0.5
    indices = np.indices(grid.shape)[:, mask].T
    centres = nibabel.affines.apply_affine(grid.affine, indices)
    np.testing.assert_allclose(grid.centres(mask), centres)
    np.testing.assert_allclose(grid.indices(centres), indices, atol=1e-12)
    np.testing.assert_allclose(grid.voxel_size, [1, 2, 3])
    assert grid.voxel_volume == pytest.approx(6)


def test_grids_compare_by_value():
    assert len({Grid((2, 3, 4), np.eye(4)), Grid([2, 3, 4], np.eye(4))}) == 1
    assert Grid((2, 3, 4), np.eye(4)) != Grid((2, 3, 4), np.diag([2, 2, 2, 1]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Grid((2, 3), np.eye(4)), "three"),
        (lambda: Grid((2, 3, 4), np.diag([1, 0, 1, 1])), "invertible"),
        (lambda: Grid.enclosing([[0, 0, np.nan]], 2, 0), "NaN"),
        (lambda: Grid.enclosing([[0, 0, 0]], 0, 0), "positive"),
        (lambda: Grid.enclosing([[0, 0, 0]], 0.001, 50), "larger voxels"),
        (lambda: Grid((2, 3, 4), np.eye(4)).centres(np.ones((4, 3, 2), bool)), "mask"),
    ],
)
def test_bad_grids_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
