"""The expressions inside a formula, such as ``np.log(age)`` or ``bs(age, df=4)``.

A formula is data that may come from a stranger's store, so none of it reaches ``eval``. Each
expression is checked against an allow-list when it is parsed, and computed by walking its tree.
"""

from __future__ import annotations

import ast
import keyword
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from morpho.errors import DesignError, listing, unknown

_LARGEST_BASIS = 30  # degree or df of a polynomial or spline
_MOST_NODES = 200

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.Pow: np.power,
    ast.USub: np.negative, ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and, ast.BitOr: np.logical_or, ast.And: np.logical_and,
    ast.Or: np.logical_or, ast.Invert: np.logical_not, ast.Not: np.logical_not,
}  # fmt: skip
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge,
    ast.In: np.isin, ast.NotIn: lambda values, among: ~np.isin(values, among),
}  # fmt: skip
# NumPy's functions, with or without "np.", and how many arguments each takes.
_UNARY = (
    "log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "square", "abs",
    "sign", "floor", "ceil", "sin", "cos", "tanh", "arcsinh", "arctanh",
)  # fmt: skip
_ELEMENTWISE = dict.fromkeys(_UNARY, 1) | {
    "minimum": 2,
    "maximum": 2,
    "power": 2,
    "clip": 3,
    "where": 3,
}
# Transforms that learn from the data (a mean, knots), and their parameters after the first.
_CUBIC = ("df", "knots", "lower_bound", "upper_bound", "constraints")
_STATEFUL = {
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "standardize": ("center", "rescale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"),
    "cr": _CUBIC,
    "cs": _CUBIC,
    "cc": _CUBIC,
}
_CODINGS = {
    "contr.treatment": "treatment", "Treatment": "treatment", "contr.SAS": "SAS",
    "contr.sum": "sum", "Sum": "sum", "contr.helmert": "helmert", "Helmert": "helmert",
    "contr.diff": "diff", "Diff": "diff", "contr.poly": "poly", "Poly": "poly",
}  # fmt: skip
_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


@dataclass(frozen=True)
class Categories:
    """What ``C(...)`` gives: values to treat as levels, and how to code them."""

    values: Any
    coding: str = "treatment"
    reference: Any = None
    levels: list[Any] | None = None


class Expression:
    """One factor of a formula: a column, or an allowed computation on columns.

    The first call of `evaluate` fixes the means and knots of its transforms; later calls reuse
    them.
    """

    def __init__(self, text: str, *, is_column: bool = False) -> None:
        self.text = text
        self.variables: list[str] = []
        self._states: dict[ast.AST, dict[str, Any]] = {}
        self._evaluated = False
        self._tree = ast.Name(text) if is_column else self._parse(text)
        self._check(self._tree)
        if not self.variables:
            raise self._refusal("it uses no column of the table")
        if isinstance(self._tree, ast.Name):
            self.text = self._tree.id
        else:
            self.text = ast.unparse(self._tree)

    def _refusal(self, reason: str) -> DesignError:
        return DesignError(f"A formula cannot contain {self.text!r}: {reason}.")

    def _parse(self, text: str) -> ast.expr:
        quoted: dict[str, str] = {}

        def hide(match: re.Match[str]) -> str:
            if match[1]:
                return match[1]
            alias = f"_quoted_column_{len(quoted)}"
            quoted[alias] = match[2]
            return f" {alias} "

        try:
            tree = ast.parse(_QUOTED.sub(hide, text).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refusal("it is not a well-formed expression") from None
        nodes = list(ast.walk(tree))
        if len(nodes) > _MOST_NODES:
            raise self._refusal("it is too long; compute it as a column of the table")
        for node in nodes:
            if isinstance(node, ast.Name) and node.id in quoted:
                node.id = quote(quoted[node.id])
        if isinstance(tree, ast.Name):
            tree.id = tree.id.strip("`")
        return tree

    def _check(self, node: ast.AST) -> None:
        children: list[ast.expr] = []
        match node:
            case ast.Name(id=name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                if name.strip("`") not in self.variables:
                    self.variables.append(name.strip("`"))
            case ast.Constant(value=str() | int() | float() | None):
                pass
            case ast.List(elts=items) | ast.Tuple(elts=items):
                for item in items:
                    self._literal(item)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                children = [left, right]
            case ast.UnaryOp(operand=operand):
                children = [operand]
            case ast.BoolOp(values=values):
                children = values
            case ast.Compare(left, ops, others) if all(type(op) in _COMPARISONS for op in ops):
                children = [left, *others]
            case ast.Call():
                children = self._call(node)[1]
            case _:
                raise self._refusal(
                    "only column names, constants, arithmetic, comparisons and transforms are "
                    "allowed. Put backticks round a column name that has dots or spaces"
                )
        for child in children:
            self._check(child)

    def _literal(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=str() | int() | float() | None as value):
                return value
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
                return -number
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self._literal(item) for item in items]
        raise self._refusal(f"{ast.unparse(node)} must be a number or a quoted text")

    def _call(self, node: ast.Call) -> tuple[str, list[ast.expr], dict[str, Any]]:
        """Split a call into its function's name, its data arguments and its constant options."""
        name = ast.unparse(node.func)
        plain = re.sub(r"^(np|numpy)\.", "", name)
        if plain in _ELEMENTWISE or name == "I":
            count = _ELEMENTWISE.get(plain, 1)
            if len(node.args) != count or node.keywords:
                raise self._refusal(f"{name} takes {count} unnamed argument(s)")
            return plain, node.args, {}
        if name != "C" and name not in _STATEFUL:
            known = ["C", "I", *_STATEFUL, *(f"np.{each}" for each in _ELEMENTWISE)]
            raise DesignError(unknown("transform", name, known, "The formula language"))
        parameters = _STATEFUL.get(name, ("contrasts", "levels"))
        given = dict(zip(parameters, node.args[1:], strict=False))
        given |= {str(option.arg): option.value for option in node.keywords}
        if len(given) != len(node.args) - 1 + len(node.keywords) or set(given) - set(parameters):
            raise self._refusal(f"{name} takes a column, and the options: {listing(parameters)}")
        options = self._coding(given.pop("contrasts")) if "contrasts" in given else {}
        options |= {key: self._literal(value) for key, value in given.items()}
        for key in options.keys() & {"df", "degree"}:
            if not (isinstance(options[key], int) and 0 <= options[key] <= _LARGEST_BASIS):
                raise self._refusal(f"{key} must be a whole number up to {_LARGEST_BASIS}")
        return name, node.args[:1], options

    def _coding(self, node: ast.expr) -> dict[str, Any]:
        call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        name = ast.unparse(call.func)
        if name not in _CODINGS:
            raise DesignError(unknown("coding", name, _CODINGS, "C()"))
        arguments = [*call.args, *(option.value for option in call.keywords)]
        if len(arguments) > (_CODINGS[name] in ("treatment", "SAS")):
            raise self._refusal("a coding takes no option but a treatment's reference level")
        reference = self._literal(arguments[0]) if arguments else None
        return {"coding": _CODINGS[name], "reference": reference}

    def evaluate(self, columns: Mapping[str, Any]) -> Any:
        """Compute on (n,) arrays of floats or text: an array, a dict of them, or `Categories`."""
        try:
            with np.errstate(all="ignore"):
                value = self._value(self._tree, columns)
        except DesignError:
            raise
        except (ArithmeticError, LookupError, TypeError, ValueError, RuntimeError) as error:
            raise DesignError(f"{self.text} cannot be computed on these scans: {error}") from error
        self._evaluated = True
        return value

    def fixed(self) -> list[list[Any]]:
        """The means and knots that `evaluate` has fixed, as JSON."""

        def items(value: Any) -> Any:
            if isinstance(value, dict):
                return {"items": [[key, items(each)] for key, each in value.items()]}
            return value.tolist() if isinstance(value, np.ndarray | np.generic) else value

        nodes = enumerate(ast.walk(self._tree))
        return [[at, items(self._states[node])] for at, node in nodes if node in self._states]

    def restore(self, fixed: list[list[Any]]) -> None:
        """Take the means and knots of an earlier evaluation of the same text."""

        def state(value: Any) -> Any:
            return {k: state(v) for k, v in value["items"]} if isinstance(value, dict) else value

        nodes = list(ast.walk(self._tree))
        self._states, self._evaluated = {nodes[at]: state(value) for at, value in fixed}, True

    def _value(self, node: ast.AST, columns: Mapping[str, Any]) -> Any:
        def single(child: ast.expr) -> Any:
            value = self._value(child, columns)
            if isinstance(value, dict | Categories) or np.ndim(value) > 1:
                raise self._refusal(f"{ast.unparse(child)} must be a term of its own")
            return value

        def number(child: ast.expr) -> Any:
            # Floats only: a power overflows to infinity, and text is never repeated.
            value = single(child)
            if np.asarray(value).dtype.kind not in "biuf":
                raise DesignError(
                    f"{self.text} needs numbers, but {ast.unparse(child)} is not a numeric column. "
                    "If it should be, correct the entries of the table that are not numbers."
                )
            return np.asarray(value, dtype=float)

        match node:
            case ast.Name(id=name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return columns[name.strip("`")]
            case ast.BinOp(left, op, right):
                return _OPERATORS[type(op)](number(left), number(right))
            case ast.UnaryOp(unary, operand):
                return _OPERATORS[type(unary)](number(operand))
            case ast.BoolOp(logical, values):
                return reduce(_OPERATORS[type(logical)], map(number, values))
            case ast.Compare(left, ops, others):
                sides = [single(side) for side in (left, *others)]
                return reduce(np.logical_and, map(self._compare, ops, sides, sides[1:]))
            case ast.Call():
                name, data, options = self._call(node)
                if name in _STATEFUL:
                    from formulaic.transforms import TRANSFORMS

                    column = number(data[0])
                    if name == "poly" and not self._evaluated:
                        self._require_distinct(column, options.get("degree", 1))
                    state = self._states.setdefault(node, {})
                    result = TRANSFORMS[name](column, **options, _state=state)
                    return getattr(result, "__wrapped__", result)
                if name in ("C", "I", "where"):
                    function: Any = {"C": Categories, "I": np.asarray, "where": np.where}[name]
                    return function(*map(single, data), **options)
                return getattr(np, name)(*map(number, data))
        assert isinstance(node, ast.expr)
        return self._literal(node)

    def _require_distinct(self, column: Any, degree: int) -> None:
        """Past that degree, an orthogonal polynomial would be rounding error scaled up."""
        if (count := len(np.unique(column))) <= degree:
            raise DesignError(
                f"{self.text} needs more than {degree} distinct values, but the scans have only "
                f"{count} distinct ones. Lower the degree."
            )

    def _compare(self, op: ast.cmpop, left: Any, right: Any) -> Any:
        """Compare, but refuse text against numbers, which NumPy would call unequal throughout."""
        if len({np.asarray(side).dtype.kind == "U" for side in (left, right)}) > 1:
            raise DesignError(
                f"{self.text} compares text with a number. Quote the levels of a text column, "
                "and only those."
            )
        if not self._evaluated and isinstance(op, ast.Eq | ast.NotEq):
            column, level = (right, left) if isinstance(left, str) else (left, right)
            if isinstance(level, str) and isinstance(column, np.ndarray) and level not in column:
                owner = f"The column in {self.text}"
                raise DesignError(unknown("level", level, np.unique(column).tolist(), owner))
        return _COMPARISONS[type(op)](left, right)


def quote(name: str) -> str:
    """A column's name as a formula must spell it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
