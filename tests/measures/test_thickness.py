import numpy as np
import pytest

import morpho
from morpho.mesh.icosphere import icosphere
from tests.cohorts import shell


def values(cohort, measure, **settings):
    study = morpho.Study(cohort, "s", **{"sphere": 3, "degree": 6, **settings})
    return study.values(measure)[1]["whole"][0]


@pytest.fixture
def cohort(tmp_path):
    return morpho.Cohort.open(tmp_path / "c.morpho", create=True)


@pytest.mark.slow
def test_concentric_spheres_shrink_by_the_weight_of_degree_one(cohort):
    cohort.add_scan(
        "a", whole=shell(thickness=3, level=3), affine=np.diag([1.2, 1.2, 1.2, 1]), space="scaled"
    )
    np.testing.assert_allclose(values(cohort, "thickness", bandwidth=0.05), 3 * np.exp(-0.1), 1e-5)
    common = morpho.Thickness(space="common")
    np.testing.assert_allclose(values(cohort, common, bandwidth=0), 3.6, 1e-5)


@pytest.mark.parametrize("name", ["paired-thickness", "closest-thickness"])
def test_mesh_thickness_ignores_the_bandwidth(cohort, name):
    cohort.add_scan("a", whole=shell(thickness=3, level=3))
    np.testing.assert_allclose(values(cohort, name, bandwidth=0.05), 3, atol=0.01)


def test_smoothing_the_map_is_heat_diffusion_at_that_width(cohort):
    cohort.add_scan("a", whole=shell(50, lambda p: 2 + p[:, 0] * p[:, 2], level=3))
    time = 30**2 / (16 * np.log(2)) / 51**2  # on the unit sphere
    points = icosphere(3)[0]
    expected = 2 + np.exp(-6 * time) * points[:, 0] * points[:, 2]
    smooth = values(cohort, morpho.Thickness(fwhm=30), bandwidth=0)
    np.testing.assert_allclose(smooth, expected, atol=0.003)


@pytest.mark.slow
def test_the_medial_wall_enters_no_map_smoothing_or_region(cohort):
    wall = icosphere(4)[0][:, 0] > 0.7
    cohort.add_scan("a", whole=shell(50, lambda _: np.where(wall, 0, 2.5), level=4))
    measure, points = morpho.Thickness("paired", fwhm=25), icosphere(3)[0]
    smooth = values(cohort, measure)
    assert np.isnan(smooth[points[:, 0] > 0.75]).all()
    np.testing.assert_allclose(smooth[points[:, 0] < 0.65], 2.5, atol=0.01)
    halves = morpho.Atlas({"whole": ((points[:, 0] > 0).astype(int), ["out", "in"])}, sphere=3)
    table = morpho.Study(cohort, "s", sphere=3).regions(measure, halves)
    assert table[["whole_in", "whole_out"]].iloc[0].tolist() == pytest.approx([2.5, 2.5], abs=0.01)


def test_a_degree_too_high_names_the_scan(cohort):
    cohort.add_scan("coarse", whole=shell())
    with pytest.raises(morpho.InputError, match="coarse is stored to degree 8"):
        values(cohort, "thickness", degree=40)


def test_a_study_runs_on_a_sphere_of_the_users_own(cohort):
    cohort.add_scan("a", whole=shell(50, lambda p: 2 + 0.5 * p[:, 1]))
    points = np.random.default_rng(0).normal(size=(300, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    found = values(cohort, "thickness", bandwidth=0, sphere=points)
    np.testing.assert_allclose(found, 2 + 0.5 * points[:, 1], atol=1e-4)
