import numpy as np
import pytest

from morpho.common_space.support import Support
from morpho.mesh.icosphere import icosphere
from morpho.result_data.peaks import peak_points
from morpho.schema.spaces import Space, SphereMesh
from morpho.stats.field import Field


@pytest.mark.parametrize(("correction", "first"), [("permutation", 3), ("cluster", 0)])
def test_the_strongest_peak_has_the_least_p_unless_a_cluster_shares_it(correction, first):
    mesh = SphereMesh(*icosphere(1))
    support = Support(Space("none", {"left": mesh}, masks={"left": np.ones(42, bool)}))
    stat, p = np.zeros(42), np.ones(42)
    stat[[0, 3]], p[[0, 3]] = (6, 5), (0.4, 0.1)
    field = Field(*[stat] * 4, p, 10.0, 1, "t", notes={"settings": {"correction": correction}})
    assert peak_points(support, support.domain(), field, p, "two-sided")[0] == first
