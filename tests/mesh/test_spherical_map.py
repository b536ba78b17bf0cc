import numpy as np
import pytest
from numpy.testing import assert_allclose

from morpho.errors import InputError
from morpho.mesh.folds import unfold
from morpho.mesh.icosphere import icosphere
from morpho.mesh.spherical_map import parameterize
from tests.mesh import shapes

POINTS, FACES = icosphere(3)


def horseshoe():
    x, y, z = POINTS.T
    return np.column_stack([(8 + x) * np.cos(2.8 * z), (8 + x) * np.sin(2.8 * z), -y])


def with_collapsed_triangles():
    vertices = shapes.lumpy(POINTS)
    vertices[FACES[::200]] = vertices[FACES[::200, :1]]
    return vertices


@pytest.mark.parametrize(
    ("vertices", "faces"),
    [
        pytest.param(shapes.lumpy(POINTS), FACES, id="lumpy"),
        pytest.param(1e-6 * shapes.lumpy(POINTS) + 5, FACES, id="tiny and off centre"),
        pytest.param(POINTS * [1, 1, 30], FACES, id="needle"),
        pytest.param(POINTS * [30, 20, 1], FACES, id="plate"),
        pytest.param(horseshoe(), FACES, id="horseshoe"),
        pytest.param(with_collapsed_triangles(), FACES, id="collapsed"),
        pytest.param(*shapes.random_sphere(1500, crowding=2), id="uneven"),
        pytest.param(*icosphere(0), id="icosahedron"),
    ],
)
def test_the_map_covers_the_sphere_once_with_fair_areas(vertices, faces):
    sphere = parameterize(vertices, faces)
    assert_allclose(np.linalg.norm(sphere, axis=1), 1)
    products = shapes.triple_products(sphere, faces)
    assert (products > 0).all()
    cosines = (sphere[faces] * sphere[faces[:, [1, 2, 0]]]).sum(axis=(1, 2))
    assert 2 * np.arctan2(products, 1 + cosines).sum() == pytest.approx(4 * np.pi)
    assert shapes.fair_share(vertices, faces, sphere) >= 0.95


@pytest.mark.parametrize("winding", [1, -1])
def test_a_sphere_maps_to_itself(winding):
    sphere = parameterize(40 * POINTS + 7, FACES[:, ::winding])
    assert shapes.degrees_between(sphere, POINTS).max() < 0.5


def pinched():
    return np.where(FACES == 641, 0, FACES)


@pytest.mark.parametrize(
    ("faces", "count", "fault", "euler"),
    [
        (shapes.torus()[1], 288, "1 handle", 0),
        (FACES[1:], 642, "open along 3 edges", 1),
        (FACES, 643, "1 of its vertices belong to no triangle", 3),
        (np.vstack([FACES, FACES + 642]), 1284, "2 separate pieces", 4),
        (np.vstack([FACES, FACES[:1]]), 642, "more than two triangles", 3),
        (np.vstack([FACES[1:], FACES[:1, ::-1]]), 642, "opposite senses", 2),
        (pinched(), 641, "pinched to a single vertex in 1 place", 1),
    ],
)
def test_other_topologies_are_refused_with_their_euler_number(faces, count, fault, euler):
    vertices = np.random.default_rng(0).normal(size=(count, 3))
    with pytest.raises(InputError, match=f"{fault}.*Euler number is {euler},"):
        parameterize(vertices, faces)


@pytest.mark.slow
def test_unfolding_moves_only_the_neighbourhood_of_a_tangle():
    points, faces = icosphere(4)
    sphere, patch = points.copy(), np.flatnonzero(points[:, 0] > 0.97)
    sphere[patch] = points[np.random.default_rng(0).permutation(patch)]
    mended = unfold(sphere, faces)
    assert (shapes.triple_products(mended, faces) > 0).all()
    assert_allclose(mended[points[:, 0] < 0.5], points[points[:, 0] < 0.5], atol=1e-15)


@pytest.mark.slow
def test_the_spharm_pdm_sample(real_data):
    vertices, faces = shapes.spharm_pdm(real_data, "surf")
    sphere = parameterize(vertices, faces)
    assert shapes.fair_share(vertices, faces, sphere) >= 0.95
    for points in (sphere, unfold(shapes.spharm_pdm(real_data, "para")[0], faces)):
        assert len(set(np.sign(shapes.triple_products(points, faces)))) == 1
