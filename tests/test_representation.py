import pickle

import numpy as np
import pytest
from nilearn.datasets import load_fsaverage
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import ConvexHull

from morpho.errors import InputError
from morpho.harmonics.basis import degrees
from morpho.mesh.basics import signed_volumes, vertex_areas
from morpho.representation import WFSRepresentation
from morpho.surface import Surface
from tests.harmonics.oracles import dense_basis, harmonic, linear_series, lumpy, uneven_sphere

POINTS, FACES = uneven_sphere(3)
MESH = Surface(lumpy(POINTS), FACES, POINTS)
fit = WFSRepresentation.fit


@pytest.fixture(scope="module")
def series():
    return fit(MESH, bandwidth=1e-3, degree=8)


def test_a_view_is_the_weighted_cut_of_one_fit(series):
    design, root = dense_basis(16, POINTS), np.sqrt(vertex_areas(POINTS, FACES))[:, None]
    best, ell = np.linalg.lstsq(design * root, MESH.vertices * root)[0], degrees(16)
    assert_allclose(series.coefficients, best[:81], atol=1e-5)
    for bandwidth, degree in [(0.02, 3), (0, 16)]:
        expected = design * np.exp(-bandwidth * ell * (ell + 1)) * (ell <= degree) @ best
        assert_allclose(series.smooth(bandwidth, degree).evaluate(90 * POINTS), expected, atol=1e-5)
    assert repr(series) == "<WFSRepresentation: degree 8, bandwidth 0.001, 3 columns>"


@pytest.mark.parametrize("degree", [6, "auto"])
def test_uniform_weights_are_ordinary_least_squares_at_that_degree(degree):
    series = fit(MESH, degree=degree, weights="uniform")
    expected = np.linalg.lstsq(dense_basis(series.degree, POINTS), MESH.vertices)[0]
    assert_allclose(series.coefficients, expected, atol=1e-5)
    assert series.max_degree == series.degree


@pytest.mark.parametrize("method", ["lstsq", "irf"])
def test_the_automatic_degree_is_the_first_that_fails_its_test(method):
    series = fit(MESH, bandwidth=0.01, method=method, alpha=0.05)
    table = series.diagnostics
    assert list(table) == ["sse", "rmse", "f", "p"]
    assert series.degree == table.index[table.p > 0.05][0]


def test_a_scalar_map_diffuses():
    wave = harmonic(5, -3, POINTS)
    series = fit(MESH, bandwidth=0.01, degree=9, values=wave)
    assert_allclose(series.evaluate(POINTS), np.exp(-0.3) * wave, atol=1e-6)
    with pytest.raises(InputError, match="is a map"):
        series.geometry()


@pytest.mark.parametrize("kernel", [lambda degree: 1 / (1 + degree), 1 / np.arange(1, 8)])
def test_a_custom_kernel_replaces_the_heat_weights(kernel):
    wave = harmonic(4, 2, POINTS)
    series = pickle.loads(pickle.dumps(fit(MESH, degree=6, values=wave, kernel=kernel)))
    assert series.bandwidth is None
    assert_allclose(series.evaluate(POINTS), wave / 5, atol=1e-6)
    assert_allclose(series.smooth(0).evaluate(POINTS), wave, atol=1e-6)
    assert series.kernel(series.fwhm / 2) == pytest.approx(series.kernel(0) / 2)


def test_stored_numbers_give_the_series_back(series):
    full = series.smooth(0, 16)
    stored = WFSRepresentation(full.coefficients, 1e-3, "auto", full.diagnostics.sse[16], 642)
    assert stored.degree == series.smooth(degree="auto").degree
    assert_allclose(stored.diagnostics, series.diagnostics)
    assert not stored.coefficients.flags.writeable


def test_a_template_has_no_diagnostics(series):
    template = WFSRepresentation(series.coefficients)
    assert template.degree == 8
    with pytest.raises(InputError, match="no diagnostics"):
        _ = template.diagnostics
    with pytest.raises(InputError, match="no automatic degree"):
        template.smooth(degree="auto")


def test_an_affine_map_moves_every_point(series):
    affine = np.array([[-1.1, 0.2, 0, 5], [0, 0.9, 0.1, -7], [0.3, 0, 1.2, 11], [0, 0, 0, 1]])
    moved = series.transform(affine)
    expected = series.evaluate(POINTS) @ affine[:3, :3].T + affine[:3, 3]
    assert_allclose(moved.evaluate(POINTS), expected, atol=1e-6)
    assert moved.volume == pytest.approx(-np.linalg.det(affine) * series.volume)
    surface = moved.to_surface()
    assert signed_volumes(surface.vertices, surface.faces).sum() == pytest.approx(
        moved.volume, 1e-3
    )
    assert surface.area == pytest.approx(moved.area, rel=1e-3)


def test_scaling_scales_area_and_error(series):
    larger = series.transform(np.diag([3, 3, 3, 1]))
    before, after = series.geometry(POINTS), larger.geometry(POINTS)
    assert_allclose(after.area_element, 9 * before.area_element)
    assert_allclose(after.relative_area_element, before.relative_area_element)
    assert_allclose(larger.diagnostics.rmse, 3 * series.diagnostics.rmse)


@pytest.mark.parametrize(("bandwidth", "degree"), [(1e-3, 8), (0.01, 12)])
def test_difference_and_blend_act_on_the_points(series, bandwidth, degree):
    other = fit(Surface(lumpy(POINTS[:, ::-1]), FACES, POINTS), bandwidth, degree)
    here, there = series.evaluate(POINTS), other.evaluate(POINTS)
    assert_allclose((series - other).evaluate(POINTS), here - there, atol=1e-6)
    assert_allclose(series.blend(other, 0.3).evaluate(POINTS), 0.7 * here + 0.3 * there, atol=1e-6)


def test_default_points_are_the_icosphere():
    ball = WFSRepresentation(linear_series(5 * np.eye(3)), bandwidth=0)
    surface = ball.to_surface()
    assert_array_equal(ball.evaluate(), surface.vertices)
    assert_allclose(surface.vertices, 5 * surface.sphere, atol=1e-6)
    assert len(surface.vertices) == 40_962


def test_fsaverage5_is_fitted_to_degree_70():
    meshes = load_fsaverage("fsaverage5")
    pial, sphere = (meshes[name].parts["left"] for name in ("pial", "sphere"))
    series = fit(Surface(pial.coordinates, pial.faces, sphere.coordinates), 0, None)
    assert series.degree == 70
    errors = series.evaluate(sphere.coordinates) - pial.coordinates
    assert np.linalg.norm(errors, axis=1).mean() < 0.3


def test_a_mesh_too_uneven_for_its_highest_degree_still_fits_a_low_one():
    points = uneven_sphere(4)[0]
    points = points[points[:, 0] < 0.9]
    faces = ConvexHull(points).simplices
    faces = np.where(signed_volumes(points, faces)[:, None] > 0, faces, faces[:, ::-1])
    mesh = Surface(lumpy(points), faces, points)
    with pytest.raises(InputError, match="does not converge"):
        fit(mesh)
    assert fit(mesh, degree=5).max_degree == 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"degree": 17}, "too high for a mesh of 642 vertices"),
        ({"degree": -1}, "degree is -1"),
        ({"degree": 4.5}, "degree is 4.5"),
        ({"degree": "best"}, "degree is 'best'"),
        ({"bandwidth": -1e-3}, "bandwidth is"),
        ({"bandwidth": np.nan}, "bandwidth is"),
        ({"weights": "equal"}, "'area' or 'uniform'"),
        ({"method": "svd"}, "'lstsq' or 'irf'"),
        ({"alpha": 5}, "alpha is"),
        ({"patience": 0}, "patience is"),
        ({"n_points": 1}, "n_points is"),
        ({"values": np.ones(5)}, "one row per vertex"),
        ({"values": np.full(642, np.nan)}, "642 NaN"),
        ({"values": np.ma.masked_less(np.arange(642), 3)}, "3 NaN, masked"),
        ({"kernel": [0.5, 0.2]}, "start at 1"),
        ({"kernel": [1, np.nan]}, "start at 1"),
        ({"kernel": [1, 0.5], "degree": 4}, "has 2 weights"),
        ({"kernel": "heat"}, "one weight for each degree"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        fit(MESH, **arguments)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda series: fit(Surface(MESH.vertices, FACES)), "no sphere"),
        (lambda series: series.smooth(degree=17), "fitted to degree 16"),
        (lambda series: series.evaluate(POINTS.T), "points has shape"),
        (lambda series: series.evaluate([[0, 0, 0]]), "no place on the sphere"),
        (lambda series: series.transform(np.eye(3)), "4 × 4"),
        (lambda series: series - WFSRepresentation(np.ones(4)), "like with like"),
        (lambda series: WFSRepresentation(np.ones((5, 3))), "5 rows"),
        (lambda series: WFSRepresentation(np.ones(4), residual=1.0), "n_vertices is None"),
    ],
)
def test_misuse_is_named(series, use, message):
    with pytest.raises(InputError, match=message):
        use(series)
