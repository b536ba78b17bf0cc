"""Measures from their names and from their stored form. Neither runs any stored code."""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import morpho.measures
from morpho.errors import InputError, StoreError, unknown
from morpho.measures.base import BUILT_IN, Measure

# "rate:thickness" is the rate of change of thickness.
_PREFIXES: dict[str, tuple[str, dict[str, Any]]] = {
    "asymmetry": ("Asymmetry", {}),
    "mean": ("Mean", {}),
    "adjusted": ("Adjusted", {}),
    "rate": ("Change", {"kind": "rate"}),
    "percent-change": ("Change", {"kind": "percent"}),
    "log-change": ("Change", {"kind": "log"}),
    "difference": ("Change", {"kind": "difference"}),
}


_FIRST_NAMES = (
    *("thickness", "paired-thickness", "closest-thickness", "density", "area", "relative-area"),
    *("jacobian", "dilatation", "log-jacobian", "displacement", "displacement-vector"),
    *("mean-curvature", "gaussian-curvature", "max-curvature", "min-curvature"),
    *("volume", "log-volume", "volume-from-area", "volume-from-thickness"),
)


@cache
def _built_in() -> dict[str, type[Measure]]:
    for module in pkgutil.iter_modules(morpho.measures.__path__):
        importlib.import_module(f"morpho.measures.{module.name}")
    return BUILT_IN


def shortcuts(taken: Collection[str] = ()) -> dict[str, tuple[type[Measure], dict[str, Any]]]:
    """Built-in measures by name. A name that is new since the first release yields to a user's
    column or maps, among ``taken``: programs that mean those must keep working."""
    return {
        name: (kind, settings)
        for kind in _built_in().values()
        for name, settings in vars(kind).get("_shortcuts", {}).items()
        if name in _FIRST_NAMES or name not in taken
    }


def as_measure(
    measure: Measure | str,
    maps: Collection[str] | None = None,
    columns: Collection[str] = (),
    **options: Any,
) -> Measure:
    """A measure, from one or from the name of a built-in one, of imported maps or of a column.

    Without ``maps``, any other name is taken to be that of imported maps. ``options`` set fields.
    """
    if isinstance(measure, Measure):
        return measure
    if not isinstance(measure, str):
        raise InputError(f"measure is {measure!r}; give a name, or one such as Thickness(fwhm=10).")
    known, (prefix, _, rest) = shortcuts(columns), measure.partition(":")
    if maps is not None and measure in maps:
        kind, settings = _built_in()["Maps"], {"maps": measure}
    elif measure in known:
        kind, settings = known[measure]
    elif (
        prefix in _PREFIXES and rest and not (prefix in ("mean", "adjusted") and measure in columns)
    ):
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


@dataclass(frozen=True)
class _StandIn(Measure):
    """A user's measure as the store knows it, which is enough to describe it."""

    spec: Any
    _is_quick = False

    @property
    def name(self) -> str:
        return self.spec.get("name", self.spec["custom"])

    @property
    def _methods(self) -> str:
        unsaid = ("custom", "_attributes")
        given = [f"{n}={v!r}" for n, v in self.spec.items() if n not in unsaid and v is not None]
        return f"The measure was the user's {self.spec['custom']}({', '.join(given)})."


def from_spec(spec: dict[str, Any], to_describe: bool = False) -> Measure:
    """The measure that was stored. A user's own can be described, but not evaluated."""
    if "custom" in spec:
        if to_describe:
            return _StandIn(spec)
        raise InputError(
            f"{spec['custom']} is your own measure, and a store holds no code. Run the script "
            "that defines it."
        )

    def revived(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(revived, value))
        return from_spec(value, to_describe) if isinstance(value, dict) else value

    settings = {name: revived(value) for name, value in spec.items() if name != "type"}
    try:
        return _built_in()[spec["type"]](**settings)
    except (KeyError, TypeError) as error:
        raise StoreError(f"The stored measure {spec} is unknown here; upgrade morpho.") from error


def definitions(measure: Measure) -> Iterator[str]:
    """Sentences that define a measure, after those of the measures inside it."""
    for inner in measure._inner:
        yield from definitions(inner)
    if measure._methods:
        yield measure._methods
