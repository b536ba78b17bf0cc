import itertools

import numpy as np
import pytest

from morpho.errors import InputError
from morpho.mesh.basics import signed_volumes
from morpho.mesh.resample import sphere_faces
from morpho.runtime.resources import Resources, using
from morpho.volume.fraction import tissue_fraction
from morpho.volume.grid import Grid
from morpho.volume.smoothing import smooth
from tests.volume.shapes import oblique, shell

GRID = Grid.enclosing([[0, 0, 0]], 2, 32)
CORNERS = np.array(list(itertools.product([-1.0, 1.0], repeat=3)))


def ball(radius):
    return 4 / 3 * np.pi * radius**3


def volume(parts, grid=GRID):
    fraction = tissue_fraction(grid, parts)
    assert fraction.dtype == np.float32
    assert 0 <= fraction.min() <= fraction.max() <= 1
    return fraction.sum(dtype=float) * grid.voxel_volume


def box(inner, outer):
    return CORNERS * inner, CORNERS * outer, sphere_faces(CORNERS), np.ones(8, bool)


@pytest.mark.parametrize("inward", [False, True])
@pytest.mark.parametrize(
    "grid", [GRID, Grid((50, 30, 24), oblique([-1.5, 2, 2.5], (50, 30, 24), shear=0.2))]
)
def test_shell_matches_subsampled_voxels(grid, inward):
    white, pial, faces, cortex = shell(18, 21, centre=(0.4, -1.3, 2.2))
    parts = [(white, pial, faces[:, ::-1] if inward else faces, cortex)]
    assert volume(parts, grid) == pytest.approx(ball(21) - ball(18), rel=2e-3)
    fraction = tissue_fraction(grid, parts).ravel()
    centres = grid.centres() - (0.4, -1.3, 2.2)
    close = abs(np.linalg.norm(centres, axis=1) - 19.5) < 4
    assert not fraction[~close].any()
    offsets = (np.indices((10, 10, 10)).reshape(3, -1).T - 4.5) / 10 @ grid.affine[:3, :3].T
    radii = np.linalg.norm(centres[close][::5, None] + offsets, axis=2)
    errors = fraction[close][::5] - (abs(radii - 19.5) < 1.5).mean(axis=1)
    assert abs(errors).max() < 0.08
    assert errors.std() < 0.015


def test_box_on_voxel_faces_is_exact():
    depth = abs(GRID.centres()).max(axis=1).reshape(GRID.shape)
    expected = (depth > 5) & (depth < 11)
    np.testing.assert_allclose(tissue_fraction(GRID, [box(5, 11)]), expected, atol=1e-4)


def test_rays_through_vertices_and_edges_do_not_leak():
    # With 17 rays to a 2 mm voxel, one runs through each (-16/17, -16/17) mod 2.
    white, pial, faces, cortex = box(4, 10)
    shift = [-16 / 17, -16 / 17, 0]
    parts = [(white + shift, pial + shift, faces, cortex)]
    assert volume(parts) == pytest.approx(20**3 - 8**3, rel=1e-5)


def test_overlapping_parts_count_once():
    parts = [shell(0, 12, centre=(x, 0, 0)) for x in (-5, 5)]
    lens = np.pi * (4 * 12 + 10) * (2 * 12 - 10) ** 2 / 12
    assert volume(parts) == pytest.approx(2 * ball(12) - lens, rel=3e-3)


def test_surface_that_runs_through_itself_counts_once():
    (white, first, faces, cortex), (_, second, _, _) = (shell(0, 12, (x, 0, 0)) for x in (-5, 5))
    twice = np.vstack([faces, faces + len(white)])
    part = (np.vstack([white, white]), np.vstack([first, second]), twice, np.tile(cortex, 2))
    lens = np.pi * (4 * 12 + 10) * (2 * 12 - 10) ** 2 / 12
    assert volume([part]) == pytest.approx(2 * ball(12) - lens, rel=3e-3)


def test_white_outside_pial_is_no_tissue_and_takes_none_from_another_part():
    white, pial, faces, cortex = shell(12, 12)
    lens = np.pi * (4 * 12 + 6) * (2 * 12 - 6) ** 2 / 12
    crossed = (white + np.array([6, 0, 0]), pial, faces, cortex)
    assert volume([crossed]) == pytest.approx(ball(12) - lens, rel=4e-3)
    assert volume([crossed, shell(0, 20)]) == pytest.approx(ball(20), rel=2e-3)


def test_medial_wall_adds_nothing():
    white, pial, faces, _ = shell(18, 21)
    parts = [(white, pial, faces, white @ [1, 0.01, 0.02] > 0)]
    assert volume(parts) == pytest.approx((ball(21) - ball(18)) / 2, rel=5e-3)
    assert not tissue_fraction(GRID, parts)[:15].any()
    assert volume([(white, pial, faces, np.zeros(len(white), bool))]) == 0


def test_surfaces_beyond_the_grid_are_clipped():
    parts = [shell(12, 21, centre=(0.4, -1.3, 2.2))]
    affine = GRID.affine.copy()
    affine[:3, 3] += [20, 24, 18]
    inside = tissue_fraction(Grid((12, 9, 11), affine), parts)
    np.testing.assert_allclose(inside, tissue_fraction(GRID, parts)[10:22, 12:21, 9:20], atol=1e-3)
    assert (tissue_fraction(GRID, [box(0, 1000)]) == 1).all()
    assert volume([shell(5, 8, centre=(1e12, 0, -1e12), level=2)]) == 0


@pytest.mark.parametrize("axis", range(3))
def test_a_tenth_of_a_movement_changes_the_smoothed_map_by_a_tenth(axis):
    def moved(length):
        part = shell(18, 21, centre=0.3 + length * np.eye(3)[axis])
        return smooth(tissue_fraction(GRID, [part]), 2, 10)

    whole, tenth = moved(0.5) - moved(-0.5), moved(0.05) - moved(-0.05)
    assert np.linalg.norm(10 * tenth - whole) < 0.15 * np.linalg.norm(whole)


def test_many_layers_and_any_number_of_workers():
    parts = [shell(radius, radius + 1, level=3) for radius in range(10, 32, 2)]
    with using(Resources(workers=1)):
        serial = tissue_fraction(GRID, parts)
    with using(Resources(workers=7)):
        np.testing.assert_array_equal(tissue_fraction(GRID, parts), serial)
    between = sum((signed_volumes(p, f) - signed_volumes(w, f)).sum() for w, p, f, _ in parts)
    assert serial.sum() * 8 == pytest.approx(between, rel=2e-3)


def test_mismatched_parts_are_refused():
    white, pial, faces, cortex = shell(5, 8, level=1)
    for part in [(white, pial[1:], faces, cortex), (white, pial, faces + 1, cortex)]:
        with pytest.raises(InputError, match="one mesh"):
            tissue_fraction(GRID, [part])
