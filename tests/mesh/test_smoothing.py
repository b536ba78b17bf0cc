import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import eigh
from scipy.special import eval_legendre

from morpho.errors import InputError, MorphoError
from morpho.mesh.basics import vertex_areas
from morpho.mesh.diffusion import MaskedSmoother
from morpho.mesh.icosphere import icosphere
from morpho.mesh.smoothing import smooth_map
from tests.mesh.shapes import random_sphere, sheet

METHODS = ["diffusion", "heat-kernel", "eigenfunctions"]
TIME_PER_SQUARED_FWHM = 1 / (16 * np.log(2))


@pytest.fixture(params=METHODS)
def method(request):
    if request.param == "eigenfunctions":
        pytest.importorskip("lapy")
    return request.param


@pytest.mark.slow
def test_harmonics_decay_as_on_the_true_sphere(method):
    points, faces = icosphere(4)
    degrees = np.array([0, 1, 3, 6, 10])
    waves = eval_legendre(degrees, (points @ [0.6, 0, 0.8])[:, None])
    values, fwhm = smooth_map(50 * points, faces, waves, method, None, fwhm=35)
    gains = np.exp(-degrees * (degrees + 1) * TIME_PER_SQUARED_FWHM * (35 / 50) ** 2)
    assert_allclose(values, waves * gains, atol=0.04 if method == "heat-kernel" else 0.006)
    assert fwhm == pytest.approx(35, rel=0.01)


@pytest.mark.parametrize("fwhm", [0.02, 0.4, 3.0])
@pytest.mark.parametrize("implicit", [False, True])
def test_diffusion_is_the_exponential_of_lapys_operator(fwhm, implicit, monkeypatch):
    lapy = pytest.importorskip("lapy")
    points, faces = random_sphere(200)
    if implicit:
        monkeypatch.setattr("morpho.mesh.diffusion._MOST_PRODUCTS", 0)
    solver = lapy.Solver(lapy.TriaMesh(points, faces), lump=True)
    rates, modes = eigh(solver.stiffness.toarray(), solver.mass.toarray())
    values = np.random.default_rng(0).normal(size=200)
    decay = np.exp(-rates * TIME_PER_SQUARED_FWHM * fwhm**2)
    expected = modes @ (decay * (modes.T @ (solver.mass @ values)))
    found = MaskedSmoother(points, faces, None, fwhm)(values)
    assert_allclose(found, expected, atol=2e-5)


@pytest.mark.parametrize("name", ["diffusion", "heat-kernel"])
def test_triangles_without_area_do_no_harm(name):
    points, faces = icosphere(3)
    vertices = points.copy()
    vertices[faces[0]] = vertices[faces[0, 0]]
    vertices[faces[700, 0]] = vertices[faces[700, 1:]].mean(axis=0)
    values = smooth_map(vertices, faces, vertices[:, 0], name, None, fwhm=0.8).values
    assert_allclose(values, vertices[:, 0] * np.exp(-2 * 0.64 * TIME_PER_SQUARED_FWHM), atol=0.04)


def test_nothing_enters_from_outside_the_mask(method):
    points, faces = icosphere(3)
    height = points[:, 2]
    mask = (np.abs(height) > 0.2) & (height < 0.8)
    mask[0] = True  # the pole, an island
    values = np.where(mask, np.select([height > 0.9, height > 0], [7.0, 3.0], -1.0), 1e9)
    values[11] = np.nan
    smoothed = smooth_map(points, faces, values, method, mask, fwhm=1.0).values
    assert_allclose(smoothed, np.where(mask, values, np.nan), rtol=1e-9)


def test_no_heat_crosses_the_rim():
    vertices, faces = sheet(60, 8)
    x, mask = vertices[:, 0], vertices[:, 0] < 40
    # The last vertex in the mask keeps its whole cell, so the insulated wall is at x = 39.5.
    wave = np.cos(2 * np.pi * x / 39.5)
    smoothed = MaskedSmoother(vertices, faces, mask, 15)(wave)
    gain = np.exp(-((2 * np.pi / 39.5) ** 2) * TIME_PER_SQUARED_FWHM * 15**2)
    assert_allclose(smoothed[mask], gain * wave[mask], atol=0.005)
    areas = vertex_areas(vertices, faces)[mask]
    assert areas @ smoothed[mask] == pytest.approx(areas @ wave[mask], abs=1e-9)


def test_each_map_has_its_own_gaps_and_threads_agree():
    points, faces = icosphere(3)
    generator = np.random.default_rng(0)
    maps = np.where(generator.random((642, 6)) < 0.3, np.nan, np.arange(6.0))
    smoother = MaskedSmoother(points, faces, None, 0.5)
    assert_allclose(smoother(maps), maps, atol=1e-12)
    maps += generator.normal(size=maps.shape)
    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(list(pool.map(smoother, maps.T)), [smoother(each) for each in maps.T])
    assert_allclose(MaskedSmoother(points, faces, None, 0)(maps), maps, atol=1e-9)


@pytest.mark.parametrize("sigma", [0.5, 1.0])
def test_the_heat_kernel_reports_the_width_of_its_impulse_response(sigma):
    vertices, faces = sheet(71, 71, step=1.2)
    vertices = vertices @ np.array([[1, 0, 0], [-0.5, np.sqrt(0.75), 0], [0, 0, 1]])
    squares = ((vertices - vertices[len(vertices) // 2]) ** 2).sum(axis=1)
    response, fwhm = smooth_map(
        vertices, faces, squares == 0, "heat-kernel", None, sigma=sigma, iterations=100
    )
    assert fwhm == pytest.approx(np.sqrt(4 * np.log(2) * response @ squares), rel=0.02)
    assert fwhm < 0.9 * np.sqrt(8 * np.log(2) * 100) * sigma


@pytest.mark.slow
def test_a_series_cut_short_reports_its_true_width():
    pytest.importorskip("lapy")
    points, faces = icosphere(4)
    fwhm = smooth_map(points, faces, points[:, 0], "eigenfunctions", None, fwhm=0, terms=81).fwhm
    angles, degrees = np.linspace(0, 0.4, 400), np.arange(9)
    kernel = eval_legendre(degrees, np.cos(angles)[:, None]) @ (2 * degrees + 1)
    assert fwhm == pytest.approx(2 * angles[np.argmax(kernel < kernel[0] / 2)], rel=0.08)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "lapy", None)
    points, faces = icosphere(1)
    with pytest.raises(MorphoError, match=r"pip install '\.\[mesh\]'"):
        smooth_map(points, faces, points, "eigenfunctions", None, fwhm=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fwhm": -1}, "fwhm is -1"),
        ({"fwhm": np.nan}, "fwhm is nan"),
        ({"fwhm": "10"}, "fwhm is '10'"),
        ({"fwhm": None}, "no width"),
        ({"sigma": 1}, "given fwhm and sigma"),
        ({"method": "gauss"}, "'heat-kernel'"),
        ({"mask": np.arange(42)}, "not indices"),
        ({"mask": np.zeros(42, bool)}, "no finite value"),
        ({"values": np.ones((3, 42))}, "42 vertices"),
        ({"values": ["a"] * 42}, "must hold numbers"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    arguments = {"values": np.ones(42), "method": "diffusion", "mask": None, "fwhm": 1} | changes
    with pytest.raises(InputError, match=message):
        smooth_map(*icosphere(1), **arguments)
