"""Tiny cohorts whose contents are known, and ways to watch what a cohort does."""

import warnings
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pandas as pd

import morpho
from tests.cohorts import shell

FAST = {"sphere": 2, "correction": "fdr", "degree": 4}


def scan(subject, visit=None, thickness=2.5, **covariates):
    """Two concentric spheres, as `Cohort.add_scans` takes them."""
    parts = {"left": shell(thickness=thickness)}
    return SimpleNamespace(
        subject=subject, visit=visit, parts=parts, affine=np.eye(4), covariates=covariates
    )


def thickness_of(stored):
    """The gap between a stored scan's two spheres, in mm."""
    white, pial = (stored.wfs("left", name, 0, 2).evaluate(np.eye(3)) for name in ("white", "pial"))
    return round(float(np.linalg.norm(pial - white, axis=1).mean()), 3)


def table(columns, *rows):
    return pd.DataFrame(rows, columns=columns.split())


def cells(cohort, *columns):
    """The table's rows as tuples, with None where a value is missing."""
    frame = cohort.table[list(columns)].astype(object)
    return list(frame.where(frame.notna(), None).itertuples(index=False, name=None))


def two_groups(path, n=6):
    """Spheres with 2 mm of cortex in group a and 3 mm in b, more at the top, and some noise."""
    rng = np.random.default_rng(1)
    cohort = morpho.Cohort.open(path, create=True)
    cohort.add_scans(
        scan(
            f"sub-{i:02}",
            thickness=lambda p, i=i: 2 + i % 2 * (1 + p[:, 2]) + rng.normal(0, 0.05, len(p)),
            group="ab"[i % 2],
            age=20.0 + i,
            site="x",
        )
        for i in range(n)
    )
    return cohort


def study_of(cohort, name="main", formula="group + age", contrast="group: b - a", **settings):
    return morpho.Study(cohort, name, formula, contrast, **{**FAST, **settings})


@contextmanager
def silence():
    """Any warning of morpho's is an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", morpho.MorphoWarning)
        yield


def files_holding(folder, content):
    return [path for path in folder.rglob("*") if path.is_file() and content in path.read_bytes()]


def state_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.h5")}
