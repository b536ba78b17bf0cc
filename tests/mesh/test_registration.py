import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from morpho.errors import MorphoWarning
from morpho.mesh import folds
from morpho.mesh.basics import unit
from morpho.mesh.icosphere import icosphere
from morpho.mesh.mirror import mirror_correspondence
from morpho.mesh.registration import register
from morpho.mesh.resample import interpolation_matrix
from morpho.mesh.warp import without_folds
from tests.mesh.shapes import degrees_between, fsaverage5, lumpy, swirled, triple_products

POINTS, FACES = icosphere(4)
TURN = Rotation.from_rotvec([1.0, -2.0, 0.5]).as_matrix()
MIRROR_X = np.diag([-1.0, 1.0, 1.0])


@pytest.mark.slow
@pytest.mark.parametrize("handedness", [1, -1])
def test_a_planted_warp_and_rotation_are_undone(handedness):
    truth = swirled(POINTS)
    vertices = 0.3 * lumpy(truth) @ TURN.T + 20
    found = register(vertices, FACES, handedness * POINTS @ TURN, lumpy(POINTS), FACES, POINTS)
    assert (triple_products(found, FACES) > 0).all()
    rigid = Rotation.align_vectors(truth, POINTS)[0].apply(POINTS.copy())
    assert degrees_between(rigid, truth).mean() > 5
    assert degrees_between(found, truth).mean() < 2.5


@pytest.mark.slow
def test_an_unrelated_shape_is_warned_of():
    points, faces = icosphere(3)
    rough = 50 * points * np.random.default_rng(0).uniform(0.9, 1.1, (len(points), 1))
    with pytest.warns(MorphoWarning, match="same hemisphere"):
        register(rough, faces, points, lumpy(points), faces, points)


def hemispheres(right_to_left):
    """Two sides of one shape; `right_to_left` gives the left twin of each point on the right."""
    shift = np.array([35, 0, 0])
    return lumpy(POINTS) - shift, (lumpy(right_to_left) - shift) @ MIRROR_X


@pytest.mark.parametrize("signs", [(-1, 1, 1), (1, -1, 1), (1, 1, 1)])
def test_a_symmetric_template_gives_the_exact_mirror(signs):
    left, right = hemispheres(POINTS * signs)
    tilt = Rotation.from_rotvec([0.1, 0.15, -0.1]).as_matrix()
    found = mirror_correspondence(left @ tilt, right @ tilt, FACES, POINTS)
    assert_allclose(found, POINTS * signs, atol=1e-12)


def test_any_plane_of_the_sphere_can_be_the_mirror():
    left, right = hemispheres(POINTS * [1, -1, 1])
    found = mirror_correspondence(left, right, FACES, POINTS @ TURN)
    assert_allclose(found, POINTS * [1, -1, 1] @ TURN, atol=1e-6)


@pytest.mark.slow
def test_true_asymmetry_is_not_warped_away():
    left, right = hemispheres(POINTS @ MIRROR_X)
    right += 6 * POINTS * np.exp(8 * (POINTS[:, 1:2] - 1))
    assert_allclose(mirror_correspondence(left, right, FACES, POINTS), POINTS @ MIRROR_X)


@pytest.mark.slow
@pytest.mark.parametrize("turn", [np.eye(3), TURN])
def test_spheres_that_do_not_mirror_are_warped_until_they_do(turn):
    left, right = hemispheres(swirled(POINTS @ turn, 0.1) @ MIRROR_X)
    found = mirror_correspondence(left, right, FACES, POINTS)
    assert degrees_between(swirled(found @ turn, 0.1) @ MIRROR_X, POINTS).mean() < 1.5


@pytest.mark.slow
def test_fsaverage_sulci_match_across_the_mirror():
    sides = []
    for white, faces, sphere, depth in map(fsaverage5, ("left", "right")):
        sides.append(interpolation_matrix(sphere, faces, POINTS) @ np.c_[white, depth])
    left, right = sides
    found = mirror_correspondence(left[:, :3], right[:, :3], FACES, POINTS)
    assert (triple_products(found, FACES) < 0).all()
    across = interpolation_matrix(POINTS, FACES, found) @ right[:, 3]
    assert np.corrcoef(left[:, 3], across)[0, 1] > 0.95


def bent(shape, seed):
    """The same points of a structure, after a smooth deformation and with a rough boundary."""
    generator = np.random.default_rng(seed)
    waves = np.sin(shape @ generator.normal(0, 0.1, (3, 3)) + generator.uniform(0, 7, 3))
    return shape + waves + generator.normal(0, 0.05, shape.shape)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::morpho.MorphoWarning")
@pytest.mark.parametrize("seed", range(2))
def test_a_smooth_structure_keeps_a_correspondence_that_is_right(seed):
    points, faces = icosphere(3)
    almond = points * [6, 18, 5] + [3, 0, 0] * points[:, 1:2] ** 2  # alike from both ends
    found = register(bent(almond, seed), faces, points, almond, faces, points)
    assert degrees_between(found, points).mean() < 1e-6


def test_slivers_that_cannot_be_turned_back_are_carried_through_a_warp_unflipped(monkeypatch):
    points, faces = icosphere(5)
    sphere = points.copy()
    a, b, c = faces[::2001].T
    sphere[a] = unit(1e-5 * points[a] + points[b] + points[c])
    warped = swirled(sphere)
    assert triple_products(sphere, faces).min() > 0 > triple_products(warped, faces).min()
    monkeypatch.setattr(folds, "_RINGS", ())  # as among other slivers, no nudge helps
    found = without_folds(sphere, warped, faces)
    assert (triple_products(found, faces) > 0).all()
    assert degrees_between(found, warped).max() < 0.2
