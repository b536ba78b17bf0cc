"""What a contrast's values claim, in words, for either sign."""

from __future__ import annotations

import numpy as np

from morpho.errors import joined
from morpho.stats.contrast_levels import spell_weights
from morpho.stats.contrast_margins import Axis, interacting, is_linear, names_levels, resting_values
from morpho.stats.design import Design
from morpho.stats.design_factors import Factor


def t_claim(design: Design, axes: list[Axis], measure: str, sign: int, signed: bool) -> str:
    """What a value of this sign means, for one comparison on each axis."""
    slopes = [_subject(design, axis.factor) for axis in axes if axis.weights is None]
    sides = [_sides(design, axis) for axis in axes if axis.weights is not None]
    differences = [(high, low) for high, low in sides if low]
    greater = "greater" if sign > 0 else "smaller"
    more = "more positive" if sign > 0 else "more negative"
    if len(slopes) + len(differences) > 1:
        quantity = measure
        if slopes:
            quantity = f"the slope of {measure} on {slopes.pop(0)}"
        last = differences.pop(0) if differences else None
        for high, low in differences:
            quantity = f"the difference in {quantity} ({high} minus {low})"
        final = None if last else slopes.pop()
        for slope in slopes:
            quantity = f"the change with {slope} of {quantity}"
        claim = f"{quantity} is {more} " + (
            f"in {last[0]} than in {last[1]}" if last else f"at higher {final}"
        )
    elif slopes:
        claim = f"{measure} {'increases' if sign > 0 else 'decreases'} with {slopes[0]}"
    elif differences:
        high, low = differences[0]
        claim = f"{measure} is {more if signed else greater} in {high} than in {low}"
    else:
        claim = f"the mean of {measure} is {greater} than zero"
    within = "".join(f" in {high}" for high, low in sides if not low)
    return f"{claim}{within}{_conditions(design, [axes])}"


def f_claim(design: Design, effects: list[list[Axis] | str], measure: str, *_: object) -> str:
    """What a large value means, for effects given by their axes or as design columns."""
    names = []
    for effect in effects:
        if isinstance(effect, str):
            names.append(f"the design column {effect}")
            continue
        words = [
            _subject(design, axis.factor)
            + ("" if axis.weights is None else f" ({spell_weights(axis.weights, axis.labels)})")
            for axis in effect
        ]
        names.append(f"the interaction of {joined(words)}" if len(words) > 1 else "".join(words))
    claims = [f"depends on {' or '.join(filter(None, names))}"] * any(names)
    claims += ["has a mean other than zero"] * (not all(names))
    conditions = _conditions(design, [each for each in effects if not isinstance(each, str)])
    return f"{measure} {' or '.join(claims)}, in any direction{conditions}"


def column_claim(column: str, measure: str, sign: int, _: bool) -> str:
    """What a value of this sign means for one coefficient, as the design codes it."""
    return (
        f"the coefficient of {column} in the model of {measure} is "
        f"{'positive' if sign > 0 else 'negative'}, with the other design columns held fixed"
    )


def _subject(design: Design, factor: Factor) -> str:
    """A factor's name in prose: ``group`` for ``C(group)``."""
    return (
        factor.variables[0] if factor.categorical and names_levels(design, factor) else factor.name
    )


def _sides(design: Design, axis: Axis) -> tuple[str, str]:
    """The levels with positive weights, and those with negative ones, in words."""
    assert axis.weights is not None
    factor = axis.factor
    owner = factor.variables[0] if names_levels(design, factor) else factor.name
    labels = axis.labels
    if not all(isinstance(level, str) and not level[:1].isdigit() for level in factor.levels):
        labels = [f"{owner} {label}" for label in labels]

    def side(weights: np.ndarray) -> str:
        chosen = np.flatnonzero(weights > 0)
        words = joined([labels[at] for at in chosen])
        if len(chosen) <= 1:
            return words
        return f"the {'weighted ' if np.ptp(weights[chosen]) > 1e-12 else ''}average of {words}"

    return side(axis.weights), side(-axis.weights)


def _conditions(design: Design, effects: list[list[Axis]]) -> str:
    """Where the factors that interact with the tested ones are held, and what is adjusted for."""
    everywhere = [axis.factor for axes in effects for axis in axes]
    held = [f for axes in effects for f in interacting(design, axes) if f not in everywhere]
    averaged = [_subject(design, factor) for factor in held if factor.levels]
    means = []
    own = {name for f in everywhere if f.levels or not is_linear(design, f) for name in f.variables}
    for name in dict.fromkeys(name for f in held if not f.levels for name in f.variables):
        if len(places := resting_values(design, name)) == 1 and places.dtype.kind == "f":
            means.append(f"{name} ({places[0]:.4g})")
        elif name not in own:
            averaged.append(name)
    named = {name for factor in [*held, *everywhere] for name in factor.variables}
    others = [name for factor in design.factors for name in factor.variables if name not in named]
    others += [
        factor.name
        for factor in design.factors
        if factor not in [*held, *everywhere] and set(factor.variables) <= named
    ]
    phrases = {
        "averaged equally over the levels of": averaged,
        "at the mean of": means,
        "adjusted for": others,
    }
    return "".join(
        f", {lead} {joined(list(dict.fromkeys(names)))}" for lead, names in phrases.items() if names
    )
