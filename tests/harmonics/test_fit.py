import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from morpho.errors import InputError
from morpho.harmonics.basis import degrees
from morpho.harmonics.fit import fit_residuals, fit_series, highest_degree
from morpho.harmonics.kernel import heat_weights, kernel_fwhm, kernel_values, weighted
from morpho.harmonics.synthesis import synthesize
from morpho.mesh.basics import vertex_areas
from morpho.mesh.icosphere import icosphere
from morpho.runtime.resources import Resources, using
from tests.harmonics.oracles import dense_basis, harmonic, lumpy, uneven_sphere

POINTS, FACES = uneven_sphere()
AREAS = vertex_areas(POINTS, FACES)


def dense_fit(design, values, weights):
    root = np.sqrt(weights)[:, None]
    return np.linalg.lstsq(design * root, values * root)[0]


@pytest.mark.slow
@pytest.mark.parametrize("degree", [0, 1, 2, 9, 20])
@pytest.mark.parametrize("by_area", [True, False])
def test_fit_matches_dense_least_squares(degree, by_area):
    values = np.column_stack([lumpy(POINTS), np.random.default_rng(0).normal(size=len(POINTS))])
    weights = AREAS if by_area else np.ones(len(POINTS))
    design = dense_basis(degree, POINTS)
    expected = dense_fit(design, values, weights)
    fit = fit_series(POINTS, values, degree, AREAS if by_area else None)
    assert_allclose(fit.coefficients, expected, rtol=0, atol=2e-6)
    squares = np.average((values - design @ expected) ** 2, axis=0, weights=weights)
    assert_allclose(fit.residual, 4 * np.pi * squares, rtol=1e-4)


@pytest.mark.parametrize(
    ("degree", "bandwidth", "fwhm"),
    [(18, 0.01, 0.34496), (42, 0.001, 0.12516), (52, 0.0005, 0.09662), (78, 0.0001, 0.05963)],
)
def test_published_validation(degree, bandwidth, fwhm):
    points, faces = icosphere()
    truth = harmonic(degree, degree - 1, points)[:, None]
    sharpened = np.exp(degree * (degree + 1) * bandwidth) * truth
    fit = fit_series(points, sharpened, 120, vertex_areas(points, faces))
    found = synthesize(weighted(fit.coefficients, bandwidth, degree), points)
    assert np.abs(found - truth).mean() < 1e-6
    assert kernel_fwhm(bandwidth, degree) == pytest.approx(fwhm, abs=1e-5)


def test_kernel_is_the_sum_of_harmonic_products():
    design, weights = dense_basis(9, POINTS[:40]), heat_weights(0.02, 9)
    expected = design @ (design[0] * weights[degrees(9)])
    apart = np.arccos(np.clip(POINTS[:40] @ POINTS[0], -1, 1))
    assert_allclose(kernel_values(weights, apart), expected, atol=1e-12)
    assert kernel_fwhm(0, 0) == np.inf
    assert kernel_fwhm(0, 1) == pytest.approx(2 * np.arccos(1 / 3))


@pytest.mark.parametrize("bandwidth", [0, 0.01])
def test_residual_fitting_follows_the_published_steps(bandwidth):
    design, kernel, left = dense_basis(8, POINTS), heat_weights(bandwidth, 8), lumpy(POINTS)
    expected = []
    for degree in range(9):
        block = design[:, degrees(8) == degree]
        expected.append(np.linalg.lstsq(block, left)[0])
        left = left - kernel[degree] * block @ expected[-1]
    fit = fit_residuals(POINTS, lumpy(POINTS), kernel)
    assert_allclose(fit.coefficients, np.vstack(expected), atol=1e-4)
    assert_allclose(fit.residual, 4 * np.pi * np.mean(left**2, axis=0), rtol=1e-5)


def test_residual_fitting_is_nearly_least_squares_on_an_icosphere():
    points = icosphere(4)[0]
    once = fit_residuals(points, lumpy(points), np.ones(11))
    best = fit_series(points, lumpy(points), 10)
    assert np.abs(once.coefficients - best.coefficients).max() < 0.01 * best.coefficients.max()


def test_columns_do_not_disturb_each_other():
    bumps = lumpy(POINTS)[:, 0]
    sizes = np.r_[0, 10.0 ** np.arange(-6, 8)]
    fit = fit_series(POINTS, np.outer(bumps, sizes), 12, AREAS)
    expected = dense_fit(dense_basis(12, POINTS), bumps[:, None], AREAS)
    assert (np.abs(fit.coefficients - expected * sizes) <= 2e-6 * sizes).all()


def test_workers_do_not_change_the_fit():
    fits = []
    for count in (1, 3):
        with using(Resources(workers=count)):
            fits.append(fit_series(POINTS, np.tile(lumpy(POINTS), 2), 30, AREAS).coefficients)
    assert_array_equal(*fits)


def test_highest_degree_leaves_two_vertices_per_coefficient():
    assert [highest_degree(n) for n in (12, 642, 10242, 29281, 29282, 10**6)] == [
        1, 16, 70, 119, 120, 120
    ]  # fmt: skip
    with pytest.raises(InputError, match=r"Degree 35 .* 2,562 vertices.* degree 34 or less"):
        fit_series(POINTS, POINTS, 35)


def test_a_hole_is_located():
    keep = POINTS[:, 0] < 0.8
    with pytest.raises(InputError, match=r"does not converge.*hole.*around \((1\.00|0\.99),"):
        fit_series(POINTS[keep], lumpy(POINTS)[keep], 20, AREAS[keep])
