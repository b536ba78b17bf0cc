"""A small version of the calibration benchmark."""

import pytest

from tests.stats import null_studies as null

pytestmark = pytest.mark.slow

STUDIES = 200
LOW, HIGH = null.binomial_interval(STUDIES, 0.99)


@pytest.mark.parametrize(
    ("simulate", "correction"),
    [
        (null.one_scale, "permutation"),
        (null.one_scale, "cluster-mass"),
        (null.families, "permutation"),
        (null.shared_correlation, "permutation"),
    ],
)
def test_permutation_holds_its_level(simulate, correction):
    assert LOW <= null.error_rates(simulate, null.surface(2), correction, STUDIES, 39)[0] <= HIGH


def test_tfce_holds_its_level_on_a_volume():
    assert LOW <= null.error_rates(null.one_scale, null.volume(4), "tfce", STUDIES, 19)[0] <= HIGH


@pytest.mark.parametrize(
    ("simulate", "region"), [(null.one_scale, null.volume), (null.shared_correlation, null.surface)]
)
def test_random_field_peaks_do_not_exceed_their_level(simulate, region):
    assert 0 < null.error_rates(simulate, region(), "rft", STUDIES)[0] <= HIGH


def test_the_best_of_eleven_scales_needs_a_joint_correction():
    joint, best = null.error_rates(null.eleven_scales, null.surface(2), "permutation", 100, 39)
    assert joint <= null.binomial_interval(100, 0.99)[1]
    assert best > joint
