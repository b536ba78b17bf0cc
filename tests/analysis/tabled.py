"""Small cohorts of simulated maps and table columns."""

import numpy as np
import pandas as pd

import morpho

LEVEL, POINTS = 2, 162


def three_sites(seed=0):
    """60 people. Site b is thicker by 0.3 and has most patients, who are no different."""
    rng = np.random.default_rng(seed)
    site = np.array(list("abc"))[np.arange(60) // 20]
    patient = np.arange(60) % 20 < np.where(site == "b", 16, 4)
    return pd.DataFrame(
        {
            "subject": [f"s{each:03d}" for each in range(60)],
            "site": site,
            "group": np.where(patient, "patient", "control"),
            "age": rng.integers(20, 70, 60).astype(float),
            "y": 2.5 + 0.3 * (site == "b") + rng.normal(0, 0.1, 60),
        }
    )


def add(cohort, table, values):
    """Add (n, POINTS) values as the left maps "m", and the table."""
    keys = table["subject"]
    if "visit" in table:
        keys = zip(keys, table["visit"].astype(str), strict=True)
    maps = {key: {"left": row} for key, row in zip(keys, values, strict=True)}
    cohort.add_maps("m", maps, sphere=LEVEL)
    cohort.add_table(table)


def cohort_of(folder, table, values=None):
    cohort = morpho.Cohort.open(folder / "c.morpho", create=True, workers=1)
    add(cohort, table, np.ones((len(table), POINTS)) if values is None else values)
    return cohort
