import numpy as np
import pytest

import morpho
from tests.cohorts import CONTRAST, QUICK, simulated


@pytest.mark.parametrize("correction", ["cluster", "cluster-mass", "rft-cluster"])
def test_a_cluster_holds_no_point_below_the_forming_threshold(tmp_path, correction):
    cohort, _ = simulated(tmp_path / "c.morpho", 4, resolution=2, thinning=1.5, radius=40)
    settings = QUICK | {"correction": correction, "cluster_threshold": 0.01}
    result = morpho.Study(cohort, "s", "group", CONTRAST, **settings).test("thickness")
    labels = result.cluster_map(max_p=1)
    inside = np.concatenate([result.p[part][labels[part] > 0] for part in labels])
    assert inside.size
    assert inside.max() <= 0.02
