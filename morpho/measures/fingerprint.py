"""What tells one user's measure from another: its attributes, and what its code closes over."""

from __future__ import annotations

import sys
from dataclasses import fields
from functools import cached_property, partial, reduce
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from morpho.measures.base import Measure
from morpho.schema.keys import digest


def attributes_digest(measure: Measure) -> str | None:
    """A digest of all that is no field of a measure; None if some of it cannot be described.

    The code of its own methods is left out, since ``version`` answers for that. Without a version
    nothing is taken from the store, and closures count as code: a new result supersedes the last.
    """
    versioned = getattr(measure, "version", None) is not None
    classes = [kind for kind in type(measure).__mro__ if not kind.__module__.startswith("morpho.")]
    found: dict[str, Any] = {}
    cached = set()
    try:
        for kind in reversed(classes):
            for name, value in vars(kind).items():
                if name.startswith("__"):
                    continue
                if isinstance(value, cached_property):
                    cached.add(name)
                function = _unwrapped(value)
                if not _is_method(function, kind, name):
                    found[name] = function
                    continue
                found.pop(name, None)
                if versioned and (bound := _bound_values(function)):
                    # By class, since `super()` may reach it.
                    found[f"{kind.__qualname__}.{name}"] = bound
        found |= {name: value for name, value in vars(measure).items() if name not in cached}
        for each in fields(measure):
            found.pop(each.name, None)
        return digest(_described(found, (measure, *classes)))
    except (TypeError, ValueError, RecursionError):
        return None


def _unwrapped(value: Any) -> Any:
    if isinstance(value, staticmethod | classmethod):
        return value.__func__
    if isinstance(value, property):
        return value.fget
    return value.func if isinstance(value, cached_property) else value


def _is_method(function: Any, kind: type, name: str) -> bool:
    written = function.__code__.co_qualname if isinstance(function, FunctionType) else ""
    return written == f"{kind.__qualname__}.{name}"


def _bound_values(function: FunctionType) -> dict[str, Any]:
    """Its default arguments, and the variables of enclosing functions that it uses."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    bound = {name: cell.cell_contents for name, cell in cells if name != "__class__"}
    bound |= {f"default {i}": value for i, value in enumerate(function.__defaults__ or ())}
    return bound | (function.__kwdefaults__ or {})


def _described(value: Any, enclosing: tuple[Any, ...]) -> Any:
    """The value as data for `digest`, which refuses what is left as it was."""
    for depth, each in enumerate(enclosing):
        if value is each:
            return {"enclosing": depth}
    inner = partial(_described, enclosing=(*enclosing, value))
    if isinstance(value, dict):
        return {name: inner(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if isinstance(value, Measure) and value._repeatable:
        return value._spec()
    if isinstance(value, partial):
        return {"partial": inner([value.func, value.args, value.keywords])}
    if isinstance(value, CodeType):
        constants = [inner(c) if isinstance(c, CodeType) else repr(c) for c in value.co_consts]
        return {"code": [value.co_code.hex(), value.co_names, constants]}
    if name := _imported_as(value):
        return {"import": name}
    if isinstance(value, FunctionType):
        return {"function": inner([value.__module__, value.__code__, _bound_values(value)])}
    return value


def _imported_as(value: Any) -> str | None:
    """The name that means this very object in any program; a script's own names do not."""
    if isinstance(value, ModuleType):
        return value.__name__
    if not callable(value):
        return None
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", "")
    homes = ["numpy", "scipy.special"] if isinstance(value, np.ufunc) else []
    for home in (getattr(value, "__module__", None), *homes):
        if home in sys.modules and home != "__main__":
            module: Any = sys.modules[home]
            if reduce(lambda at, part: getattr(at, part, None), name.split("."), module) is value:
                return f"{home}.{name}"
    return None
