"""The method's reference values, on the left hemisphere of AOMIC-PIOP2 sub-0001."""

import nibabel as nib
import numpy as np
import pytest
from scipy.integrate import lebedev_rule

from morpho.errors import MorphoWarning
from morpho.harmonics.fit import fit_series
from morpho.harmonics.synthesis import synthesize
from morpho.mesh.basics import vertex_areas
from morpho.representation import WFSRepresentation
from morpho.surface import Surface


@pytest.fixture(scope="module")
def folder(real_data):
    return real_data / "aomic/freesurfer/sub-0001/surf"


@pytest.fixture(scope="module")
def mesh(folder):
    return Surface.load(folder / "lh.pial", sphere=folder / "lh.sphere.reg")


@pytest.fixture(scope="module")
def pial(mesh):
    return WFSRepresentation.fit(mesh)


@pytest.fixture(scope="module")
def white(folder):
    return WFSRepresentation.fit(Surface.load(folder / "lh.white", folder / "lh.sphere.reg"))


def rms(vectors, weights=None):
    return np.sqrt(np.average(np.sum(vectors**2, axis=1), weights=weights))


@pytest.mark.slow
def test_automatic_degrees(mesh, pial):
    bandwidths = (0.01, 0.001, 0.0005, 0.0001)
    assert [pial.smooth(bandwidth).degree for bandwidth in bandwidths] == [19, 46, 61, 99]
    assert pial.diagnostics.attrs["stopped"]
    every = WFSRepresentation.fit(mesh, n_points=141_672)
    assert [every.smooth(bandwidth).degree for bandwidth in bandwidths] == [21, 54, 70, 120]
    assert not every.diagnostics.attrs["stopped"]


@pytest.mark.parametrize(
    ("bandwidth", "degree", "mean", "r", "rmse"),
    [
        (0, 120, 3.007, 0.885, 0.273),
        (0.0001, 78, 2.856, 0.858, 0.687),
        (0.0005, 52, 2.547, 0.769, 1.591),
        (0.001, 42, 2.342, 0.696, 2.260),
        (0.01, 18, 1.604, 0.407, 5.952),
    ],
)
def test_thickness_and_error(folder, mesh, white, pial, bandwidth, degree, mean, r, rmse):
    theirs = nib.freesurfer.read_morph_data(folder / "lh.thickness")
    outer = pial.smooth(bandwidth, degree)
    across = (outer - white.smooth(bandwidth, degree)).evaluate(mesh.sphere[theirs > 0])
    ours = np.linalg.norm(across, axis=1)
    assert ours.mean() == pytest.approx(mean, abs=1e-3)
    assert np.corrcoef(ours, theirs[theirs > 0])[0, 1] == pytest.approx(r, abs=1e-3)
    errors = outer.evaluate(mesh.sphere) - mesh.vertices
    assert rms(errors, vertex_areas(mesh.sphere, mesh.faces)) == pytest.approx(rmse, abs=1e-3)
    assert outer.diagnostics.rmse[degree] == pytest.approx(rmse, rel=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("by_area", "distance"), [(True, 0.008), (False, 0.11)])
def test_area_weights_make_the_fitted_degree_unimportant(mesh, by_area, distance):
    weights = vertex_areas(mesh.sphere, mesh.faces) if by_area else None
    high, low = (fit_series(mesh.sphere, mesh.vertices, k, weights).coefficients for k in (120, 78))
    apart = synthesize(high[: len(low)] - low, mesh.sphere)
    assert rms(apart) == pytest.approx(distance, rel=0.05)


@pytest.mark.parametrize(("method", "error"), [("irf", 5.00), ("lstsq", 3.29)])
def test_one_pass_of_residual_fitting_is_not_least_squares(mesh, method, error):
    series = WFSRepresentation.fit(mesh, 0, 20, weights="uniform", method=method)
    errors = series.evaluate(mesh.sphere) - mesh.vertices
    assert rms(errors) == pytest.approx(error, abs=0.005)
    by_area = rms(errors, vertex_areas(mesh.sphere, mesh.faces))
    assert series.diagnostics.rmse[20] == pytest.approx(by_area, rel=3e-3)


def test_smoothing_shrinks_area(mesh, pial):
    assert mesh.area == pytest.approx(116_874, abs=1)
    assert pial.smooth(0, 120).to_surface(mesh).area == pytest.approx(112_718, abs=2)
    assert pial.smooth(1e-4, 78).to_surface(mesh).area == pytest.approx(95_474, abs=2)
    assert pial.smooth(1e-4, 78).area == pytest.approx(95_474, rel=0.005)
    assert pial.smooth(0, 120).volume == pytest.approx(mesh.volume, rel=0.002)


def test_gauss_bonnet(pial):
    points, weights = lebedev_rule(131)
    shape = pial.smooth(0.01, 18).geometry(points.T)
    total = weights @ (shape.gaussian_curvature * shape.area_element)
    assert total == pytest.approx(4 * np.pi, rel=2e-3)


def test_bending_energy_of_a_sharp_cortex_is_flagged(pial):
    assert pial.smooth(0.01, 18).bending_energy > 8 * np.pi
    with pytest.warns(MorphoWarning, match="does not settle"):
        _ = pial.smooth(1e-4, 78).bending_energy
