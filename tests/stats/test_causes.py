from itertools import permutations

import numpy as np

from morpho.stats.causes import leading_causes, split_product


def test_parts_are_the_mean_over_all_orders_of_change():
    own, usual = np.random.default_rng(0).uniform(0.5, 2, (2, 3, 50))
    expected = np.zeros(3)
    for order in permutations(range(3)):
        now = usual.copy()
        for factor in order:
            before = now.prod(axis=0).sum()
            now[factor] = own[factor]
            expected[factor] += (now.prod(axis=0).sum() - before) / 6
    np.testing.assert_allclose(split_product(own, usual), expected)


def test_a_large_but_unsure_part_is_no_cause():
    assert leading_causes(np.array([-100, 60, -300]), np.array([10, 20, 200]), 30) == [0, 1]
    assert leading_causes(np.array([10, 0, np.nan]), np.array([10, 1, np.nan]), 30) == []
