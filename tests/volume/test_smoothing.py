import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from morpho.errors import InputError
from morpho.runtime.resources import Resources, using
from morpho.volume.smoothing import smooth


def filtered(volume, size, fwhm):
    return gaussian_filter(volume, fwhm / 2.354820045 / np.array(size), mode="constant")


@pytest.mark.parametrize("shape", [(20, 17, 23), (1, 1, 1), (2, 30, 3)])
@pytest.mark.parametrize("fwhm", [0, 3, 10])
def test_matches_scipy(shape, fwhm):
    volume = np.asfortranarray(np.random.default_rng(0).random(shape))
    result = smooth(volume, [2, 1, 3], fwhm)
    assert result.dtype == np.float32
    np.testing.assert_allclose(result, filtered(volume, [2, 1, 3], fwhm), rtol=1e-5)


def test_an_impulse_falls_to_half_at_half_the_width():
    impulse = np.zeros((21, 21, 21))
    impulse[10, 10, 10] = 1
    result = smooth(impulse, [1, 2.5, 5], 10)
    halves = result[15, 10, 10], result[10, 12, 10], result[10, 10, 11]
    np.testing.assert_allclose(halves, result.max() / 2, rtol=1e-5)


def test_masked_and_missing_voxels_enter_nothing():
    random = np.random.default_rng(1)
    volume, mask = random.random((12, 13, 14)), random.random((12, 13, 14)) < 0.6
    known = mask & (random.random(mask.shape) < 0.9)
    expected = filtered(volume * known, 2, 8) / filtered(known * 1.0, 2, 8)
    expected[~known] = np.nan
    spoiled = np.where(known, volume, np.where(mask, np.nan, 1e9))
    np.testing.assert_allclose(smooth(spoiled, 2, 8, mask), expected, rtol=1e-5)
    np.testing.assert_allclose(smooth(np.where(known, volume, np.nan), 2, 8), expected, rtol=1e-5)


def test_smoothing_does_not_depend_on_the_workers():
    volume = np.random.default_rng(2).random((20, 17, 23))
    with using(Resources(workers=1)):
        serial = smooth(volume, 2, 10)
    with using(Resources(workers=3)):
        np.testing.assert_array_equal(smooth(volume, 2, 10), serial)


def test_bad_smoothing_is_refused():
    with pytest.raises(InputError, match="FWHM"):
        smooth(np.ones((3, 3, 3)), 2, -1)
    with pytest.raises(InputError, match="mask"):
        smooth(np.ones((3, 3, 3)), 2, 5, np.ones(3, bool))
