"""Which values of a map are drawn, in which colours, and the colour bar that says so."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from morpho.arrays import Bools, Floats
from morpho.plotting.style import COOL, DIVERGING, RISING, SEQUENTIAL, WARM, plain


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
    sizes = np.abs(pooled(values))
    # In a small study a few points have a huge statistic by chance, and would bleach the rest.
    covered = 1.0 if passing.size else 0.999
    top = limit or float(np.quantile(sizes, covered, method="higher") if sizes.size else 0) or 1.0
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
