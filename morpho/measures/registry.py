"""Measures from their names and from their stored form. Neither runs any stored code."""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Iterable
from functools import cache
from typing import Any

import morpho.measures
from morpho.errors import InputError, StoreError, unknown
from morpho.measures.base import BUILT_IN, Measure

# "rate:thickness" is the rate of change of thickness.
_PREFIXES: dict[str, tuple[str, dict[str, Any]]] = {
    "asymmetry": ("Asymmetry", {}),
    "rate": ("Change", {"kind": "rate"}),
    "percent-change": ("Change", {"kind": "percent"}),
    "log-change": ("Change", {"kind": "log"}),
    "difference": ("Change", {"kind": "difference"}),
}


@cache
def _built_in() -> dict[str, type[Measure]]:
    for module in pkgutil.iter_modules(morpho.measures.__path__):
        importlib.import_module(f"morpho.measures.{module.name}")
    return BUILT_IN


def shortcuts() -> dict[str, tuple[type[Measure], dict[str, Any]]]:
    return {
        name: (kind, settings)
        for kind in _built_in().values()
        for name, settings in vars(kind).get("_shortcuts", {}).items()
    }


def as_measure(
    measure: Measure | str,
    maps: Iterable[str] | None = None,
    columns: Iterable[str] = (),
    **options: Any,
) -> Measure:
    """A measure, from one or from the name of a built-in one, of imported maps or of a column.

    Without ``maps``, any other name is taken to be that of imported maps. ``options`` set fields.
    """
    if isinstance(measure, Measure):
        return measure
    if not isinstance(measure, str):
        raise InputError(f"measure is {measure!r}; give a name, or one such as Thickness(fwhm=10).")
    known, (prefix, _, rest) = shortcuts(), measure.partition(":")
    if maps is not None and measure in maps:
        kind, settings = _built_in()["Maps"], {"maps": measure}
    elif measure in known:
        kind, settings = known[measure]
    elif prefix in _PREFIXES and rest:
        name, settings = _PREFIXES[prefix]
        kind = _built_in()[name]
        own: dict[str, Any] = {
            k: options.pop(k) for k in ("visits", "time") if k in options and name == "Change"
        }
        options = {**own, "measure": as_measure(rest.strip(), maps, columns, **options)}
    elif measure in columns:
        kind, settings = _built_in()["Outcome"], {"column": measure}
    elif maps is None:
        kind, settings = _built_in()["Maps"], {"maps": measure}
    else:
        raise InputError(unknown("measure", measure, [*maps, *known]))
    if foreign := [name for name in options if name not in kind.__dataclass_fields__]:
        raise InputError(f"The measure {measure!r} has no option {foreign[0]!r}. Leave it out.")
    return kind(**settings | options)


def is_custom(spec: Any) -> bool:
    """Whether stored data mention a measure whose code is a user's."""
    if isinstance(spec, dict):
        return "custom" in spec or any(map(is_custom, spec.values()))
    return isinstance(spec, list) and any(map(is_custom, spec))


def from_spec(spec: dict[str, Any]) -> Measure:
    if "custom" in spec:
        raise InputError(
            f"{spec['custom']} is your own measure, and a store holds no code. Run the script "
            "that defines it."
        )
    settings = {name: _from_data(value) for name, value in spec.items() if name != "type"}
    try:
        return _built_in()[spec["type"]](**settings)
    except (KeyError, TypeError) as error:
        raise StoreError(f"The stored measure {spec} is unknown here; upgrade morpho.") from error


def _from_data(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_from_data, value))
    return from_spec(value) if isinstance(value, dict) else value
