"""Contrasts by name: ``"group: autism - control"``, ``"age"``, ``"group:years"``."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np

from morpho.arrays import Floats
from morpho.errors import DesignError, listing, unknown
from morpho.stats.contrast_levels import level_weights, spell_weights
from morpho.stats.contrast_margins import (
    Axis,
    interacting,
    is_linear,
    level_axis,
    marginal_rows,
    names_levels,
    whole_axis,
)
from morpho.stats.contrast_wording import column_claim, f_claim, t_claim
from morpho.stats.design import Design, null_space
from morpho.stats.design_factors import Factor
from morpho.stats.formula_expressions import Expression, quote

# Quoted text, a bracket or a separator. An apostrophe inside a word opens no quotation.
_MARKS = re.compile(r"""(?<!\w)(["'`]).*?\1|[()\[\]{},:]""")


@dataclass(frozen=True, eq=False)
class Contrast:
    """A hypothesis about a design's coefficients.

    Attributes
    ----------
    matrix : (q, p), of full row rank; one row for a t test
    text : the contrast spelled in full, direction included; it parses to the same contrast
    variable : the table's column to plot the measure against, or None
    levels : that column's compared levels as text, the positive side first, or None
    slopes : the covariates whose slope is tested, which give the effect its units
    """

    matrix: Floats = field(repr=False)
    kind: Literal["t", "F"]
    text: str
    variable: str | None
    levels: tuple[str, ...] | None
    slopes: tuple[str, ...]
    _sign: int = field(repr=False)
    _claim: Callable[[str, int, bool], str] = field(repr=False)

    def claims(self, measure: str, signed: bool = False) -> tuple[str, ...]:
        """What a positive and a negative t mean, or a large F, as clauses.

        A ``signed`` measure is "more negative" rather than "smaller": a smaller rate of change
        would read as a slower one.
        """
        signs = (self._sign, -self._sign) if self.kind == "t" else (1,)
        return tuple(self._claim(measure, sign, signed) for sign in signs)

    def describe(self, measure: str) -> str:
        """One sentence that says what a positive t, or a large F, means."""
        values = "Positive" if self.kind == "t" else "Large"
        return f"{values} values mean that {self.claims(measure)[0]}."


@dataclass(frozen=True)
class _Effect:
    """One comma-separated part: the interaction of some axes, or a design column."""

    rows: Floats
    text: str
    source: list[Axis] | str
    sign: int = 1


def parse_contrast(design: Design, text: str) -> Contrast:
    """Read a contrast, and refuse it unless the design can estimate it."""
    if not isinstance(text, str) or not text.strip():
        raise DesignError(
            f"A contrast is a text such as 'group: autism - control' or 'age'; got {text!r}."
        )
    effects = _effects(design, text.strip())
    spelled = ", ".join(dict.fromkeys(effect.text for effect in effects))
    matrix = _estimable(design, np.vstack([effect.rows for effect in effects]), spelled)
    for effect in effects:
        _require_within_subjects(design, effect)
    first = effects[0]
    if len(matrix) > 1:
        claim = partial(f_claim, design, [effect.source for effect in effects])
    elif isinstance(first.source, str):
        claim = partial(column_claim, first.source)
    else:
        claim = partial(t_claim, design, first.source)
    variable, levels = _plotted(design, first)
    kind: Literal["t", "F"] = "F" if len(matrix) > 1 else "t"
    return Contrast(
        matrix, kind, spelled, variable, levels, _slopes(design, first), first.sign, claim
    )


def _split(text: str, separator: str) -> list[str]:
    """Split at the separators that are outside brackets and quotes."""
    parts, start, depth = [], 0, 0
    for mark in _MARKS.finditer(text):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        if mark[0] == separator and depth == 0:
            parts.append(text[start : mark.start()])
            start = mark.end()
    return [*parts, text[start:]]


def _effects(design: Design, text: str) -> list[_Effect]:
    parts = _split(text, ",")
    if len(parts) > 1:
        try:
            return [_effect(design, text)]  # the commas belong to a name or a level
        except DesignError:
            pass
    return [_effect(design, part.strip()) for part in parts]


def _effect(design: Design, text: str) -> _Effect:
    sign = -1 if text.startswith(("-", "−")) and not _factor(design, text) else 1
    body = text[1:].strip() if sign < 0 else text
    minus = "-" * (sign < 0)
    parts = [body] if _factor(design, body) else _split(body, ":")
    factors: list[Factor] = []
    while parts and (factor := _factor(design, parts[0].strip())) and factor not in factors:
        factors.append(factor)
        parts.pop(0)
    if not factors and body.casefold() in ("intercept", "mean", "1"):
        return _Effect(sign * marginal_rows(design, []), f"{minus}Intercept", [], sign)
    if parts and body in design.columns:
        row = np.eye(len(design.columns))[[design.columns.index(body)]]
        return _Effect(sign * row, minus + body, body, sign)
    if not factors or (parts and not any(factor.levels for factor in factors)):
        raise _unknown(design, parts[0].strip(), factors)
    chosen = _directions(factors, parts)
    axes = [
        level_axis(design, factor, chosen[factor][None])
        if factor in chosen
        else whole_axis(design, factor)
        for factor in factors
    ]
    rows = marginal_rows(design, axes)
    spelled = ":".join(quote(f.name) if f.name in f.variables else f.name for f in factors)
    if not rows.any():
        raise DesignError(
            f"The formula {design.formula!r} has no term {spelled}, so that effect is zero by "
            "construction. Add the term to the formula, or test another contrast."
        )
    for axis in sorted(axes, key=lambda axis: not axis.factor.categorical):  # as they are read
        if axis.weights is not None and (len(rows) == 1 or axis.factor in chosen):
            spelled += f": {spell_weights(axis.weights, axis.labels)}"
    if len(rows) > 1 and sign < 0:
        raise DesignError(f"{body!r} is an F test, which has no direction. Drop the minus sign.")
    return _Effect(sign * rows, minus + spelled, axes, sign)


def _factor(design: Design, name: str) -> Factor | None:
    """The factor with this spelling, or the one that stands for this column of the table."""
    by_name = {factor.name: factor for factor in design.factors}
    if name not in by_name and name not in design.variables:
        try:
            name = Expression(name[1:-1] if name[:1] + name[-1:] == "{}" else name).text
        except DesignError:
            return None
    if name in by_name:
        return by_name[name]
    users = [factor for factor in design.factors if factor.variables == [name]]
    plain = users if len(users) == 1 else [each for each in users if is_linear(design, each)]
    if users and len(plain) != 1:
        raise DesignError(
            f"{name} enters {design.formula!r} in several ways. Name one of them, or test them "
            f"together with the contrast {', '.join(each.name for each in users)!r}."
        )
    return plain[0] if plain else None


def _unknown(design: Design, name: str, factors: list[Factor]) -> DesignError:
    known = [*(factor.name for factor in design.factors), "Intercept"]
    message = unknown("term", name, known, f"The formula {design.formula!r}")
    if factors:
        return DesignError(
            f"{message} {factors[-1].name} is numeric, so it has no levels to compare; write "
            f"C({factors[-1].name}) in the formula if its numbers stand for groups."
        )
    for factor in design.factors:
        try:
            _directions([factor], [name])
        except DesignError:
            continue
        return DesignError(f"{message} To compare levels, write {f'{factor.name}: {name}'!r}.")
    return DesignError(message)


def _directions(factors: list[Factor], parts: list[str]) -> dict[Factor, Floats]:
    """Give each comparison of levels to the first free factor that has those levels."""
    if len(parts) > 1:
        try:
            return _directions(factors, [":".join(parts)])  # the colons belong to levels
        except DesignError:
            pass
    chosen: dict[Factor, Floats] = {}
    for part in parts:
        problems = []
        free = [factor for factor in factors if factor.levels and factor not in chosen]
        for factor in sorted(free, key=lambda factor: not factor.categorical):
            try:
                chosen[factor] = level_weights(part.strip(), Axis(factor, []).labels, factor.name)
                break
            except DesignError as problem:
                problems.append(str(problem))
        else:
            raise DesignError(
                " ".join(problems)
                or f"{part.strip()!r} is not a term of the formula, and no factor with levels is "
                "left for it to compare. Write it like 'group:years: autism - control'."
            )
    return chosen


def _estimable(design: Design, rows: Floats, text: str) -> Floats:
    """Check that the data determine every row, and drop the rows that the others imply."""
    if not np.isfinite(rows).all():
        raise DesignError(
            f"{text!r} is undefined at the covariates' means, because a transform in "
            f"{design.formula!r} is. Test a design column by its name: {listing(design.columns)}."
        )
    null, lengths = null_space(design.matrix)
    scaled = rows / lengths
    scaled /= np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), np.finfo(float).tiny)
    undetermined = np.linalg.norm(scaled @ null.T @ null, axis=0)
    if undetermined.max() > 1e-8 or not rows.any():
        involved = np.flatnonzero(undetermined > 1e-3 * undetermined.max())
        raise DesignError(
            f"The contrast {text!r} cannot be estimated from {design.formula!r} on these scans, "
            f"because these columns are collinear or empty: "
            f"{listing(design.columns[at] for at in involved)}. Take a redundant term out of the "
            "formula, or merge levels that never occur together with those of another factor."
        )
    basis = np.zeros((0, rows.shape[1]))
    kept = []
    for at, row in enumerate(scaled):
        for _ in range(2):
            row = row - row @ basis.T @ basis
        if (length := np.linalg.norm(row)) > 1e-8:
            basis = np.vstack([basis, row / length])
            kept.append(at)
    return rows[kept]


def _require_within_subjects(design: Design, effect: _Effect) -> None:
    """With subject as a fixed factor, the error holds nothing of how subjects differ."""
    if isinstance(effect.source, str):
        return
    for factor in interacting(design, effect.source):
        if factor.variables == ["subject"]:
            raise DesignError(
                f"The contrast {effect.text!r} averages over subjects, but {design.formula!r} "
                "has them as a fixed factor, so its p-values would ignore how subjects differ. "
                "Put a random term such as (1 | subject) in that factor's place."
            )


def _slopes(design: Design, effect: _Effect) -> tuple[str, ...]:
    if isinstance(effect.source, str):
        names = _split(effect.source, ":")
        return tuple(f.name for f in design.factors if f.name in names and not f.categorical)
    return tuple(axis.factor.name for axis in effect.source if axis.weights is None)


def _plotted(design: Design, effect: _Effect) -> tuple[str | None, tuple[str, ...] | None]:
    """The first tested column that has levels, with those; else the first tested column."""
    if isinstance(effect.source, str) or not effect.source:
        return None, None
    for axis in effect.source:
        if not names_levels(design, axis.factor):
            continue
        if axis.weights is not None:
            order = np.argsort(-effect.sign * axis.weights, kind="stable")
            levels = tuple(axis.labels[at] for at in order if axis.weights[at])
            return axis.factor.variables[0], levels
        if axis.factor.categorical:
            return axis.factor.variables[0], tuple(axis.labels)
    return effect.source[0].factor.variables[0], None
