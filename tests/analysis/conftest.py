import numpy as np
import pandas as pd
import pytest

import morpho
from morpho.mesh.icosphere import icosphere
from tests.cohorts import add_values, simulated


@pytest.fixture(scope="package")
def brains(tmp_path_factory):
    """8 + 8 simulated brains with strong thinning. Tests add results, and change nothing else."""
    return simulated(tmp_path_factory.mktemp("brains") / "brains.morpho", 8, thinning=1.2)


@pytest.fixture
def noise(tmp_path):
    """A cohort of maps alone: noise at 162 points, with an effect of group near +z."""
    rng = np.random.default_rng(5)
    points = icosphere(2)[0]
    table = pd.DataFrame(
        {
            "subject": [f"s{i:02}" for i in range(20)],
            "group": ["a", "b"] * 10,
            "site": np.repeat(["x", "y", "z"], [4, 6, 10]),
            "age": rng.uniform(20, 60, 20),
            "score": rng.normal(size=20),
        }
    )
    values = rng.normal(10, 1, (20, len(points)))
    values += 4 * np.outer(table["group"] == "b", points[:, 2] > 0.8)
    cohort = morpho.Cohort.open(tmp_path / "noise.morpho", create=True)
    add_values(cohort, "y", table["subject"], values)
    cohort.add_table(table)
    return cohort, table, values
