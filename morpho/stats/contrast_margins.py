"""Effects as differences between the model's predictions, which no coding can change.

The tested factors move; every other factor is averaged equally over its levels, and every other
numeric covariate stays at its mean.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from morpho.arrays import Floats
from morpho.errors import DesignError
from morpho.stats.design import Design
from morpho.stats.design_factors import Factor, design_rows, level_label, numeric_columns


@dataclass(frozen=True)
class Setting:
    """One place of a tested factor, and its weight in a comparison.

    `value` is that of the factor's column in the table, where other factors must follow it (as
    ``I(age**2)`` follows ``age``); otherwise None.
    """

    weight: float
    row: Floats
    value: Any = None


@dataclass(frozen=True)
class Axis:
    """A tested factor and its comparisons: one for a t test, several for an F test.

    `weights` are those of its levels, where one comparison of levels is made.
    """

    factor: Factor
    comparisons: list[list[Setting]]
    weights: Floats | None = None

    @property
    def labels(self) -> list[str]:
        return [level_label(level) for level in self.factor.levels]

    @property
    def followed(self) -> bool:
        return self.comparisons[0][0].value is not None


def followers(design: Design, factor: Factor) -> list[Factor]:
    """The other numeric factors that are computed from this factor's one column."""
    if len(factor.variables) > 1:
        return []
    return [
        other
        for other in design.factors
        if other is not factor
        and factor.variables[0] in other.variables
        and not (other.levels or is_linear(design, other))  # a rescaled copy is an alias
        and not _stays(design, other, factor.variables[0])
    ]


def _stays(design: Design, factor: Factor, name: str) -> bool:
    """Whether a factor keeps its value as a column moves from visit to visit.

    ``I(age - years)`` is a subject's first age, so the effect of years is not taken through it.
    """
    if len(factor.variables) < 2 or factor.levels:
        return False
    firsts = np.unique(design.subjects, return_index=True)[1][design.subjects]
    still = design.covariates | {name: design.covariates[name][firsts]}
    implied = factor.values - numeric_columns(factor.expression.evaluate(still))
    implied[np.abs(implied) < 1e-9 * np.abs(factor.values).max()] = 0
    return bool(np.sum(implied * (factor.values - factor.values[firsts])) < np.sum(implied**2) / 2)


def is_linear(design: Design, factor: Factor) -> bool:
    """Whether a factor is one numeric column, at most shifted and scaled."""
    source = design.covariates[factor.variables[0]]
    if factor.categorical or len(factor.variables) > 1 or factor.values.shape[1] > 1:
        return False
    if source.dtype.kind != "f" or not np.ptp(source) or not np.ptp(factor.values):
        return False
    return bool(abs(np.corrcoef(source, factor.values[:, 0])[0, 1]) > 1 - 1e-13)


def names_levels(design: Design, factor: Factor) -> bool:
    """Whether a factor's levels are the values of its one column in the table."""
    values = np.unique(design.covariates[factor.variables[0]])
    labels = set(map(level_label, factor.levels))
    return len(factor.variables) == 1 and labels == set(map(level_label, values.tolist()))


def level_axis(design: Design, factor: Factor, weights: Floats) -> Axis:
    """Compare a factor's levels by each row of the (q, levels) weights."""
    follow = bool(followers(design, factor)) and names_levels(design, factor)
    comparisons = [
        [
            Setting(weight, row, level if follow else None)
            for weight, (level, row) in zip(each, factor.levels.items(), strict=True)
            if weight
        ]
        for each in weights
    ]
    return Axis(factor, comparisons, weights[0] if len(weights) == 1 else None)


def whole_axis(design: Design, factor: Factor) -> Axis:
    """All that a factor can do: the differences of its levels, its slope, or its curve."""
    if not np.ptp(factor.values, axis=0).any():
        only = level_label(design.covariates[factor.variables[0]][0].item())
        raise DesignError(
            f"{factor.name} is the same in all {len(design.rows)} scans that are analysed "
            f"({factor.variables[0]} is {only}), so it has no effect to test. Check the "
            "selection, and the scans dropped for missing covariates."
        )
    if factor.categorical or any(isinstance(level, bool) for level in factor.levels):
        steps = np.eye(len(factor.levels))
        return level_axis(design, factor, steps[1:] - steps[0])
    if followers(design, factor) and is_linear(design, factor):
        return _tangent(design, factor)
    centre = _resting(design, factor, {})
    steps = np.eye(factor.values.shape[1])
    if factor.coding is not None:  # columns that sum to one can only trade weight
        steps = steps[1:] - steps[0]
    # Steps of the data's own size keep rounding out of the difference.
    sizes = np.abs(steps) @ np.ptp(factor.values, axis=0)
    sizes[sizes == 0] = 1
    return Axis(
        factor,
        [
            [Setting(1 / size, centre + size * step), Setting(-1 / size, centre)]
            for step, size in zip(steps, sizes, strict=True)
        ],
    )


def _tangent(design: Design, factor: Factor) -> Axis:
    """The slope of a curve at its covariate's mean, by a central difference."""
    name = factor.variables[0]
    column = design.covariates[name]
    ends = column.mean() + 1e-5 * column.std() * np.array([1, -1])
    rows = numeric_columns(factor.expression.evaluate({name: ends}))
    weight = 1 / (rows[0, 0] - rows[1, 0])
    return Axis(factor, [[Setting(weight, rows[0], ends[0]), Setting(-weight, rows[1], ends[1])]])


def interacting(design: Design, axes: list[Axis]) -> list[Factor]:
    """The untested factors on whose values the effect depends."""
    tested = {axis.factor for axis in axes}
    # An average of levels, unlike a difference or a slope, cancels no term.
    moving = {a.factor for a in axes if a.weights is None or abs(a.weights.sum()) < 0.5}
    following = {f for axis in axes if axis.followed for f in followers(design, axis.factor)}
    terms = [[factor for factor, _ in block] for block in design.blocks]
    involved = [term for term in terms if moving <= set(term) or following & set(term)]
    return list(dict.fromkeys(f for term in involved for f in term if f not in tested))


def resting_values(design: Design, name: str) -> Any:
    """Where a column is held: at its mean, or at each level if it is text or has two values."""
    column = design.covariates[name]
    levels = np.unique(column)
    return levels if column.dtype.kind == "U" or len(levels) <= 2 else column.mean(keepdims=True)


def _resting(design: Design, factor: Factor, moved: dict[str, Any]) -> Floats:
    """The (k,) value of a factor that is not tested."""
    if factor.levels:
        return np.mean(list(factor.levels.values()), axis=0)
    places = [
        np.array([moved[name]]) if name in moved else resting_values(design, name)
        for name in factor.variables
    ]
    grid = dict(zip(factor.variables, map(np.ravel, np.meshgrid(*places)), strict=True))
    return numeric_columns(factor.expression.evaluate(grid)).mean(axis=0)


def marginal_rows(design: Design, axes: list[Axis]) -> Floats:
    """The (q, p) contrast of the interaction of some axes; of none, the marginal mean."""
    resting = {factor: _resting(design, factor, {}) for factor in design.factors}
    rows = []
    for comparisons in itertools.product(*(axis.comparisons for axis in axes)):
        parts = []
        for settings in itertools.product(*comparisons):
            placed = dict(zip((axis.factor for axis in axes), settings, strict=True))
            moved = {f.variables[0]: at.value for f, at in placed.items() if at.value is not None}
            values = resting | {
                factor: _resting(design, factor, moved)
                for factor in design.factors
                if any(n in moved and not _stays(design, factor, n) for n in factor.variables)
            }
            values |= {factor: at.row for factor, at in placed.items()}
            row = design_rows(design.blocks, {f: v[None] for f, v in values.items()}, 1)[0]
            parts.append(math.prod(at.weight for at in settings) * row)
        total = np.sum(parts, axis=0)
        total[np.abs(total) < 1e-14 * np.abs(parts).sum(axis=0)] = 0  # what cancels is exactly 0
        rows.append(total)
    return np.array(rows)
