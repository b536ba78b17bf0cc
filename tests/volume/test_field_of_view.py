"""Zeros outside a scan's field of view are told from those of white matter and sulci."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from morpho.volume.field_of_view import solid_tissue, unmeasured

VOXELS = np.full(3, 2.0)


def found(volumes):
    tissue = solid_tissue(volumes.sum(axis=0), (volumes != 0).sum(axis=0), len(volumes))
    return [unmeasured(volume, tissue, VOXELS) for volume in volumes]


def shells():
    """Hollow balls whose radii differ by up to a voxel, with zeros inside and outside."""
    rng = np.random.default_rng(0)
    radius = np.linalg.norm(np.indices((40, 40, 40)) - 19.5, axis=0)
    inside = [abs(radius - middle) < 2 for middle in np.linspace(15.5, 16.5, 8)]
    return np.array(inside) * rng.uniform(0.5, 0.7, (8, 40, 40, 40))


def test_the_cut_slices_of_one_scan_are_found_and_nothing_else():
    volumes = shells()
    lost = (volumes[0] > 0) & (np.arange(40) < 8)
    volumes[0, :, :, :8] = 0
    missing, *others = found(volumes)
    assert missing[lost].all()
    assert not missing[volumes[0] > 0].any()
    assert others == [None] * 7


def test_the_edge_that_smoothing_has_faded_goes_too():
    volumes = np.full((8, 12, 12, 24), 0.6)
    volumes[0, :, :, :8] = 0
    volumes = ndimage.gaussian_filter1d(volumes, 1.2, axis=3, truncate=3)
    kept = volumes[0][~found(volumes)[0]]
    assert kept.min() > 0.85 * 0.6
    assert kept.size >= 12 * 12 * 14


@pytest.mark.slow
@pytest.mark.parametrize("least", [0, 0.1])
def test_real_gray_matter_maps_lack_nothing_until_they_are_cut(real_data, least):
    files = sorted((real_data / "aomic/vbm").glob("sub-*"))[:6]
    volumes = np.array([nib.load(each).get_fdata(dtype="f4") for each in files])
    volumes[volumes < least] = 0
    lost = (volumes[0] > 0.3) & (np.arange(91) >= 68)
    volumes[0, :, :, 68:] = 0
    missing, *others = found(volumes)
    assert missing[lost].mean() > 0.98
    assert others == [None] * 5
