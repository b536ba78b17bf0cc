"""What a result says of its clusters and its correction."""

import numpy as np
import pytest

import morpho
from tests.cohorts import CONTRAST, QUICK, simulated


@pytest.mark.slow
@pytest.mark.parametrize("correction", ["cluster", "cluster-mass", "rft-cluster"])
def test_a_cluster_holds_no_point_below_the_forming_threshold(tmp_path, correction):
    cohort, _ = simulated(tmp_path / "c.morpho", 4, resolution=2, thinning=1.5, radius=40)
    settings = QUICK | {"correction": correction, "cluster_threshold": 0.01}
    result = morpho.Study(cohort, "s", "group", CONTRAST, **settings).test("thickness")
    labels = result.cluster_map(max_p=1)
    inside = np.concatenate([result.p[part][labels[part] > 0] for part in labels])
    assert inside.size
    assert inside.max() <= 0.02


@pytest.mark.slow
@pytest.mark.parametrize("correction", ["fdr", "tfce"])
def test_one_number_per_scan_is_described_as_one_test(tmp_path, correction):
    cohort, _ = simulated(tmp_path / "c.morpho", 4, resolution=2)
    study = morpho.Study(cohort, "s", "group", CONTRAST, correction=correction, **QUICK)
    text = study.test("score").summary()
    assert "This is one test" in text
    assert "voxel" not in text
    assert "corrected" not in text
