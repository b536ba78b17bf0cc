"""One correction over several tests, against its definition and its two limits."""

import numpy as np
import pytest

from morpho.stats.family import Family, Member


def members_of(maxima, draws="same"):
    """From (n_tests, 1 + n_draws) maxima, the observed ones first."""
    return [Member(np.mean(row >= row[0]), row[1:], draws) for row in maxima]


def test_it_is_the_least_p_in_each_draw():
    rng = np.random.default_rng(0)
    maxima = (rng.normal(size=(4, 200)) + rng.normal(size=200)).round(1)  # with ties
    maxima = np.abs(maxima) * [[1], [10], [0.1], [3]]
    maxima[:, 0] += 0.001
    least = (maxima[:, None, :] >= maxima[:, :, None]).mean(axis=2).min(axis=0)
    p = np.arange(1, 201) / 200
    p = p[p >= least[0]]
    expected = np.maximum((least <= p[:, None]).mean(axis=1), p)
    np.testing.assert_allclose(Family(members_of(maxima))(p), expected)


def test_copies_cost_nothing_and_unshared_draws_add_up():
    row = np.r_[9.0, np.random.default_rng(1).random(999)]
    p = np.array([0.001, 0.01, 0.5, np.nan])
    np.testing.assert_allclose(Family(members_of([row] * 5))(p), p)
    apart = Family([*members_of([row], "these"), *members_of([row], "those"), Member(0.3)])
    np.testing.assert_allclose(apart(p), [0.003, 0.03, 1, np.nan])
    assert apart.level(0.05) == pytest.approx(0.05 / 3, abs=1e-3)
