"""Check a simulation's settings as a user gives them."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from morpho.errors import InputError
from morpho.runtime.limits import MAX_SIMULATED_SCANS
from morpho.simulation.anatomy import FSAVERAGE5

_NUMBERS: dict[str, tuple[type, Callable[[Any], bool], str]] = {
    "thinning": (float, lambda mm: abs(mm) <= 5, "a length from -5 to 5 mm"),
    "atrophy": (float, lambda mm: abs(mm) <= 5, "a rate from -5 to 5 mm a year"),
    "radius": (float, lambda mm: 0 < mm < math.inf, "a positive length in mm"),
    "expansion": (float, lambda share: -0.5 <= share <= 1, "a share from -0.5 to 1, such as 0.2"),
    "folding": (float, lambda share: -0.5 <= share <= 1, "a share from -0.5 to 1, such as 0.2"),
    "displacement": (float, lambda mm: abs(mm) <= 10, "a length from -10 to 10 mm"),
    "sites": (int, lambda count: count >= 1, "a whole number, 1 or more"),
    "site_effect": (float, lambda mm: 0 <= mm <= 1, "a length from 0 to 1 mm"),
    "site_imbalance": (float, lambda chance: 0 <= chance <= 1, "a chance from 0 to 1"),
    "sd_ratio": (float, lambda ratio: 0 < ratio <= 5, "a ratio above 0 and up to 5"),
    "noisy": (float, lambda chance: 0 <= chance <= 1, "a chance from 0 to 1"),
    "interval": (float, lambda years: 0 < years < math.inf, "a positive number of years"),
    "dropout": (float, lambda chance: 0 <= chance < 1, "a chance of 0 or more and under 1"),
    "visits": (int, lambda count: count >= 1, "a whole number, 1 or more"),
    "seed": (int, lambda seed: seed >= 0, "a whole number, 0 or more"),
}


def checked_settings(given: Mapping[str, Any]) -> dict[str, Any]:
    """The same settings as plain Python values of their own, with the affected group named."""
    clean = dict(given)

    def need(name: str, met: Any, wanted: str) -> None:
        if not met:
            raise InputError(f"The simulation's {name} is {given[name]!r}; give {wanted}.")

    for name, (kind, allowed, wanted) in _NUMBERS.items():
        value = given[name]
        need(name, isinstance(value, Integral if kind is int else Real) and allowed(value), wanted)
        clean[name] = kind(value)
    for name in ("atrophy", "dropout"):
        need(name, clean["visits"] > 1 or not clean[name], "visits=2 or more with it")
    need("site_imbalance", clean["sites"] > 1 or not clean["site_imbalance"], "sites=2 or more too")
    need("variation", given["variation"] in ("slight", "realistic"), "'slight' or 'realistic'")

    groups = given["groups"]
    sizes = list(groups.items()) if isinstance(groups, Mapping) else []
    counted = all(
        isinstance(g, str) and g and isinstance(n, Integral) and int(n) > 0 for g, n in sizes
    )
    need("groups", sizes and counted, "names and sizes, such as {'control': 12, 'patient': 12}")
    clean["groups"] = {group: int(size) for group, size in sizes}
    most, visits = MAX_SIMULATED_SCANS, clean["visits"]
    counts = {"visits": visits, "groups": visits * sum(clean["groups"].values())}
    for name, count in (counts | {"sites": clean["sites"]}).items():
        need(name, count <= most, f"fewer: a simulation has at most {most:,} scans")
    if given["affected"] is None:
        clean["affected"] = sizes[-1][0]
    need("affected", clean["affected"] in list(groups), f"one of the groups {list(groups)}")

    named = np.atleast_1d(given["parts"]).tolist()
    clean["parts"] = tuple(part for part in ("left", "right") if part in named)
    need("parts", 0 < len(named) == len(clean["parts"]), "'left', 'right' or both")

    if given["centre"] is not None:
        centre = np.atleast_1d(np.asarray(given["centre"], dtype=object)).tolist()
        finite = all(isinstance(value, Real) and math.isfinite(value) for value in centre)
        need("centre", len(centre) == 3 and finite, "(x, y, z) in mm")
        clean["centre"] = tuple(map(float, centre))

    anatomy = given["anatomy"]
    found = isinstance(anatomy, str | os.PathLike) and os.path.isdir(anatomy)
    need(
        "anatomy", anatomy == FSAVERAGE5 or found, f"{FSAVERAGE5!r} or a FreeSurfer subject folder"
    )
    if anatomy != FSAVERAGE5:
        clean["anatomy"] = os.path.abspath(anatomy)
    if given["resolution"] is not None:
        levels = range(2, 6 if anatomy == FSAVERAGE5 else 8)
        need(
            "resolution", given["resolution"] in levels, f"a level from 2 to {levels[-1]}, or None"
        )
        clean["resolution"] = int(given["resolution"])
    return clean
