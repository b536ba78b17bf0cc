import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from scipy.special import elliprg

from morpho.errors import MorphoWarning
from morpho.harmonics import geometry as shape
from morpho.harmonics.basis import mirror, resized
from morpho.harmonics.fit import fit_series
from morpho.mesh.basics import unit
from morpho.mesh.icosphere import icosphere
from tests.harmonics.oracles import linear_series

TILT = Rotation.from_rotvec([0.4, -0.9, 0.3]).as_matrix()


def ellipsoid_curvatures(positions, axes):
    support = 1 / np.linalg.norm(positions / axes**2, axis=1)
    mean = support**3 * (np.sum(axes**2) - np.sum(positions**2, axis=1)) / (2 * axes.prod() ** 2)
    return mean, support**4 / axes.prod() ** 2, unit(positions / axes**2)


@pytest.mark.parametrize("axes", [(40.0, 40, 40), (30.0, 70, 45)])
@pytest.mark.parametrize(
    "turn", [np.eye(3), TILT, TILT * [-1, 1, 1]], ids=["", "tilted", "mirrored"]
)
@pytest.mark.parametrize("level", [2, 5])
def test_ellipsoids_give_their_closed_forms(axes, turn, level):
    axes, points = np.array(axes), icosphere(level)[0]
    matrix = axes[:, None] * turn
    series = resized(linear_series(matrix, (100, -200, 50)), 6)
    found = shape.geometry(series, points)
    positions = points @ matrix.T
    mean, gaussian, normals = ellipsoid_curvatures(positions, axes)
    area = axes.prod() * np.linalg.norm(positions / axes**2, axis=1)
    total = 4 * np.pi * axes.prod() * elliprg(*axes**-2)
    spread = np.sqrt(np.abs(mean**2 - gaussian))
    assert_allclose(found.normals, normals, atol=1e-6)
    assert_allclose(found.mean_curvature, mean, rtol=1e-6)
    assert_allclose(found.gaussian_curvature, gaussian, rtol=1e-6)
    assert_allclose(found.principal_curvatures.T, [mean + spread, mean - spread], rtol=1e-6)
    assert_allclose(found.area_element, area, rtol=1e-6)
    assert_allclose(shape.area_element(series, points), area, rtol=1e-6)
    assert_allclose(found.relative_area_element, area / total, rtol=1e-6)
    assert shape.total_area(series) == pytest.approx(total, rel=1e-9)
    assert shape.enclosed_volume(series) == pytest.approx(4 / 3 * np.pi * axes.prod(), rel=1e-12)


def test_metric_is_along_the_spheres_unit_vectors():
    points, matrix = icosphere(2)[0], np.array([[3], [7], [4]]) * TILT
    phi = np.arctan2(points[:, 1], points[:, 0])
    east = np.column_stack([-np.sin(phi), np.cos(phi), 0 * phi])
    tangents = np.stack([np.cross(east, points), east], axis=1) @ matrix.T
    found = shape.geometry(linear_series(matrix), points).metric
    assert_allclose(found, tangents @ tangents.mT, atol=1e-6)


def test_curvature_does_not_depend_on_the_parameterisation():
    points, axes = icosphere(4)[0], np.array([30.0, 70, 45])
    positions = unit(points + np.array([0.2, 0.1, -0.15])) * axes
    series = fit_series(points, positions, 16).coefficients
    found = shape.geometry(series, points)
    mean, gaussian, _ = ellipsoid_curvatures(positions, axes)
    assert_allclose(found.mean_curvature, mean, rtol=1e-4)
    assert_allclose(found.gaussian_curvature, gaussian, rtol=1e-4)
    mirrored = shape.geometry(mirror(series), points * [1, -1, 1])
    assert_allclose(mirrored.mean_curvature, mean, rtol=1e-4)


def test_bending_energy_of_a_sphere_and_a_spheroid():
    assert shape.bending_energy(linear_series(7 * TILT)) == pytest.approx(8 * np.pi, rel=1e-9)
    # A prolate spheroid with axes 1, 1 and 3.
    willmore = np.pi * (7 / 3 + 2 / 27 + 9 * np.arcsin(np.sqrt(8) / 3) / np.sqrt(8))
    found = shape.bending_energy(linear_series(np.diag([1, 1, 3]) @ TILT))
    assert found == pytest.approx(4 * willmore - 8 * np.pi, rel=1e-6)


@pytest.mark.slow
def test_bending_energy_warns_of_a_crease():
    with pytest.warns(MorphoWarning, match="does not settle"):
        shape.bending_energy(linear_series(np.diag([1, 1, 1e-3])))
