"""Designs that can be fitted, but whose answer is likely to be misread: a warning for each."""

from __future__ import annotations

import re

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.errors import listing
from morpho.stats.design import Design, absorbs
from morpho.stats.design_factors import Factor, design_rows, level_label
from morpho.stats.formula_expressions import quote
from morpho.stats.mixed.terms import numbered, one_term, unidentified
from morpho.stats.models.partition import Partition, span

# A column of whole numbers holds codes if its name has one of the first words, or nothing but one
# of the second and some filler: "age_group" and "family_size" are no codes.
_PLACES = {"site", "siteid", "scanner", "centre", "center", "hospital", "institution"}
_CODES = {"batch", "cohort", "study", "dataset", "clinic", "manufacturer", "vendor", "machine"}
_CODES |= {"family", "race", "ethnicity", "diagnosis", "dx", "group", "arm", "location"}
_FILLER = {"id", "code", "no", "nr", "num", "number", "mri", "scan"}


def misleading(design: Design, contrast: Floats, scans: list[str]) -> list[str]:
    """Warnings about a design and its (q, p) contrast. `scans` names its rows."""
    tested = Partition(design.matrix, contrast).tested
    warnings = [_lone_scans(factor, tested, scans) for factor in design.factors]
    warnings += [_second_clock(design, factor, contrast) for factor in design.factors]
    if one_term(design.random) and unidentified(design.random, span(design.matrix)):
        term = design.random[0]
        warnings.append(
            f"These scans cannot tell the variances of {term.text} from the error's, as happens "
            f"with two visits at the same times. (1 | {term.factor}) needs fewer."
        )
    return [*codes_as_slopes(design), *filter(None, warnings)]


def codes_as_slopes(design: Design) -> list[str]:
    """A warning for each column that seems to number sites or groups, yet is given one slope."""
    return list(filter(None, map(_codes_as_slope, design.factors)))


def _codes_as_slope(factor: Factor) -> str | None:
    if factor.categorical or factor.variables != [factor.name]:
        return None
    words = {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", factor.name)}
    named = words & _PLACES or (words & _CODES and words <= _CODES | _FILLER)
    codes = np.unique(factor.values)
    if not named or not 2 < len(codes) <= len(factor.values) / 2 or (codes % 1).any():
        return None
    return (
        f"{factor.name} holds the numbers {listing(map(level_label, codes.tolist()), 5)}, and is "
        f"fitted as one slope. If they are codes, write C({quote(factor.name)}) in the formula."
    )


def _lone_scans(factor: Factor, tested: Floats, scans: list[str]) -> str | None:
    if not factor.categorical or factor.variables == ["subject"]:
        return None
    lone = [
        f"{level_label(level)} ({scans[rows[0]]})"
        for level, row in factor.levels.items()
        if len(rows := np.flatnonzero(factor.values @ row)) == 1
        and np.abs(tested[rows]).max() < 1e-8
    ]
    if not lone:
        return None
    return (
        f"{factor.name} has only one scan at {listing(lone, 5)}. Such a scan is fitted exactly, "
        "and adds nothing to the test: merge its level with another, or leave it out."
    )


def _second_clock(design: Design, factor: Factor, contrast: Floats) -> str | None:
    """A covariate that advances with `years` takes over the change that `years` is to measure."""
    years, subjects = design.covariates.get("years"), design.subjects
    if years is None or years.dtype.kind != "f" or subjects.max() + 1 == len(subjects):
        return None
    if factor.categorical or len(factor.variables) > 1 or factor.variables == ["years"]:
        return None
    name, firsts = factor.variables[0], np.unique(subjects, return_index=True)[1][subjects]
    if (values := design.covariates[name]).dtype.kind != "f":
        return None
    elapsed, advance = years - years[firsts], values - values[firsts]
    if not elapsed @ advance > 0.9 * np.linalg.norm(elapsed) * np.linalg.norm(advance):
        return None
    at_first = {each: each.values for each in design.factors} | {factor: factor.values[firsts]}
    other = design_rows(design.blocks, at_first, len(subjects))
    now, meant = (contrast @ np.linalg.pinv(matrix) for matrix in (design.matrix, other))
    # What each reports of a change that goes with the covariate, per year.
    if np.linalg.norm((now - meant) @ values) < 0.1 * (elapsed @ advance) / (elapsed @ elapsed):
        return None
    in_years = abs(elapsed @ advance / (elapsed @ elapsed) - 1) < 0.2
    remedy = f"I({quote(name)} - years)" if in_years else "a column that holds it"
    return (
        f"{name} advances with years from visit to visit, so the effect of years is only the "
        f"change beyond what {name} predicts, which is near 0 for ordinary ageing. For the rate of "
        f"change, use {name} at the first visit: {remedy}."
    )


def omitted_blocks(design: Design, contrast: Floats, blocks: Ints, name: str) -> list[str]:
    """A warning if scans are permuted within blocks whose differences the estimate picks up."""
    blocks = numbered(blocks)
    if any(term.factor == name for term in design.random) or absorbs(design.matrix, blocks):
        return []
    tested = Partition(design.matrix, contrast).tested
    between = sum(np.sum(np.bincount(blocks, c) ** 2 / np.bincount(blocks)) for c in tested.T)
    if between < 0.01 * tested.shape[1]:
        return []
    return [
        f"The blocks ({name}) are not in the formula, and what is tested is unevenly spread over "
        f"them. So the effect, its standard error and the uncorrected p include differences "
        f"between blocks. Add C({quote(name)}) to the formula."
    ]


def goes_with(tested: Floats, values: Floats) -> float:
    """The range of (n,) values that orthonormal tested columns explain; 0 if it may be chance."""
    values = values - values.mean()
    explained, count = tested @ (tested.T @ values), tested.shape[1]
    noise = np.sum((values - explained) ** 2) / max(len(values) - count - 1, 1)
    return float(np.ptp(explained)) if explained @ explained > 4 * count * noise else 0.0
