"""Which values of a result a figure shows, in which colours, and how it says so."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from morpho.arrays import Bools, Floats
from morpho.errors import InputError
from morpho.plotting.style import COOL, DIVERGING, RISING, SEQUENTIAL, WARM, plain, with_units
from morpho.result_data.sentences import capitalised
from morpho.stats.corrections import CORRECTIONS

if TYPE_CHECKING:
    from morpho.result_data.maps import Result

_SMALLEST_P = 1e-300


@dataclass(frozen=True)
class Paint:
    """Maps by part, with their colours. ``note`` tells the reader what is drawn."""

    values: Mapping[str, Floats]
    label: str
    cmap: Colormap
    norm: Normalize
    shown: Mapping[str, Bools] | None = None
    outlined: Mapping[str, Bools] | None = None
    gap: tuple[float, float] | None = None  # the values that are below the threshold
    note: str = ""

    def colour_bar(self, figure: Figure, axes: Any, **layout: Any) -> None:
        values = pooled(self.values, self.shown)
        shares = np.asarray(self.norm(values))
        low, high = np.any(shares < -1e-6), np.any(shares > 1 + 1e-6)
        bar = figure.colorbar(
            ScalarMappable(self.norm, self.cmap),
            ax=axes,
            extend="both" if low and high else "min" if low else "max" if high else "neither",
            **{"location": "right", "shrink": 0.75, "aspect": 16, "pad": 0.015, **layout},
        )
        bar.locator = MaxNLocator(6, steps=[1, 2, 5, 10])
        bar.set_label(plain(self.label, 32 if bar.orientation == "vertical" else 70))
        bar.ax.spines["outline"].set_linewidth(0.5)
        if self.gap is not None:
            span = bar.ax.axhspan if bar.orientation == "vertical" else bar.ax.axvspan
            span(*self.gap, color="#c8c8c8", linewidth=0, zorder=1.5)


def pooled(maps: Mapping[str, Floats], where: Mapping[str, Bools] | None = None) -> Floats:
    """The finite values of all parts, end to end."""
    values = np.concatenate(
        [np.ravel(m if where is None else m[where[p]]) for p, m in maps.items()]
    )
    return values[np.isfinite(values)]


def heading(result: Result) -> str:
    """What was tested."""
    label = result._meta["label"]
    if result._meta["question"]["method"] == "correlate_measures":
        return f"Correlation of {label.removeprefix('the combination of ')}"
    return f"{capitalised(label)} · {result.contrast}"


def short_label(result: Result) -> str:
    """The measure's name, where it fits beside a colour bar."""
    label = result._meta["label"].removeprefix("the ").partition(" (")[0]
    return label if len(label) <= 24 else "value"


def p_name(result: Result) -> str:
    if result._support.kind == "scalar":
        return "p"
    return "uncorrected p" if result.correction == "none" else "corrected p"


def level_text(result: Result, max_p: float) -> str:
    """Such as "corrected p ≤ 0.05 (false discovery rate, two-sided)"."""
    terms = [CORRECTIONS[result.correction].label] if result.correction != "none" else []
    if "cluster" in result.correction:
        terms.append(f"clusters formed at p < {result._meta['definition']['cluster_threshold']:g}")
    if len(result.scales) > 1:
        terms.append("over all scales")
    if result.statistic != "F":
        terms.append(result.tail if result.tail == "two-sided" else f"one-sided: {result.tail}")
    return f"{p_name(result)} ≤ {max_p:g}" + (f" ({', '.join(terms)})" if terms else "")


def statistic_name(result: Result) -> str:
    """The statistic with its degrees of freedom, where all points share them."""
    df = result._field.df
    if result.statistic == "z" or not isinstance(df, Real) or not np.isfinite(df):
        return result.statistic
    return f"F({result.df_numerator}, {df:g})" if result.statistic == "F" else f"t({df:g})"


def effect_name(result: Result) -> str:
    if "correlation" in result._meta["family"]:
        return "partial r" if result.units == "r" else result.units
    return with_units("effect", result.units)


def check_level(max_p: object) -> None:
    if not isinstance(max_p, Real) or not 0 < float(max_p) <= 1:
        raise InputError(
            f"max_p is {max_p!r}; give a p-value above 0 and at most 1. For the whole map, "
            "pass threshold=False."
        )


def paint_of(
    result: Result, kind: str, max_p: float, threshold: bool, limit: float | None = None
) -> Paint:
    """The "stat", "effect", "p" or "mean" map of a result."""
    check_level(max_p)
    if limit is not None and not (isinstance(limit, Real) and 0 < limit < np.inf):
        raise InputError(f"limit is {limit!r}; give the positive value that ends the colour bar.")
    if kind == "mean":
        return _mean(result, limit)
    signed = kind != "p" and result.statistic != "F"
    if kind == "p":
        label = f"−log₁₀ {p_name(result)}"
        values = {n: -np.log10(np.maximum(p, _SMALLEST_P)) for n, p in result.p_corrected.items()}
        if not threshold or not result._meta["p"] <= max_p:
            limit = limit or max(-np.log10(max_p), pooled(values).max(initial=0))
    elif kind == "effect":
        label, values = effect_name(result), result.effect
        if not pooled(values).size:
            raise InputError("An F test has no one effect to draw; plot its 'stat'.")
    else:
        label, values = statistic_name(result), result.stat
    found, level = result.significant(max_p), level_text(result, max_p)
    return significance_paint(values, label, found, level, signed, threshold, limit)


def significance_paint(
    values: Mapping[str, Floats],
    label: str,
    found: Mapping[str, Bools],
    level: str,
    signed: bool,
    threshold: bool,
    limit: float | None = None,
) -> Paint:
    """The significant values alone; or all, with a line around those. Never an empty brain."""
    passing = pooled(values, found)
    if threshold and passing.size:
        least = float(np.abs(passing).min())
        top = limit or float(np.abs(passing).max())
        least, top = (least, top) if top > least else (0.0, top or 1.0)
        norm = Normalize(-top if signed else 0, top)
        ramp = np.linspace(-top if signed else 0, top, 1024)
        share = np.maximum(np.abs(ramp) - least, 0) / (top - least)
        cmap = ListedColormap(np.where(ramp[:, None] < 0, COOL(share), WARM(share)))
        gap = (-least if signed else 0, least)
        return Paint(values, label, cmap, norm, found, None, gap, f"Coloured: {level}.")
    top = limit or float(np.abs(pooled(values)).max(initial=0)) or 1.0
    cmap, norm = (DIVERGING, Normalize(-top, top)) if signed else (RISING, Normalize(0, top))
    whole = Paint(values, label, cmap, norm)
    if passing.size:
        return replace(whole, outlined=found, note=f"Not thresholded. Outlined: {level}.")
    return replace(whole, note=f"Not thresholded: no point reaches {level}.")


def range_paint(values: Mapping[str, Floats], label: str, limit: float | None = None) -> Paint:
    """Plain values, over all but their outermost hundredths; about zero if both signs are there."""
    finite = pooled(values)
    low, high = np.percentile(finite, [1, 99]) if finite.size else (0, 1)
    if low < 0 < high:
        top = limit or max(-low, high)
        return Paint(values, label, DIVERGING, Normalize(-top, top))
    high = limit or high
    spread = max(high - low, 1e-3 * abs(high)) or 1.0
    return Paint(values, label, SEQUENTIAL, Normalize(high - spread, high))


def _mean(result: Result, limit: float | None) -> Paint:
    meta = result._meta
    paint = range_paint(
        result.mean, with_units(f"mean {short_label(result)}", meta["units"]), limit
    )
    first = " of the first component" if has_components(result) else ""
    return replace(paint, note=f"The mean{first} over the study's {meta['n_scans']:,} scans.")


def has_components(result: Result) -> bool:
    """Whether the measure has several numbers at each point."""
    family, method = result._meta["family"], result._meta["question"]["method"]
    return family.startswith("Hotelling") or method == "correlate_measures"
