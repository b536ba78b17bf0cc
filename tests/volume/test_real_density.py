"""Densities of one real adult, against FreeSurfer's own volumes and the method's figures."""

import nibabel
import numpy as np
import pytest

from morpho.mesh.basics import signed_volumes
from morpho.volume.density import distance_density
from morpho.volume.fraction import tissue_fraction
from morpho.volume.grid import Grid
from morpho.volume.sampling import sample
from morpho.volume.smoothing import smooth
from tests.volume.shapes import cortical_points, real_parts

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def brain(real_data):
    parts = real_parts(real_data)
    white, pial = cortical_points(parts)
    return parts, white, pial, Grid.enclosing(pial, 2, 15)


@pytest.fixture(scope="module")
def ribbon(real_data):
    image = nibabel.load(real_data / "aomic/freesurfer/sub-0001/mri/ribbon.mgz")
    return Grid(image.shape, image.affine), np.isin(np.asarray(image.dataobj), (3, 42))


def correlations(density, grid, white, pial):
    """With thickness, of the smoothed density on the inner, middle and outer surface."""
    smoothed, thickness = smooth(density, grid.voxel_size, 10), np.linalg.norm(pial - white, axis=1)
    surfaces = (white, (white + pial) / 2, pial)
    return [np.corrcoef(sample(smoothed, grid.affine, s), thickness)[0, 1] for s in surfaces]


def test_thickening_by_a_fifth_lowers_distance_density_by_8_percent(brain):
    _, white, pial, grid = brain
    link = pial - white
    thicker = distance_density(grid, white - 0.1 * link, pial + 0.1 * link)
    assert thicker.sum() / distance_density(grid, white, pial).sum() == pytest.approx(
        0.92, abs=0.01
    )


def test_distance_density_falls_with_thickness(brain):
    _, white, pial, grid = brain
    found = correlations(distance_density(grid, white, pial), grid, white, pial)
    np.testing.assert_allclose(found, [-0.44, -0.53, -0.56], atol=0.02)


def test_ribbon_and_fraction_rise_with_thickness(brain, ribbon):
    parts, white, pial, grid = brain
    found = correlations(ribbon[1], ribbon[0], white, pial)
    np.testing.assert_allclose(found, [0.49, 0.55, 0.39], atol=0.02)
    found = correlations(tissue_fraction(grid, parts), grid, white, pial)
    np.testing.assert_allclose(found, [0.49, 0.55, 0.39], atol=0.07)


@pytest.mark.parametrize(("bandwidth", "degree"), [(0, 120), (1e-4, 99), (1e-3, 46)])
def test_fraction_integrates_to_the_volume_between_the_surfaces(
    real_data, brain, bandwidth, degree
):
    parts = real_parts(real_data, bandwidth, degree)
    between = sum((signed_volumes(p, f) - signed_volumes(w, f)).sum() for w, p, f, _ in parts)
    fraction = tissue_fraction(brain[3], parts)
    assert 0 <= fraction.min() <= fraction.max() <= 1
    assert fraction.sum() * 8 == pytest.approx(between, rel=0.02)


def test_unsmoothed_fraction_overlaps_the_ribbon(real_data, ribbon):
    grid, cortex = ribbon
    tissue = tissue_fraction(grid, real_parts(real_data, 0, 120)) > 0.5
    assert 2 * (tissue & cortex).sum() / (tissue.sum() + cortex.sum()) >= 0.9
