import numpy as np
import pytest
from scipy import stats

from morpho.stats.power import detectable, margin, power_of, threshold_at


@pytest.mark.parametrize("df", [5, 22, 200])
@pytest.mark.parametrize("p", [0.025, 1e-5])
def test_power_is_the_noncentral_ts(df, p):
    threshold = stats.t.isf(p, df)
    effects = 0.1 * threshold * np.array([0.5, 1, 1.5, 2])
    exact = stats.nct.sf(threshold, df, effects / 0.1)
    np.testing.assert_allclose(power_of(-effects, 0.1, df, threshold), exact, atol=0.025)
    smallest = detectable(0.1, df, threshold)
    assert stats.nct.sf(threshold, df, smallest / 0.1) == pytest.approx(0.8, abs=0.01)


def test_power_with_a_floor_is_that_of_simulated_studies():
    random = np.random.default_rng(0)
    se = 0.1 * np.sqrt(random.chisquare(12, 100_000) / 12)
    estimates = random.normal(detectable(0.1, 12, 5.0, 0.01), 0.1, len(se))
    assert np.mean(estimates > 5 * np.sqrt(se**2 + 0.01)) == pytest.approx(0.8, abs=0.01)


def test_intervals_and_thresholds_follow_the_degrees_of_freedom():
    np.testing.assert_allclose(
        margin(2.0, np.array([10, np.inf, 10])), [4.4563, 3.9199, 4.4563], 1e-4
    )
    assert detectable(1.0, np.inf, 1.96) == pytest.approx(2.80, abs=0.005)
    assert threshold_at(2.2281, 10, np.inf) == pytest.approx(1.96, abs=1e-3)
