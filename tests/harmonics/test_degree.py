import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from morpho.harmonics.basis import degrees
from morpho.harmonics.degree import degree_diagnostics, power_spectrum, select_degree
from morpho.harmonics.fit import fit_series
from morpho.mesh.basics import vertex_areas
from tests.harmonics.oracles import dense_basis, lumpy, uneven_sphere


def test_diagnostics_match_errors_measured_on_the_mesh():
    points, faces = uneven_sphere()
    areas, values, ell = vertex_areas(points, faces), lumpy(points), degrees(16)
    fit = fit_series(points, values, 16, areas)
    found = degree_diagnostics(power_spectrum(fit.coefficients), fit.residual.sum(), 2562, 0.005)
    design = dense_basis(16, points) * np.exp(-0.005 * ell * (ell + 1))
    errors = [values - (design * (ell <= k)) @ fit.coefficients for k in range(17)]
    squares = np.average(np.square(errors).sum(axis=2), axis=1, weights=areas)
    assert_allclose(found.sse, 4 * np.pi * squares, rtol=3e-3)
    assert_allclose(found.rmse, np.sqrt(squares), rtol=3e-3)


@pytest.mark.parametrize(
    ("vertices", "given", "n"), [(99, None, 99), (10**6, None, 40962), (99, 50, 50)]
)
def test_f_test_by_hand(vertices, given, n):
    found = degree_diagnostics([7, 6, 0.004], 10, vertices, 0, given)
    f = [6 / 3 / (16.004 / (n - 4)), 0.004 / 5 / (10.004 / (n - 9))]
    assert_allclose(found.f, [np.nan, *f])
    assert_allclose(found.p[1:], stats.f.sf(f, [3, 5], [n - 4, n - 9]))


def test_patience_steps_over_empty_degrees():
    power = np.array([1, 100, 0, 50, 0, 20, 0, 0, 0.0])
    assert select_degree(power, 1, 5000, 0) == (2, True)
    assert select_degree(power, 1, 5000, 0, patience=2) == (6, True)
    assert select_degree(power, 1, 5000, 0, patience=20) == (8, False)


def test_a_test_that_never_stops_says_so():
    assert select_degree(np.ones(11), 1, 5000, 0) == (10, False)


def test_rounding_error_is_no_evidence():
    assert select_degree(np.array([1, 100, 1e-22, 1e-23, 1e-24]), 0, 5000, 0) == (2, True)
