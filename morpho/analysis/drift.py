"""A scanner, site, protocol or version that the formula omits, and that tracks the tested term."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from morpho.analysis.doubts import said
from morpho.analysis.hypotheses import Hypothesis
from morpho.analysis.run import Run
from morpho.arrays import Floats
from morpho.cohort_data.acquisition import acquisition_columns
from morpho.cohort_data.table import full_table
from morpho.errors import listing
from morpho.measures.base import Measure
from morpho.stats.contrast import parse_contrast
from morpho.stats.design import build_design
from morpho.stats.design_factors import level_label
from morpho.stats.models.base import residuals_of
from morpho.stats.models.partition import Partition

# An offset between levels moves t by the root of (the share explained × the number of scans), and
# that is what a test of the share measures. So a small imbalance counts only in a large study.
_LEVEL = 0.01
_INSEPARABLE = 0.99


def of_drift(run: Run, measure: Measure, hypothesis: Hypothesis) -> list[str]:
    """Warn of each such column, and return the warnings."""
    sample, scan = run.sample, ["subject", "visit"]
    table = sample.table[scan].merge(full_table(run.archive.ledger())[1], how="left", on=scan)
    of_change, doubts = sample.request.change, []
    # A change's covariates are those of its first scan, so none allows for a later upgrade.
    names = [n for n in acquisition_columns(table) if of_change or n not in sample.request.columns]
    names = [n for n in names if all(n != each.by for each in measure._harmonized)]
    partition = _partition(run, hypothesis) if names else None
    for name in names if partition else ():
        assert partition is not None
        levels = pd.get_dummies(table[name], dtype=float)
        levels.loc[table[name].isna()] = levels[table[name].notna()].mean().to_numpy()
        by_subject, units = (
            levels.groupby(table["subject"], sort=False),
            hypothesis.table["subject"],
        )
        if of_change:
            levels = (by_subject.last() - by_subject.first()).loc[units]
        else:
            levels = by_subject.mean().loc[units] if hypothesis.averaged else levels
            levels = levels - levels.mean()
        share, p = _tracking(partition, levels.to_numpy(), None if hypothesis.paired else units)
        if p < _LEVEL:
            shown = listing(map(level_label, levels.columns), 4)
            doubts.append(_worded(name, shown, share, hypothesis.contrast, of_change))
    return said(doubts)


def _partition(run: Run, hypothesis: Hypothesis) -> Partition | None:
    if isinstance(own := getattr(hypothesis.model, "partition", None), Partition):
        return own
    if run.question["method"] != "test" or run.definition.contrast is None:
        return None
    design = build_design(hypothesis.table, run.definition.formula)
    return Partition(design.matrix, parse_contrast(design, run.definition.contrast).matrix)


def _tracking(
    partition: Partition, levels: Floats, subjects: pd.Series | None
) -> tuple[float, float]:
    """The share of the tested term that the levels explain beyond the other terms, and its p.

    With repeated scans that is judged where the term varies most: within subjects, or between.
    """
    blocks, free = [partition.tested, partition.nuisance, levels], len(levels)
    if subjects is not None and not subjects.is_unique:
        codes = pd.factorize(subjects)[0]
        means = [pd.DataFrame(block).groupby(codes).mean().to_numpy() for block in blocks]
        within = [block - mean[codes] for block, mean in zip(blocks, means, strict=True)]
        inside = np.sum(within[0] ** 2) > np.sum(blocks[0] ** 2) / 2
        blocks, free = (within, free - len(means[0])) if inside else (means, len(means[0]))
    nuisance = _basis(blocks[1])
    tested, levels = (_basis(residuals_of(block, nuisance)) for block in (blocks[0], blocks[2]))
    df = free - nuisance.shape[1] - levels.shape[1]
    if df < 1 or not (levels.size and tested.size):
        return 0.0, 1.0
    shares = np.minimum(np.linalg.svd(levels.T @ tested, compute_uv=False) ** 2, 1)
    # Pillai's trace, which for one tested column is the usual F test.
    count, rank = len(shares), levels.shape[1] * tested.shape[1]
    rest = count * (df - tested.shape[1] + count)
    p = special.betainc(max(rest, 1) / 2, rank / 2, 1 - shares.mean())
    return float(shares[0]), float(p)


def _basis(columns: Floats) -> Floats:
    """Orthonormal, without the directions that are mere rounding."""
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, values > 1e-7]


def _worded(name: str, levels: str, share: float, contrast: str, of_change: bool) -> str:
    cause = "changes between subjects' visits" if of_change else "is not in the formula"
    if of_change:
        remedy = f"Keep each subject to one {name}, or test all scans with {name} in a mixed model."
    else:
        remedy = f"Add {name} to the formula, or select one of its levels."
    if share > _INSEPARABLE:
        remedy = "These scans cannot tell the two apart."
    return (
        f"{name} ({levels}) {cause}, and accounts for {share:.0%} of the tested term "
        f"({contrast}). Any difference that it makes to the measure passes for the effect. {remedy}"
    )
