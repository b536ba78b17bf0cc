"""A formula's columns, coded so that scans which come later get the same ones."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from morpho.arrays import Floats
from morpho.errors import DesignError, listing
from morpho.stats.design import plain_column, scan_names
from morpho.stats.design_factors import design_rows, evaluate_factor, level_label
from morpho.stats.formula import parse_formula

if TYPE_CHECKING:
    import pandas as pd


def coded_rows(
    table: pd.DataFrame, formula: str, coding: Mapping[str, Any] | None = None
) -> tuple[Floats, dict[str, Any]]:
    """The (n, p) fixed terms with an intercept, and as JSON the levels, means and knots they used.

    Factors have a column for every level, so the matrix is seldom of full rank. An earlier call's
    `coding` gives these scans that call's columns.
    """
    parsed = parse_formula(formula, table.columns)
    covariates = {name: plain_column(table[name]) for name in parsed.variables}
    scans, used = scan_names(table, np.arange(len(table))), {}
    factors, values = {}, {}
    for key, expression in parsed.factors.items():
        known = None if coding is None else coding[expression.text]
        if known is not None:
            expression.restore(known["transforms"])
        factor = factors[key] = evaluate_factor(expression, covariates, scans)
        own = {level_label(k): row for k, row in factor.levels.items() if factor.categorical}
        levels = sorted(own) if known is None else known["levels"]
        if new := sorted(own.keys() - set(levels)):
            raise DesignError(
                f"{factor.name} is {listing(new)} in some of these scans, but in none of those "
                "that were fitted. Leave those scans out, or fit again."
            )
        absent = np.zeros(factor.values.shape[1])
        columns = np.transpose([own.get(level, absent) for level in levels])
        values[factor] = factor.values @ columns if levels else factor.values
        used[expression.text] = {"levels": levels, "transforms": expression.fixed()}
    terms = [
        [each.expr for each in term.factors if each.expr in factors] for term in parsed.skeleton
    ]
    blocks = [(), *(tuple((factors[key], False) for key in term) for term in terms if term)]
    return design_rows(blocks, values, len(table)), used
