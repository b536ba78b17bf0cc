import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from morpho.stats.domain import Domain
from morpho.stats.tables import describe_clusters, find_clusters, find_peaks
from tests.stats import references as plain

STAT = np.array([1, 3, 2, 4, -5, -1, np.nan, 2, 2, 0, 1, 1, 6.0])
LINE = Domain.lattice(np.ones((1, 1, len(STAT)), bool), (1, 3, 2))


def test_peaks_of_both_signs_come_strongest_first():
    assert find_peaks(STAT, LINE).tolist() == [12, 4, 3, 1, 7]
    assert find_peaks(STAT, LINE, "greater", limit=2).tolist() == [12, 3]
    assert find_peaks(STAT, LINE, "less").tolist() == [4]
    assert find_peaks(STAT, LINE, selected=abs(STAT) < 5).tolist() == [3, 1, 7]
    assert not len(find_peaks(STAT * np.nan, LINE, min_distance=3))


def test_a_peak_hides_only_near_ones_of_its_sign_and_piece():
    assert find_peaks(STAT, LINE, min_distance=5).tolist() == [12, 4, 3, 7]
    assert find_peaks(STAT, LINE, min_distance=4).tolist() == [12, 4, 3, 1, 7]
    assert find_peaks(np.array([1.0, 2]), plain.scattered(2), min_distance=9).tolist() == [1, 0]


def test_clusters_keep_signs_apart():
    labels = find_clusters(STAT, abs(STAT) >= 2, LINE)
    assert labels.tolist() == [0, 1, 1, 1, 3, 0, 0, 2, 2, 0, 0, 0, 4]
    clusters = describe_clusters(STAT, labels, LINE)
    assert clusters.size.tolist() == [18, 12, 6, 6]
    assert clusters.peak.tolist() == [3, 7, 4, 12]
    nothing = find_clusters(STAT, STAT > 9, LINE)
    assert not len(describe_clusters(STAT, nothing, LINE).size)


@pytest.mark.parametrize("region", [plain.small_mesh, plain.small_lattice])
def test_tables_match_plain_labelling_and_mirror(region):
    domain = region()
    stat = plain.smooth_noise(np.random.default_rng(0), 1, domain)[0]
    labels = find_clusters(stat, abs(stat) > 1, domain)
    sizes = np.r_[0, describe_clusters(stat, labels, domain).size][labels]
    assert_allclose(
        sizes, sum(plain.cluster_sums(s * stat > 1, domain.sizes, domain) for s in (1, -1))
    )
    assert_array_equal(find_clusters(-stat, abs(stat) > 1, domain), labels)
    assert_array_equal(*(find_peaks(s * stat, domain, min_distance=4) for s in (1, -1)))
