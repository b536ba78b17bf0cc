"""Conditions such as ``age >= 18 and group != 'sibling'``.

A condition is stored with a study and run again later, perhaps from a stranger's store, so it is
interpreted here and never handed to ``eval``. A missing value satisfies no comparison.
"""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import pandas as pd

from morpho.arrays import Bools
from morpho.errors import InputError, unknown

_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.And: operator.and_,
    ast.BitAnd: operator.and_,
    ast.Or: operator.or_,
    ast.BitOr: operator.or_,
}
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`|([&|])""")


def satisfied(table: pd.DataFrame, condition: str, check_levels: bool = False) -> Bools:
    """Which rows meet a condition. With ``check_levels``, a level that no row has is an error."""
    names: dict[str, str] = {}

    def rewrite(match: re.Match[str]) -> str:
        if match[3]:  # as in pandas' queries, these bind as loosely as the words
            return " and " if match[3] == "&" else " or "
        return match[1] or names.setdefault(match[2], f"_quoted_{len(names)}_")

    try:
        tree = ast.parse(_QUOTED.sub(rewrite, condition).strip(), mode="eval")
        columns = {alias: name for name, alias in names.items()}
        outcome = _Interpreter(table, columns, check_levels).value(tree.body)
    except InputError:
        raise
    except (SyntaxError, TypeError, ValueError, ArithmeticError, RecursionError) as error:
        raise InputError(
            f"The condition {condition!r} cannot be applied ({error}). Write it like "
            "\"age >= 18 and group in ['autism', 'control']\"."
        ) from error
    if not _is_truth(outcome):
        raise InputError(f"The condition {condition!r} compares no column; try 'age >= 18'.")
    return outcome.fillna(False).to_numpy(dtype=bool)


class _Interpreter:
    def __init__(self, table: pd.DataFrame, quoted: dict[str, str], check_levels: bool) -> None:
        self._table, self._quoted, self._check_levels = table, quoted, check_levels

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=str() | int() | float() as constant):
                return constant
            case ast.Name(id=name):
                return self._column(self._quoted.get(name, name))
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self._constant(item) for item in items]
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -self._number(operand)
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return ~self._truth(operand)
            case ast.BoolOp(op=op, values=operands):
                return reduce(_OPERATORS[type(op)], map(self._truth, operands))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._number(left), self._number(right))
            case ast.Compare(left=left, ops=ops, comparators=others):
                sides = [self.value(side) for side in (left, *others)]
                return reduce(operator.and_, map(self._compare, sides, ops, sides[1:]))
            case ast.Call(ast.Attribute(ast.Name() as column, "isna" | "notna" as test), [], []):
                missing = self.value(column).isna()
                return missing if test == "isna" else ~missing
        raise SyntaxError(f"{ast.unparse(node)} is not allowed")

    def _column(self, name: str) -> pd.Series:
        if name == "years" and name not in self._table and self._table["subject"].is_unique:
            return pd.Series(0.0, self._table.index, "Float64")  # a first wave is all baseline
        if name not in self._table:
            message = unknown("column", name, self._table.columns)
            raise InputError(f"{message} Put a level in quotes, and an odd name in backticks.")
        column = self._table[name]
        return column.astype("Float64" if pd.api.types.is_numeric_dtype(column) else "string")

    def _constant(self, node: ast.expr) -> Any:
        if isinstance(value := self.value(node), pd.Series | list):
            raise TypeError("a list holds numbers, or text in quotes")
        return value

    def _truth(self, node: ast.expr) -> pd.Series:
        if not _is_truth(value := self.value(node)):
            raise TypeError(f"{ast.unparse(node)} compares no column")
        return value

    def _number(self, node: ast.expr) -> Any:
        value = self.value(node)
        if isinstance(value, list) or _is_text(value):
            raise TypeError(f"{ast.unparse(node)} is not a number")
        return value

    def _compare(self, left: Any, op: ast.cmpop, right: Any) -> Any:
        listed = isinstance(op, ast.In | ast.NotIn)
        if listed != isinstance(right, list) or not (listed or type(op) in _OPERATORS):
            raise SyntaxError("compare with ==, !=, <, <=, >, >=, or 'in' and a list")
        if not isinstance(left, pd.Series) and not isinstance(right, pd.Series):
            raise TypeError("it compares no column")
        for other in right if listed else [right]:
            if _is_text(left) != _is_text(other):
                raise TypeError("it compares text with a number; put text in quotes, as '007'")
            if self._check_levels and (listed or isinstance(op, ast.Eq | ast.NotEq)):
                _require_level(left, other)
                _require_level(other, left)
        if not listed:
            return _OPERATORS[type(op)](left, right)
        found = left.isin(right).astype("boolean").mask(left.isna())
        return found if isinstance(op, ast.In) else ~found


def _is_truth(value: Any) -> bool:
    return isinstance(value, pd.Series) and pd.api.types.is_bool_dtype(value)


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, pd.Series) and value.dtype == "string")


def _require_level(column: Any, level: Any) -> None:
    if isinstance(column, pd.Series) and isinstance(level, str) and not (column == level).any():
        raise InputError(unknown(f"level of {column.name}", level, column.dropna().unique()))
