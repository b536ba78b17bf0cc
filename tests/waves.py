"""Cohorts of small maps that grow in waves, with an effect planted on a cap of the sphere."""

import numpy as np
import pandas as pd

import morpho
from morpho.mesh.icosphere import icosphere
from tests.cohorts import add_values

POINTS = icosphere(2)[0]  # maps without anatomy lie at 100 mm from the centre
TOP, SIDE = POINTS[:, 2] > 0.9, POINTS[:, 0] > 0.9
ATLAS = morpho.Atlas({"left": (TOP + 2 * SIDE - 1, ["top", "side"])}, 2)
B_MINUS_A = "group: b - a"


def wave(cohort, numbers, top=4.0, side=0.0, seed=0):
    """Add subjects with the maps "y" and "z", and return their table and the values of "y"."""
    rng = np.random.default_rng([seed, numbers[0]])
    table = pd.DataFrame({"subject": [f"s{i:02}" for i in numbers]})
    table["group"] = ["ab"[i % 2] for i in numbers]
    table["age"] = rng.uniform(20, 60, len(table)).round(1)
    y = rng.normal(10, 1, (len(table), len(POINTS)))
    y += np.outer(table["group"] == "b", top * TOP + side * SIDE)
    add_values(cohort, "y", table["subject"], y)
    add_values(cohort, "z", table["subject"], rng.normal(10, 1, y.shape))
    cohort.add_table(table)
    return table, y


def started(path, n=16, **effect):
    cohort = morpho.Cohort.open(path, create=True, workers=1)
    return cohort, *wave(cohort, range(n), **effect)


def study_of(cohort, name="main", formula="group + age", contrast=B_MINUS_A, **settings):
    usual = {"correction": "fdr", "variance": "equal"}
    return morpho.Study(cohort, name, formula, contrast, **usual | settings)
