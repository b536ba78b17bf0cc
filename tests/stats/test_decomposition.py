"""Designs with a column for each subject, against dense least squares."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from morpho import DesignError
from morpho.stats.contrast import parse_contrast
from morpho.stats.design import absorbs, build_design, null_space, require_independent
from morpho.stats.models.linear import LinearModel
from morpho.stats.models.partition import Partition
from morpho.stats.relabelling import Plan


def visits(n_subjects, seed=0):
    """One to three visits each, in no order."""
    rng = np.random.default_rng(seed)
    rows = [
        (f"s{i}", f"v{visit}", "ab"[i % 2], f"site{i % 3}", rng.normal(5e6, 1e6))
        for i in range(n_subjects)
        for visit in range(1 + (i % 7 > 0) + (i % 3 > 0))
    ]
    table = pd.DataFrame(rows, columns=["subject", "visit", "group", "site", "size"])
    return table.iloc[rng.permutation(len(table))].reset_index(drop=True)


FORMULAS = ["subject + visit + size", "subject + group * visit", "0 + subject + site + visit"]


@pytest.mark.parametrize("formula", FORMULAS)
def test_rank_null_space_and_estimates_are_those_of_dense_algebra(formula):
    design = build_design(visits(50), formula)
    null, lengths = null_space(design.matrix)
    scaled = design.matrix / lengths
    expected = linalg.null_space(scaled, 1e-10)
    assert design.rank == np.linalg.matrix_rank(scaled)
    np.testing.assert_allclose(null.T @ null, expected @ expected.T, atol=1e-10)

    solver = np.linalg.pinv(scaled, 1e-10) / lengths[:, None]
    for contrast in (design.matrix[[3]] - design.matrix[[8]], design.matrix[:3]):
        parts = Partition(design.matrix, contrast)
        np.testing.assert_allclose(parts.basis.T @ parts.basis, np.eye(design.rank), atol=1e-10)
        np.testing.assert_allclose(parts.basis @ parts.basis.T, design.matrix @ solver, atol=1e-9)
        estimators = contrast @ solver
        np.testing.assert_allclose(estimators @ parts.nuisance, 0, atol=1e-9)
        if parts.signed:
            np.testing.assert_allclose(parts.scale * parts.tested.T, estimators, atol=1e-9)


def test_a_contrast_between_subjects_is_refused_beside_their_own_means():
    design = build_design(visits(50), "subject + group + visit")
    with pytest.raises(DesignError, match="cannot be estimated"):
        Partition(design.matrix, [[name == "group[T.b]" for name in design.columns]])


def test_only_groups_whose_means_are_all_fitted_are_absorbed():
    table = visits(50)
    matrix = build_design(table, "subject + size").matrix
    codes = {name: pd.factorize(table[name])[0] for name in ("subject", "site", "visit")}
    assert [absorbs(matrix, each) for each in codes.values()] == [True, True, False]
    assert not absorbs(np.delete(matrix, 5, axis=1), codes["subject"])


def test_a_paired_test_factorises_nothing_that_grows_with_the_subjects(monkeypatch):
    widths, svd = [], np.linalg.svd

    def watched(matrix, *arguments, **options):
        widths.append(min(matrix.shape))
        return svd(matrix, *arguments, **options)

    monkeypatch.setattr(np.linalg, "svd", watched)
    design = build_design(visits(120), "subject + visit")
    require_independent(design)
    model = LinearModel(design.matrix, parse_contrast(design, "visit: v1 - v0").matrix)
    model.resampler(Plan(100, 0, design.subjects))
    assert 0 < max(widths) <= 3


def test_a_design_with_thousands_of_columns_too_many_is_refused_unbuilt(monkeypatch):
    table = pd.DataFrame({"age": np.arange(700.0), "family": [f"f{i % 600}" for i in range(700)]})
    monkeypatch.setattr("morpho.stats.design.design_rows", None)
    with pytest.raises(DesignError, match="1200 columns for 700 scans"):
        build_design(table, "age * family")
