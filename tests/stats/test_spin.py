import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats.weightstats import DescrStatsW

from morpho.errors import InputError
from morpho.mesh.basics import vertex_areas
from morpho.mesh.icosphere import icosphere
from morpho.runtime.resources import Resources, using
from morpho.stats.overlap import dice, weighted_correlation
from morpho.stats.spin import spin_null, spin_test

POINTS, FACES = icosphere(3)
AREAS = vertex_areas(POINTS, FACES)
X, Y, Z = POINTS.T


def left(*arrays):
    return [{"left": array} for array in arrays]


def test_spinning_a_linear_map_gives_uniform_correlations():
    """r is the cosine between two random axes, which is uniform on [-1, 1]."""
    r, p = spin_test(*left(Z, 0.8 * Z + 0.6 * X, 100 * POINTS, AREAS), 2000, 0)
    assert_allclose([r, p], [0.8, 0.2], atol=0.025)
    null = spin_null(*left(Z, X, POINTS, AREAS), 1010, 1)
    assert len(null) == 1010
    assert stats.kstest(null, stats.uniform(-1, 2).cdf).pvalue > 0.01
    # Spun onto three orthogonal maps, a unit axis keeps its length only if the look-up is right.
    cosines = [spin_null(*left(Z, each, POINTS, AREAS), 50, 1) for each in (X, Y, Z)]
    assert_allclose(np.linalg.norm(cosines, axis=0), 1, atol=0.005)


def test_the_right_hemisphere_turns_as_the_mirror_of_the_left():
    first, second = np.sin(3 * X + Y), X * Z + Y
    sides = [{"left": each, "right": each} for each in (first, second, POINTS, AREAS)]
    sides[2]["right"] = POINTS * [-1, 1, 1]
    alone = spin_null(*left(first, second, POINTS, AREAS), 120, 0)
    with using(Resources(workers=1)):
        both = spin_null(*sides, 120, 0)
    assert_allclose(both, alone, atol=0.003)
    assert_array_equal(both, spin_null(*sides, 120, 0))


def test_the_medial_wall_enters_nothing():
    rng = np.random.default_rng(0)
    first, second = (np.where(X > 0.6, np.nan, rng.normal(100, 1, len(X))) for _ in range(2))
    null = spin_null(*left(first, second, POINTS, AREAS), 300, 0)
    assert_allclose(null.std(), (0.8**2 * len(X)) ** -0.5, rtol=0.15)
    assert spin_test(*left(first, first, POINTS, AREAS), 99, 0) == pytest.approx((1, 0.01))
    assert np.isnan(spin_test(*left(first, 0 * second, POINTS, AREAS), 9, 0)).all()
    with pytest.raises(InputError, match="every point"):
        spin_test(*left(first[1:], second, POINTS, AREAS), 9, 0)


def test_weighted_correlation_equals_statsmodels():
    first, second, weights = np.random.default_rng(0).random((3, 50))
    expected = DescrStatsW(np.column_stack([first, second])[1:], weights[1:]).corrcoef[0, 1]
    first[0] = np.nan
    assert_allclose(weighted_correlation(first, second, weights), expected)


def test_dice_is_split_by_sign():
    first, second = np.array([[2, -1, 3, 0, 1, 0], [5, -2, -1, 4, np.nan, 0]])
    overlap = dice(first, second, np.array([1.0, 2, 3, 4, 5, 6]))
    assert (overlap.first_size, overlap.second_size, overlap.shared_size) == (6, 10, 6)
    assert (overlap.dice, overlap.agreeing, overlap.opposing) == (12 / 16, 6 / 16, 6 / 16)
    assert np.isnan(dice(np.zeros(3), np.zeros(3), np.ones(3)).dice)
