from functools import partial

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from morpho.errors import InputError, MorphoWarning
from morpho.mesh import thin_plate
from morpho.mesh.basics import edges, signed_volumes
from morpho.mesh.level_set import marching_tetrahedra
from tests.mesh.shapes import random_sphere

from_points = partial(thin_plate.boundary_from_points, sites=200, spacing=1.0)
from_mask = partial(thin_plate.boundary_from_mask, sites=200, spacing=1.0)
AXES = np.array([12.0, 8.0, 5.0])
GRID = np.moveaxis(np.indices((32, 32, 32)), 0, -1) - 15.3
BALL = np.linalg.norm(GRID, axis=-1) < 7


def check_ellipsoid(vertices, faces, axes, tolerance):
    assert len(vertices) - len(edges(faces)) + len(faces) == 2
    assert np.abs(np.linalg.norm(vertices / axes, axis=1) - 1).max() < tolerance
    volume = abs(signed_volumes(vertices, faces).sum())
    assert volume == pytest.approx(4 / 3 * np.pi * np.prod(axes), rel=0.03)


@pytest.mark.parametrize("with_normals", [False, True])
def test_points_of_an_ellipsoid(with_normals):
    points = random_sphere(800)[0]
    vertices, faces = from_points(points * AXES + 100, points / AXES if with_normals else None)
    check_ellipsoid(vertices - 100, faces, AXES, 0.04)
    assert signed_volumes(vertices, faces).sum() > 0


def test_contours_that_are_dense_within_slices():
    height, azimuth = np.meshgrid(np.linspace(-0.95, 0.95, 9), np.linspace(0, 6.25, 150))
    ring = np.sqrt(1 - height**2) * np.exp(1j * azimuth)
    points = 10 * np.stack([ring.real, ring.imag, height], axis=-1).reshape(-1, 3)
    check_ellipsoid(*from_points(points), np.full(3, 10), 0.02)


def test_the_bending_penalty_removes_noise():
    directions = random_sphere(200)[0]
    points = directions * np.random.default_rng(1).normal(10, 0.3, (200, 1))
    rough, smooth = (
        np.linalg.norm(from_points(points, directions, smoothing)[0], axis=1).std()
        for smoothing in (0, 10)
    )
    assert smooth < rough / 2


def test_a_mask_lands_where_its_affine_puts_it():
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec([0.2, 0.3, 0.1]).as_matrix() * [-1, 0.8, 1.2]
    affine[:3, 3] = [50, -20, 5] - affine[:3, :3] @ np.full(3, 15.3)
    mask = np.linalg.norm(GRID @ affine[:3, :3].T / AXES, axis=-1) < 1
    vertices, faces = from_mask(mask, affine)
    check_ellipsoid(vertices - [50, -20, 5], faces, AXES, 0.1)
    assert signed_volumes(vertices, faces).sum() > 0


def test_specks_and_cavities_are_mended_with_a_warning():
    mask = BALL.copy()
    mask[0, 0, :2], mask[15, 15, 15] = True, False
    with pytest.warns(MorphoWarning, match="2 voxels apart.* 1 in cavities"):
        vertices, faces = from_mask(mask, np.eye(4))
    check_ellipsoid(vertices - 15.3, faces, np.full(3, 7), 0.08)


def test_a_ring_is_refused_with_its_euler_number():
    ring = np.hypot(np.hypot(GRID[..., 0], GRID[..., 1]) - 9, GRID[..., 2]) < 4
    with pytest.raises(InputError, match="1 handle, and its Euler number is 0"):
        from_mask(ring, np.eye(4), smoothing=0.1)


def test_any_field_gives_a_closed_oriented_mesh():
    field = np.pad(np.random.default_rng(0).normal(size=(6, 7, 5)), 1, constant_values=1)
    faces = marching_tetrahedra(field)[1]
    sides = [(a, b) for face in faces.tolist() for a, b in zip(face, np.roll(face, 1), strict=True)]
    assert len(set(sides)) == len(sides)
    assert set(sides) == {(b, a) for a, b in sides}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_mask(BALL * 17, np.eye(4)), "label=17"),
        (lambda: from_mask(BALL * 0, np.eye(4)), "empty"),
        (lambda: from_mask(np.ones((1, 1, 2)), np.eye(4)), "only 2 voxels"),
        (lambda: from_mask(BALL, np.zeros((4, 4))), "singular"),
        (lambda: from_mask(BALL, np.eye(4), smoothing=-1), "smoothing is -1"),
        (lambda: from_mask(BALL, np.eye(4), spacing=0.001), "Raise spacing"),
        (lambda: from_mask(BALL, np.eye(4), sites=10**7), "Lower sites"),
        (lambda: from_points(random_sphere(50)[0] * [1, 1, 0]), "lie in a plane"),
        (lambda: from_points(10 * np.abs(random_sphere(60)[0]), smoothing=1), "does not close"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
