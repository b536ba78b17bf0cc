"""What a t or z result could have found: its intervals, its detectable effect and its power."""

from __future__ import annotations

from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from morpho.arrays import Floats
from morpho.errors import InputError, option
from morpho.result_data.maps import MapData
from morpho.stats import power
from morpho.stats.field import Field

_POINTS = 2000  # enough for the spread of power over a map
_MOST_SUBJECTS = 10**7


def has_precision(result: MapData) -> bool:
    """Whether it has a signed effect with a standard error."""
    return result.record.statistic != "F" and bool(np.isfinite(result.field.se).any())


def _require_signed(result: MapData) -> None:
    if result.record.statistic == "F":
        raise InputError(
            "An F test has no one signed effect, so it has no interval or power. Test a single "
            "difference or slope."
        )


def _is_correlation(result: MapData) -> bool:
    return result.record.effect_units == "r"


def _chance(name: str, value: Any) -> float:
    if not (isinstance(value, Real) and 0.5 <= float(value) < 1):
        raise InputError(f"{option(name)} is {value!r}; give a chance from 0.5 to under 1.")
    return float(value)


def interval(result: MapData, level: float = 0.95) -> tuple[Floats, Floats]:
    """The ends of each point's own confidence interval; for a correlation, by Fisher's z."""
    _require_signed(result)
    field, level = result.field, _chance("level", level)
    if not _is_correlation(result):
        margin = power.margin(field.se, field.df, level)
        return field.effect - margin, field.effect + margin
    margin = power.margin(1 / np.sqrt(np.maximum(field.df - 1, 1e-12)), np.inf, level)
    return np.tanh(np.arctanh(field.effect) - margin), np.tanh(np.arctanh(field.effect) + margin)


def _tests(result: MapData) -> list[tuple[Field, float]]:
    """The field of each width at the result's scale, with the height that it must reach."""
    _require_signed(result)
    count = len(result.record.widths) or 1
    pairs = list(zip(result.searched, result.critical_heights, strict=True))
    return pairs[result.index * count :][:count]


def detectable(result: MapData, wanted: float = power.POWER) -> Floats:
    """(n_widths, n_points) the effect that each width would find with the `wanted` power."""
    wanted, rows = _chance("power", wanted), []
    for field, height in _tests(result):
        if not np.isfinite(height):
            rows.append(np.where(np.isnan(field.stat), np.nan, np.inf))
        elif _is_correlation(result):
            t = power.detectable(1.0, field.df, height, power=wanted)
            rows.append(np.where(np.isnan(field.stat), np.nan, t / np.sqrt(t**2 + field.df)))
        else:
            floor = field.notes.get("floor", 0.0)
            rows.append(power.detectable(field.se, field.df, height, floor, wanted))
    return np.array(rows)


def power_table(result: MapData, effect: Any, subjects: Any) -> pd.DataFrame:
    """See `Result.power`."""
    tests, now = _tests(result), result.record.n_subjects
    if not (has_precision(result) and all(np.isfinite(height) for _, height in tests)):
        raise InputError(
            "This result could not have found anything, so it can plan no study: nothing was "
            "tested, or it had too few permutations."
        )
    largest = 1 if _is_correlation(result) else np.inf
    effects = _numbers(effect, "effect", lambda x: 0 < abs(x) < largest, "an effect other than 0")
    least = int(now - min(np.nanmedian(result.field.df), now)) + 3
    sizes = None
    if subjects is not None:
        whole = f"a whole number of subjects in all, {least} or more"
        sizes = _numbers(subjects, "subjects", lambda n: least <= n < np.inf and n == int(n), whole)
    rows, widths = [], list[float | None](result.record.widths) or [None]
    for each, (test, width) in product(effects, zip(tests, widths, strict=True)):
        for n in sizes or [now, _needed(result, test, each, least)]:
            spread = np.percentile(_power_at(result, test, each, n), [50, 10, 90])
            rows.append([float(each), width, int(n), *spread])
    table = pd.DataFrame(
        rows, columns=["effect", "fwhm", "subjects", "power", "power_low", "power_high"]
    )
    return table if result.record.widths else table.drop(columns="fwhm")


def _numbers(given: Any, name: str, allowed: Any, wanted: str) -> list[Any]:
    values = np.atleast_1d(np.asarray(given, dtype=object)).tolist()
    if not (values and all(isinstance(each, Real) and allowed(each) for each in values)):
        raise InputError(f"{option(name)} is {given!r}; give {wanted}, or a list of such.")
    return values


def _power_at(result: MapData, test: tuple[Field, float], effect: float, n: int) -> Floats:
    """At some of the points, the power of a like study with n subjects."""
    (field, height), now = test, result.record.n_subjects
    se = field.se[np.isfinite(field.stat)]
    se = se[:: max(1, len(se) // _POINTS)] * np.sqrt(now / n)
    before, floor = float(np.nanmedian(field.df)), field.notes.get("floor", 0.0)
    df = max(before + (n - now) * max(1, before / now), 1) if np.isfinite(before) else before
    # A floor steadies the variance, as more degrees of freedom would.
    gain = 1 + (field.notes["settings"]["variance_floor"] if floor else 0)
    moved = power.threshold_at(height * gain**0.5, before * gain**2, df * gain**2) / gain**0.5
    if _is_correlation(result):
        se = np.full(len(se), np.sqrt((1 - effect**2) / df))
    return power.power_of(effect, se, df, moved, floor * now / n)


def _needed(result: MapData, test: tuple[Field, float], effect: float, least: int) -> int:
    """The fewest subjects that give the median point the usual power."""
    low, high = least - 1, _MOST_SUBJECTS
    while high - low > 1:
        n = (low + high) // 2
        enough = np.median(_power_at(result, test, effect, n)) >= power.POWER
        low, high = (low, n) if enough else (n, high)
    return high
