"""Turn a formula and a table of scans into a design matrix."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.errors import DesignError, listing
from morpho.stats.decomposition import Decomposition
from morpho.stats.design_factors import (
    Block,
    Factor,
    block_names,
    column_blocks,
    design_rows,
    evaluate_factor,
)
from morpho.stats.formula import Random, formula_variables, parse_formula
from morpho.stats.mixed.terms import RandomTerm, nested_share, numbered, one_term, unidentified
from morpho.stats.models.partition import span

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Design", "build_design", "formula_variables", "require_independent"]

_COLLINEAR = 1e-10  # singular value, relative to the largest, of columns scaled to unit length
_SEARCHED_COLUMNS = 1000  # of a design as wide as it is long, for those that are redundant


@dataclass(frozen=True, eq=False)
class Design:
    """A formula evaluated on the scans that have all its covariates.

    Attributes
    ----------
    matrix : (n, p)
    columns : the p names
    rows : (n,) positions in the table of the scans that were kept
    dropped : for each other position, the columns that it lacks
    variables : the table's columns that the formula uses, random term included
    aliased : the columns that take part in a linear dependency; empty at full rank
    random : the random terms
    subjects : (n,) numbered from 0; each scan is its own if the table has no such column
    rank : the rank of `matrix`
    """

    formula: str
    matrix: Floats = field(repr=False)
    columns: list[str]
    rows: Ints = field(repr=False)
    dropped: dict[int, list[str]]
    variables: list[str]
    aliased: list[str]
    random: list[RandomTerm]
    subjects: Ints = field(repr=False)
    rank: int
    # What contrasts are built from: the factors, their products, and the kept covariates.
    factors: list[Factor] = field(repr=False)
    blocks: list[Block] = field(repr=False)
    covariates: dict[str, Any] = field(repr=False)


def build_design(table: pd.DataFrame, formula: str) -> Design:
    """Build the design of a formula on a table with a row per scan.

    Scans that lack any covariate of the formula are dropped first, so that centring, knots and
    levels are those of the scans that are analysed.
    """
    parsed = parse_formula(formula, table.columns)
    variables = parsed.variables
    missing = table[variables].isna().to_numpy(dtype=bool)
    incomplete = missing.any(axis=1)
    rows = np.flatnonzero(~incomplete)
    dropped = {
        int(row): [variables[column] for column in np.flatnonzero(missing[row])]
        for row in np.flatnonzero(incomplete)
    }
    if not len(rows):
        counts = zip(variables, missing.sum(axis=0), strict=True)
        lacking = listing(f"{name} for {count}" for name, count in counts if count)
        raise DesignError(
            f"None of the {len(table)} scans has all the covariates of {formula!r} (missing: "
            f"{lacking}). Add the scans or values, or take those columns out of the formula."
        )
    kept = table.iloc[rows]
    covariates = {name: plain_column(kept[name]) for name in variables}
    scans = scan_names(kept, rows)
    factors = {
        key: evaluate_factor(each, covariates, scans) for key, each in parsed.factors.items()
    }
    blocks = column_blocks(parsed.skeleton, factors) if len(parsed.skeleton) else []
    width = sum(math.prod(f.values.shape[1] - coded for f, coded in block) for block in blocks)
    if not width:
        raise DesignError(f"The formula {formula!r} has no terms. Write '1' for the mean alone.")
    if width > 4 * len(rows) + 100 or width >= max(len(rows), _SEARCHED_COLUMNS):
        raise _too_few_scans(formula, width, len(rows), len(dropped), list(factors.values()))
    matrix = design_rows(blocks, {each: each.values for each in factors.values()}, len(rows))
    columns = [name for block in blocks for name in block_names(block)]
    null, _ = null_space(matrix)
    rank = width - len(null)
    if rank >= len(rows):
        raise _too_few_scans(formula, width, len(rows), len(dropped), list(factors.values()))
    aliased = [columns[at] for at in np.flatnonzero(np.linalg.norm(null, axis=0) > 1e-6)]
    random = [_random_term(formula, term, covariates, scans) for term in parsed.random]
    subjects = numbered(plain_column(kept["subject"]) if "subject" in kept else rows)
    return Design(
        formula, matrix, columns, rows, dropped, variables, aliased, random, subjects, rank,
        list(factors.values()), blocks, covariates,
    )  # fmt: skip


def null_space(matrix: Floats) -> tuple[Floats, Floats]:
    """Orthonormal rows that span the null space of ``matrix / lengths``, and those lengths.

    Scaling the columns to unit length keeps their units from deciding what is collinear.
    """
    parts = Decomposition(matrix, _COLLINEAR)
    return parts.null_space(), parts.lengths


def plain_column(column: pd.Series) -> Any:
    """A column as an array of floats or of text."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float)
    return np.array([str(value) for value in column])


def scan_names(table: pd.DataFrame, rows: Ints) -> list[str]:
    if "subject" not in table:
        return [f"row {row}" for row in rows]
    visits = table["visit"].fillna("") if "visit" in table else [""] * len(table)
    return [f"{who} {when}".strip() for who, when in zip(table["subject"], visits, strict=True)]


def _too_few_scans(
    formula: str, width: int, count: int, dropped: int, factors: list[Factor]
) -> DesignError:
    lost = f" ({dropped} more lack a covariate)" if dropped else ""
    hints = "".join(
        f" {factor.name} is treated as a factor with {len(factor.levels)} levels; if it is a "
        "number, correct the entries of the table that are not."
        for factor in factors
        if len(factor.levels) > max(count / 2, 3) and factor.name != "subject"
    )
    return DesignError(
        f"The formula {formula!r} has {width} columns for {count} scans{lost}, which leaves no "
        f"degrees of freedom for the error. Use fewer terms or more scans.{hints}"
    )


def _random_term(
    formula: str, term: Random, covariates: dict[str, Any], scans: list[str]
) -> RandomTerm:
    groups: Ints = np.zeros(len(scans), np.int64)
    for column in term.groups:
        groups = numbered(groups * len(scans) + numbered(covariates[column]))
    name, first = term.factor, np.unique(groups, return_index=True)[1]
    columns: list[Floats] = [np.ones(len(scans))] * term.intercept
    for expression in term.slopes:
        slope = evaluate_factor(expression, covariates, scans)
        if slope.values.shape[1] != 1 or slope.categorical:
            raise DesignError(
                f"The random slope in {formula!r} must be one numeric column, such as years, "
                f"and {slope.name} is not. Use a numeric time, or (1 | {name})."
            )
        values = slope.values[:, 0]
        if len(first) < len(groups) and np.array_equal(values, values[first][groups]):
            raise DesignError(
                f"{slope.name} never changes within a {name}, so {formula!r} has no slopes to "
                f"estimate. Use a covariate that changes between scans, or (1 | {name})."
            )
        columns.append(values)
    return RandomTerm(groups, np.column_stack(columns), name, term.text)


def require_independent(design: Design) -> None:
    """Refuse a design that takes a subject's scans as independent, or a needless random term."""
    formula, subjects, counts = design.formula, design.subjects, np.bincount(design.subjects)
    _check_random_terms(design)
    if counts.max() == 1 or absorbs(design.matrix, subjects):
        return
    for term in design.random:
        if term.has_intercept and term.count == len(counts) and _same(term.groups, subjects):
            return
    slope = "years" in design.variables
    if slope:
        years = design.covariates["years"]
        slope = years.dtype.kind == "f" and len(set(zip(subjects, years, strict=True))) > len(
            counts
        )
    right = f"{formula.strip()} + ({'1 + years' if slope else '1'} | subject)"
    if any(term.factor == "subject" for term in design.random):
        right = f"{formula.strip()} + (1 | subject)"
    raise DesignError(
        f"{np.count_nonzero(counts > 1)} of {len(counts)} subjects have more than one scan, and "
        f"the formula {formula!r} would count those as independent, which makes p-values wrong. "
        f"Use the formula {right!r}, or select one visit per subject."
    )


def _same(groups: Ints, others: Ints) -> bool:
    return nested_share(groups, others) == nested_share(others, groups) == 1


def _check_random_terms(design: Design) -> None:
    formula = design.formula
    for term in design.random:
        name = term.factor
        if term.count == len(term.groups):
            raise DesignError(
                f"No {name} has more than one scan among the {term.count} that {formula!r} can "
                f"use, so {term.text} cannot be told from the error. Take the random term out."
            )
        if term.count == 1:
            raise DesignError(
                f"All scans that {formula!r} can use have the same {name}, so {term.text} has no "
                "variance to estimate. Take the random term out."
            )
        if term.has_intercept and absorbs(design.matrix, term.groups):
            raise DesignError(
                f"The fixed terms of {formula!r} already give every {name} a mean of their "
                f"own, which leaves nothing for {term.text}. Use {name} as fixed or as random."
            )
    if not design.random or one_term(design.random):
        return
    if confounded := unidentified(design.random, span(design.matrix)):
        raise DesignError(
            f"These scans cannot identify the variances of {listing(t.text for t in confounded)} "
            f"in {formula!r}: other values fit any data equally well. That happens where two terms "
            "have the same groups, or a slope has only two visits. Drop a term, or its slope."
        )


def absorbs(matrix: Floats, groups: Ints) -> bool:
    """Whether a design's columns can fit any mean for each group."""
    count = int(groups.max()) + 1
    if matrix.shape[1] < count:
        return False
    # Columns that fit a few arbitrary sets of means fit them all.
    means = np.random.default_rng(0).normal(size=(count, 3))[groups]
    basis = Decomposition(matrix, _COLLINEAR).basis
    return bool(np.abs(means - basis @ (basis.T @ means)).max() < 1e-6)
