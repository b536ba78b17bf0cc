import numpy as np
import pytest

from morpho.errors import InputError
from morpho.mesh.basics import signed_volumes, vertex_areas
from morpho.volume.fraction import tissue_fraction
from morpho.volume.grid import Grid
from morpho.volume.smoothing import smooth
from morpho.volume.tissue import deposit, local_areas, local_volumes
from tests.volume.shapes import oblique, shell


@pytest.mark.slow
def test_local_volumes_sum_to_the_volume_between_crumpled_surfaces():
    white, pial, faces, _ = shell(30, 33, level=3)
    white, pial = np.random.default_rng(0).normal([white, pial], 0.7)
    between = signed_volumes(pial, faces).sum() - signed_volumes(white, faces).sum()
    for winding in (faces, faces[:, ::-1]):
        assert local_volumes(white, pial, winding).sum() == pytest.approx(between)
    np.testing.assert_allclose(local_areas(white, faces), vertex_areas(white, faces))


def test_deposited_tissue_is_the_tissue_fraction():
    white, pial, faces, cortex = shell(30, 33, centre=(1, -2, 3))
    grid, amounts = Grid((50, 50, 50), oblique(2, (50, 50, 50))), local_volumes(white, pial, faces)
    laid = deposit(grid, (white + pial) / 2, pial - white, amounts)
    assert laid.sum() * 8 == pytest.approx(4 / 3 * np.pi * (33**3 - 30**3), rel=0.002)
    exact = smooth(tissue_fraction(grid, [(white, pial, faces, cortex)]), 2, 10)
    assert np.abs(smooth(laid, 2, 10) - exact).max() < 0.03 * exact.max()


def test_tissue_beyond_the_grid_is_not_lost():
    grid = Grid((4, 4, 1), np.eye(4))
    laid = deposit(grid, np.array([[1e12, -5, 3.0]]), np.zeros((1, 3)), np.array([7.0]))
    assert laid[3, 0, 0] == pytest.approx(7)


def test_arrays_that_do_not_belong_together_are_refused():
    white, pial, faces, _ = shell(30, 33, level=1)
    with pytest.raises(InputError, match="one amount for each point"):
        deposit(Grid((4, 4, 4), np.eye(4)), white, pial, np.ones(3))
    with pytest.raises(InputError, match="do not belong"):
        local_volumes(white[:10], pial[:10], faces)
