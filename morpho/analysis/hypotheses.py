"""From a study's formula and a table of scans to the model that is fitted at every point."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from morpho.analysis import doubts
from morpho.arrays import Floats
from morpho.errors import DesignError, listing, option, spelled
from morpho.measures.base import Measure
from morpho.measures.joint import Joint
from morpho.schema.results import HOTELLING
from morpho.schema.settings import Definition
from morpho.stats.contrast import Contrast, parse_contrast
from morpho.stats.design import Design, absorbs, build_design, require_independent
from morpho.stats.design_factors import level_label
from morpho.stats.field import Field
from morpho.stats.mixed.terms import nested_share, one_term
from morpho.stats.models.base import Model
from morpho.stats.models.correlation import (
    CorrelationDifferenceModel,
    CorrelationModel,
    ScoreCorrelationModel,
)
from morpho.stats.models.hotelling import HotellingModel
from morpho.stats.models.linear import LinearModel
from morpho.stats.models.mixed import MixedModel
from morpho.stats.models.partition import Partition

_SIZES = ("greater", "smaller")


def _unchanged(statistic: Field) -> Field:
    return statistic


@dataclass(frozen=True)
class Hypothesis:
    """A model with its description. ``table`` has a row for each row of the data."""

    model: Model
    fingerprint: Any
    table: pd.DataFrame
    contrast: str
    direction: str
    claims: tuple[str, ...]  # what a positive value means, and then a negative one
    family: str
    effect_units: str
    variable: str | None = None
    levels: tuple[str, ...] | None = None
    adjusted_for: Sequence[str] = ()
    averaged: bool = False  # whether each subject's visits are averaged first
    paired: bool = False  # whether subjects are fixed terms, and so exchangeability blocks
    tested: Floats | None = None  # (n, q) orthonormal: what the effect is estimated from
    notes: list[str] = field(default_factory=list)
    finish: Callable[[Field], Field] = _unchanged


def _aliasing(design: Design) -> list[str]:
    if not design.aliased:
        return []
    return [f"These design columns are collinear with others: {listing(design.aliased)}."]


def _missing_slope(design: Design, contrast: str, table: pd.DataFrame) -> list[str]:
    tests_time = "years" in design.variables and "years" in contrast
    slopes = any(term.width > term.has_intercept for term in design.random)
    if slopes or not tests_time or table["subject"].value_counts().max() < 3:
        return []
    which = "uncorrected, FDR and random field" if design.random else "all"
    return [
        f"The model gives all subjects one slope. If their slopes differ, {which} p-values are "
        "too small; use (1 + years | subject)."
    ]


def _without_effect(statistic: Field) -> Field:
    """Measures of different units do not add up to one length."""
    absent = np.full_like(statistic.effect, np.nan)
    return replace(statistic, effect=absent, se=absent)


def _is_joint(measure: Measure) -> bool:
    return isinstance(measure, Joint) or any(map(_is_joint, measure._inner))


def _effect_units(measure: Measure, contrast: Contrast) -> str:
    """The measure's units, per unit of each covariate whose slope is tested."""
    slopes = ["per year" if name == "years" else f"per unit of {name}" for name in contrast.slopes]
    return " ".join([measure.units, *slopes]).strip()


def _random_part(
    definition: Definition, design: Design, table: pd.DataFrame, model: Model
) -> list[Any]:
    """The random terms and what is held fixed in their resampling, for a statistic's key."""
    if not isinstance(model, MixedModel):
        return [None, None]
    part: list[Any] = [*(one_term(design.random) or ((t.groups, t.columns) for t in design.random))]
    blocks = None if definition.whole_blocks else definition.blocks
    fitted = [blocks] if blocks and absorbs(design.matrix, pd.factorize(table[blocks])[0]) else []
    return [*part, *model.units.fixed, *fitted]


def contrast_test(definition: Definition, measure: Measure, table: pd.DataFrame) -> Hypothesis:
    """The study's own contrast."""
    if definition.contrast is None:
        raise DesignError(
            "The study has no contrast. Give one, such as "
            f"{option('contrast', 'group: autism - control')}."
        )
    design = build_design(table, definition.formula)
    require_independent(design)
    contrast = parse_contrast(design, definition.contrast)
    direction, joint = contrast.describe(measure.label), _is_joint(measure)
    claims = contrast.claims(measure.label, signed=measure._timing is not None)
    model: Model
    if measure.components > 1:
        if design.random:
            raise DesignError(
                f"Hotelling's test of {measure.label} takes no random term. Test one visit, or "
                "each subject's change in it, as in 'rate:thickness', with fixed terms alone."
            )
        model, family = HotellingModel(design.matrix, contrast.matrix), HOTELLING
        claims = (f"{measure.label} depends on the contrast '{contrast.text}', in any direction",)
        direction = f"Large values mean that {claims[0]}."
    elif design.random:
        model = MixedModel(design.matrix, contrast.matrix, design.random, subjects=design.subjects)
        family = "linear mixed model (REML, Satterthwaite's degrees of freedom)"
    else:
        model, family = LinearModel(design.matrix, contrast.matrix), "general linear model"
    return Hypothesis(
        model,
        [family, design.matrix, contrast.matrix, *_random_part(definition, design, table, model)],
        table,
        contrast.text,
        direction,
        claims,
        family,
        _effect_units(measure, contrast) if contrast.kind == "t" and not joint else "",
        contrast.variable,
        contrast.levels,
        tested=Partition(design.matrix, contrast.matrix).tested,
        paired=not design.random and not table["subject"].is_unique,
        notes=[
            *_aliasing(design),
            *_missing_slope(design, contrast.text, table),
            *doubts.of_contrast(definition, design, contrast.matrix, table, model),
        ],
        finish=_without_effect if joint else _unchanged,
    )


def _between_subjects(
    definition: Definition, table: pd.DataFrame
) -> tuple[Design, Floats, pd.DataFrame, dict[str, Any]]:
    """The fixed terms and the table with one row per subject: the mean over their visits."""
    design = build_design(table, definition.formula)
    for term in design.random:
        if nested_share(term.groups, design.subjects) < 1:
            raise DesignError(
                f"A correlation takes subjects as independent, but {definition.formula!r} says "
                f"that those of one {term.factor} are not. Make a few sites a fixed term. For "
                f"families, take the random term out, and give {option('blocks', term.factor)}, "
                f"{option('whole_blocks', True)}."
            )
    given = list(dict.fromkeys(name for factor in design.factors for name in factor.variables))
    described: dict[str, Any] = {"averaged": not table["subject"].is_unique}
    described["notes"] = [*_aliasing(design), *doubts.of_nuisance(design)]
    described["adjusted_for"] = given
    if not described["averaged"]:
        return design, design.matrix, table, described
    described["notes"].append("Each subject's visits were averaged, so subjects are the units.")
    by_subject = table.groupby("subject", sort=False)
    how = {n: "mean" if pd.api.types.is_numeric_dtype(table[n]) else "first" for n in table}
    means = by_subject.agg({n: rule for n, rule in how.items() if n != "subject"}).reset_index()
    matrix = pd.DataFrame(design.matrix).groupby(table["subject"].to_numpy(), sort=False).mean()
    return design, matrix.to_numpy(), means, described


def _worded(claims: list[str], described: dict[str, Any]) -> tuple[str, tuple[str, ...]]:
    """A correlation's direction and claims, with what it is adjusted for."""
    terms = f", adjusted for {listing(given)}" if (given := described["adjusted_for"]) else ""
    return f"Positive values mean that {claims[0]}{terms}.", tuple(each + terms for each in claims)


def _with_intercept(matrix: Floats) -> Floats:
    """A correlation is of deviations from the mean, whatever the formula says."""
    return matrix if (matrix == 1).all(axis=0).any() else np.c_[np.ones(len(matrix)), matrix]


def _score(design: Design, table: pd.DataFrame, score: str) -> Floats:
    if not pd.api.types.is_numeric_dtype(table[score]):
        raise DesignError(
            f"{score} holds text; a correlation needs numbers. Test it by a contrast."
        )
    if score in design.variables:
        raise DesignError(
            f"{score} is in the formula {design.formula!r}, which lists what is removed before "
            "correlating. Take it out of the formula."
        )
    if table[score].nunique() == 1:
        raise DesignError(
            f"{score} is {table[score].iloc[0]:g} in all {len(table)} analysed scans, so nothing "
            "can correlate with it. Select scans in which it varies."
        )
    return table[score].to_numpy(float)


def score_correlation(
    definition: Definition, measure: Measure, table: pd.DataFrame, score: str
) -> Hypothesis:
    """The partial correlation of a measure with a score, given the formula's terms."""
    design, nuisance, table, described = _between_subjects(definition, table)
    matrix = np.c_[_with_intercept(nuisance), _score(design, table, score)]
    model = ScoreCorrelationModel(matrix, np.eye(matrix.shape[1])[-1:])
    return Hypothesis(
        model,
        ["score correlation", matrix],
        table,
        f"correlation with {score}",
        *_worded(
            [f"{measure.label} {verb} with {score}" for verb in ("rises", "falls")], described
        ),
        "partial correlation",
        "r",
        score,
        tested=model.partition.tested,
        **described,
    )


def correlation_difference(
    definition: Definition, measure: Measure, table: pd.DataFrame, score: str, between: str
) -> Hypothesis:
    """The difference between two groups in that partial correlation."""
    column = between.partition(":")[0].strip().strip("`")
    if (table.groupby("subject")[column].nunique() > 1).any() or table[column].nunique() != 2:
        raise DesignError(
            f"{option('between', between)} needs two groups of subjects, and {column} has the "
            f"values {listing(table[column].unique())}. Choose two with "
            f"{spelled('cohort.select', '--select')}."
        )
    design, nuisance, table, described = _between_subjects(definition, table)
    term = f"`{column}`" if not pd.api.types.is_numeric_dtype(table[column]) else f"C(`{column}`)"
    contrast = parse_contrast(build_design(table, term), between)
    if contrast.levels is None or len(contrast.levels) != 2 or abs(contrast.matrix[0, 0]) > 1e-9:
        example = " - ".join(sorted(map(level_label, table[column].unique())))
        raise DesignError(f"between={between!r} is no difference; write '{column}: {example}'.")
    first, second = contrast.levels
    members = np.array([level_label(value) == first for value in table[column]])
    scores, r = _score(design, table, score), f"the correlation of {measure.label} with {score}"
    return Hypothesis(
        CorrelationDifferenceModel(_with_intercept(nuisance), scores, members),
        ["correlation difference", nuisance, scores, members],
        table,
        f"correlation with {score}; {contrast.text}",
        *_worded([f"{r} is {size} in {first} than in {second}" for size in _SIZES], described),
        "comparison of partial correlations",
        "difference in r",
        score,
        **described,
    )


def measure_correlation(definition: Definition, pair: Any, table: pd.DataFrame) -> Hypothesis:
    """The partial correlation of two measures across subjects."""
    _, nuisance, table, described = _between_subjects(definition, table)
    first, second = (measure.label for measure in pair.measures)
    return Hypothesis(
        CorrelationModel(_with_intercept(nuisance)),
        ["measure correlation", nuisance],
        table,
        "correlation",
        *_worded(
            [f"subjects with greater {first} have {size} {second}" for size in _SIZES], described
        ),
        "partial correlation",
        "r",
        **described,
    )
