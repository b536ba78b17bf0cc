from itertools import product

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from morpho.errors import InputError
from morpho.mesh.icosphere import icosphere
from morpho.mesh.resample import sphere_faces
from morpho.mesh.shape import fractal_dimension, gyrification_index
from tests.mesh.shapes import lumpy, sheet


def test_gyrification_of_a_cube_with_a_pit():
    corners = np.array([*product([-1.0, 1.0], repeat=3), (0, 0, 1)])
    faces = sphere_faces(corners)
    assert gyrification_index(corners, faces) == pytest.approx(1)
    corners[-1] = 0
    assert gyrification_index(corners, faces) == pytest.approx((20 + 4 * np.sqrt(2)) / 24)
    with pytest.raises(InputError, match="flat"):
        gyrification_index(*sheet(3, 3))


def test_smooth_surfaces_have_dimension_two_however_few_their_vertices():
    vertices, faces = sheet(3, 2)
    assert fractal_dimension(vertices, faces) == pytest.approx(2, abs=1e-9)
    for level in (2, 4):
        assert fractal_dimension(*icosphere(level)) == pytest.approx(2, abs=0.04)


def test_a_stack_of_sheets_that_fills_a_box_has_dimension_three():
    vertices, faces = sheet(3, 2)
    stack = np.vstack([vertices + np.array([0, 0, z]) for z in np.linspace(0, 0.499, 60)])
    faces = np.vstack([faces + 6 * layer for layer in range(60)])
    assert fractal_dimension(stack, faces) == pytest.approx(3, abs=1e-9)


def test_dimension_ignores_position_orientation_and_size():
    points, faces = icosphere(3)
    moved = 0.1 * Rotation.from_rotvec([0.3, 1, 2]).apply(lumpy(points)) + 40
    expected = fractal_dimension(lumpy(points), faces)
    assert fractal_dimension(moved, faces) == pytest.approx(expected, abs=1e-3)
