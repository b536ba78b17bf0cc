import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

from morpho.mesh.cortex import cortex_from_gap
from morpho.mesh.distance import distance_to_mesh, minimum_distance
from morpho.mesh.icosphere import icosphere
from tests.mesh.shapes import lumpy, sheet, subject_file


def test_only_the_largest_touching_patch_is_left_out():
    points, faces = icosphere(3)
    wall, spot = points[:, 0] > 0.7, points[:, 0] < -0.95
    pial = points * np.where(wall | spot, 50.4, 53)[:, None]
    assert_array_equal(cortex_from_gap(50 * points, pial, faces), ~wall)
    assert cortex_from_gap(50 * points, 53 * points, faces).all()


def test_distances_are_those_of_a_quadratic_programme_for_each_triangle():
    points, faces = icosphere(1)
    vertices = lumpy(points)
    vertices[faces[3, 0]] = vertices[faces[3, 1]]
    probes = np.random.default_rng(0).normal(0, 35, (40, 3))

    def closest(offsets):
        weights = nnls(np.vstack([offsets.T, np.ones(3)]), [0, 0, 0, 1])[0]
        return np.linalg.norm(weights @ offsets / weights.sum())

    expected = [min(map(closest, vertices[faces] - probe)) for probe in probes]
    assert_allclose(distance_to_mesh(probes, vertices, faces), expected, rtol=1e-7)


def test_sliding_along_the_surface_adds_no_thickness():
    white, faces = sheet(12, 12)
    thickness = minimum_distance(white, white + np.array([1.3, 0.4, 2.5]), faces)
    assert_allclose(thickness.reshape(12, 12)[2:-2, 2:-2], 2.5)


@pytest.mark.slow
def test_the_real_subject_agrees_with_freesurfer(real_data):
    (white, faces), (pial, _) = (subject_file(real_data, f"lh.{n}") for n in ("white", "pial"))
    theirs = subject_file(real_data, "lh.thickness")
    cortex = theirs > 0
    assert np.mean(cortex_from_gap(white, pial, faces) == cortex) > 0.995
    ours = minimum_distance(white, pial, faces)
    assert abs(np.mean((ours - theirs)[cortex])) < 0.05
    assert np.corrcoef(ours[cortex], theirs[cortex])[0, 1] > 0.94
