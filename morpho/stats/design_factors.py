"""A formula's factors evaluated on the scans, and the design columns that they multiply out to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from morpho.arrays import Floats
from morpho.errors import DesignError, listing, unknown
from morpho.stats.formula_expressions import Categories, Expression


@dataclass(frozen=True, eq=False)
class Factor:
    """One factor on the kept scans.

    Attributes
    ----------
    values : (n, k)
        An indicator per level, or the numeric columns.
    names : k suffixes of column names
    coding, coded_names : (k, k - 1) and its suffixes, or None
        For a factor that spans the intercept: how it is coded where the model holds that already.
    levels : dict
        Each level's value in the table, and its (k,) row of `values`; the reference level first.
        A numeric column with two values has levels too.
    """

    expression: Expression
    values: Floats
    names: list[str]
    coding: Floats | None
    coded_names: list[str]
    levels: dict[Any, Floats]
    categorical: bool

    @property
    def name(self) -> str:
        return self.expression.text

    @property
    def variables(self) -> list[str]:
        return self.expression.variables


# A block of design columns: the product of factors, each either coded (True) or in full.
Block = tuple[tuple[Factor, bool], ...]


def level_label(level: Any) -> str:
    """A level as users write it: 2, not 2.0."""
    return repr(level).removesuffix(".0") if isinstance(level, float) else str(level)


def numeric_columns(value: Any) -> Floats:
    """An expression's numeric value as (n, k)."""
    parts = list(value.values()) if isinstance(value, dict) else [value]
    return np.column_stack([np.asarray(part, dtype=float) for part in parts])


def evaluate_factor(expression: Expression, columns: Mapping[str, Any], scans: list[str]) -> Factor:
    """Evaluate an expression on the columns of the kept scans, which `scans` names."""
    value = expression.evaluate(columns)
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        value = Categories(value)
    raw = value.values if isinstance(value, Categories) else value
    sample = np.asarray(next(iter(raw.values()), None) if isinstance(raw, dict) else raw)
    if sample.shape[:1] != (len(scans),) or sample.dtype.kind not in "biufU" or not sample.size:
        raise DesignError(f"{expression.text} does not give a value per scan. Rewrite it.")
    if isinstance(value, Categories):
        if sample.dtype.kind == "f":
            _require_finite(expression, sample[:, None], scans)
        return _categorical(expression, value)
    values = numeric_columns(value)
    _require_finite(expression, values, scans)
    width = values.shape[1]
    keys = list(value) if isinstance(value, dict) else range(1, width + 1)
    names = [f"[{key}]" for key in keys] if width > 1 else [""]
    levels: dict[Any, Floats] = {}
    source = columns[expression.variables[0]]
    if sample.dtype == bool:
        levels = {bool(level): np.array([level]) for level in np.unique(values)}
    elif len(expression.variables) == 1 and len(np.unique(source)) == 2:
        levels = {level.item(): values[source == level][0] for level in np.unique(source)}
    # Some spline bases sum to one, like a factor's indicators, and lose a column as those do.
    spans_intercept = width > 1 and np.allclose(values.sum(axis=1), 1, rtol=0, atol=1e-10)
    coding = np.eye(width)[:, 1:] if spans_intercept else None
    return Factor(expression, values, names, coding, names[1:], levels, categorical=False)


def _require_finite(expression: Expression, values: Floats, scans: list[str]) -> None:
    # Beyond 1e50, products and squares of columns would overflow.
    bad = np.flatnonzero(~(np.abs(values) < 1e50).all(axis=1))
    if len(bad):
        raise DesignError(
            f"{expression.text} is infinite or undefined for {len(bad)} of {len(scans)} scans "
            f"({listing((scans[row] for row in bad), 5)}), as the logarithm of 0 or the scaling "
            "of a constant would be. Change the transform, or correct or leave out those scans."
        )


def _categorical(expression: Expression, categories: Categories) -> Factor:
    from formulaic.transforms.contrasts import ContrastsRegistry

    values = np.asarray(categories.values)
    if values.ndim != 1 or not isinstance(categories.levels, list | None):
        raise DesignError(f"{expression.text}: C() takes one column, and levels as a list.")
    levels = np.unique(values).tolist()
    if categories.levels is not None:
        if missed := [level_label(level) for level in levels if level not in categories.levels]:
            raise DesignError(
                f"{expression.text} does not list the levels {listing(missed)}. List them, or "
                "select the scans without them."
            )
        levels.sort(key=categories.levels.index)
    options = {}
    first = levels[0]
    if categories.reference is not None:
        if categories.reference not in levels:
            labels = map(level_label, levels)
            raise DesignError(unknown("level", str(categories.reference), labels, expression.text))
        first = options["base"] = levels[levels.index(categories.reference)]
    count = len(levels)
    coding, coded_names = np.zeros((1, 0)), []
    if count > 1:
        scheme = getattr(ContrastsRegistry, categories.coding)(**options)
        coding = np.asarray(scheme.get_coding_matrix(levels, reduced_rank=True), dtype=float)
        pattern = scheme.get_factor_format(levels, reduced_rank=True)
        fields = scheme.get_coding_column_names(levels, reduced_rank=True)
        coded_names = [pattern.format(name="", field=field) for field in fields]
    rows: dict[Any, Floats] = dict(zip(levels, np.eye(count), strict=True))
    indicators = (values[:, None] == np.array(levels)).astype(float)
    names = [f"[{level}]" for level in levels]
    ordered = {first: rows[first]} | rows
    return Factor(expression, indicators, names, coding, coded_names, ordered, categorical=True)


def column_blocks(skeleton: Any, factors: Mapping[str, Factor]) -> list[Block]:
    """Have formulaic decide, on stand-in data, which factors each term must code in full."""
    import pandas as pd

    stand_ins = {
        key: [0.0, 1.0] if factor.coding is None else pd.Categorical(["a", "b"])
        for key, factor in factors.items()
    }
    frame = pd.DataFrame(stand_ins, index=range(2))
    structure = skeleton.get_model_matrix(frame, context={}, output="numpy").model_spec.structure
    return [
        tuple((factors[each.factor.expr], each.reduced) for each in scoped.factors)
        for term in structure
        for scoped in term.scoped_terms
    ]


def block_names(block: Block) -> list[str]:
    """The names of a block's columns; the first factor varies fastest."""
    names: list[tuple[str, ...]] = [()]
    for factor, coded in block:
        suffixes = factor.coded_names if coded else factor.names
        names = [(*name, factor.name + suffix) for suffix in suffixes for name in names]
    return [":".join(name) or "Intercept" for name in names]


def design_rows(blocks: list[Block], values: Mapping[Factor, Floats], count: int) -> Floats:
    """Multiply out (count, k) values of each factor into (count, p) rows of the design."""
    parts = []
    for block in blocks:
        product = np.ones((count, 1))
        for factor, coded in block:
            own = values[factor]
            if coded and factor.coding is not None:
                own = own @ sparse.csc_array(factor.coding)  # it may have a row per subject
            product = (own[:, :, None] * product[:, None, :]).reshape(count, -1)
        parts.append(product)
    return np.hstack(parts)
