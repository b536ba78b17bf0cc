"""Which values of a result a figure shows, in which colours, and how it says so."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real

import numpy as np

from morpho.errors import InputError
from morpho.plotting.colours import Paint, pooled, range_paint, significance_paint
from morpho.plotting.style import with_units
from morpho.result_data.maps import MapData
from morpho.result_data.sentences import members, p_name, title
from morpho.schema.results import HOTELLING

_SMALLEST_P = 1e-300


def heading(result: MapData) -> str:
    """What was tested."""
    if result.of_two_measures:
        return f"Correlation of {members(result)}"
    return f"{title(result)} · {result.record.contrast}"


def short_label(result: MapData) -> str:
    """The measure's name, where it fits beside a colour bar."""
    label = result.measure(to_describe=True)._brief
    return label if len(label) <= 24 else "value"


def level_text(result: MapData, max_p: float) -> str:
    """Such as "corrected p ≤ 0.05 (false discovery rate, two-sided)"."""
    terms = [result.correction.label] if result.correction.corrects else []
    if result.correction.clusters:
        terms.append(f"clusters formed at p < {result.settings.cluster_threshold:g}")
    if len(result.scales) > 1:
        terms.append("over all scales")
    if result.record.statistic != "F":
        terms.append(
            result.settings.tail
            if result.settings.tail == "two-sided"
            else f"one-sided: {result.settings.tail}"
        )
    return f"{p_name(result)} ≤ {max_p:g}" + (f" ({', '.join(terms)})" if terms else "")


def statistic_name(result: MapData) -> str:
    """The statistic with its degrees of freedom, where all points share them."""
    df = result.field.df
    if result.record.statistic == "z" or not isinstance(df, Real) or not np.isfinite(df):
        return result.record.statistic
    return (
        f"F({result.record.df_numerator}, {round(float(df), 1):g})"
        if result.record.statistic == "F"
        else f"t({round(float(df), 1):g})"
    )


def effect_name(result: MapData) -> str:
    if not result.record.own_contrast:
        return "partial r" if result.record.effect_units == "r" else result.record.effect_units
    return with_units("effect", result.record.effect_units)


def check_level(max_p: object) -> None:
    if not isinstance(max_p, Real) or not 0 < float(max_p) <= 1:
        raise InputError(
            f"max_p is {max_p!r}; give a p-value above 0 and at most 1. For the whole map, "
            "pass threshold=False."
        )


def paint_of(
    result: MapData, kind: str, max_p: float, threshold: bool, limit: float | None = None
) -> Paint:
    """The "stat", "effect", "p" or "mean" map of a result."""
    check_level(max_p)
    if limit is not None and not (isinstance(limit, Real) and 0 < limit < np.inf):
        raise InputError(f"limit is {limit!r}; give the positive value that ends the colour bar.")
    if kind == "mean":
        return _mean(result, limit)
    signed = kind != "p" and result.record.statistic != "F"
    if kind == "p":
        label = f"−log₁₀ {p_name(result)}"
        values = result.support.spread(-np.log10(np.maximum(result.p_corrected, _SMALLEST_P)))
        if not threshold or not (result.record.p or 0) <= max_p:
            limit = limit or max(-np.log10(max_p), pooled(values).max(initial=0))
    elif kind == "effect":
        label, values = effect_name(result), result.support.spread(result.field.effect)
        if not pooled(values).size:
            raise InputError("An F test has no one effect to draw; plot its 'stat'.")
    else:
        label, values = statistic_name(result), result.stat
    found, level = result.significant(max_p), level_text(result, max_p)
    return significance_paint(values, label, found, level, signed, threshold, limit)


def _mean(result: MapData, limit: float | None) -> Paint:
    record = result.record
    paint = range_paint(result.mean, with_units(f"mean {short_label(result)}", record.units), limit)
    first = " of the first component" if has_components(result) else ""
    return replace(paint, note=f"The mean{first} over the study's {record.n_scans:,} scans.")


def has_components(result: MapData) -> bool:
    """Whether the measure has several numbers at each point."""
    return result.record.family == HOTELLING or result.of_two_measures
