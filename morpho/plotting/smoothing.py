"""What smoothing does to the distribution of a map."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from morpho.arrays import Bools, Floats
from morpho.errors import InputError
from morpho.plotting.style import COLOURS, GREY, new_figure, styled

_MOST_WIDTHS = len(COLOURS) - 1
_QUANTILES = 201


@styled
def smoothing_figure(
    smooth: Callable[[Floats, float, Bools], tuple[Floats, float]],
    raw: Floats,
    fwhm: float | Sequence[float],
    method: str,
    mask: Bools,
) -> Figure:
    """Normal QQ plots of a map and its smoothed versions: as they are, and standardised."""
    count, widths = len(raw), np.ravel(fwhm).tolist()
    if raw.ndim != 1:
        raise InputError(f"The values have shape {raw.shape}. Give one map, of shape ({count},).")
    if not 1 <= len(widths) <= _MOST_WIDTHS:
        raise InputError(f"fwhm has {len(widths)} widths. Give 1 to {_MOST_WIDTHS}, in mm.")
    inside = mask & np.isfinite(raw)
    if len(np.unique(raw[inside])) < 2:
        raise InputError("The map does not vary inside the mask. Check the map and the mask.")
    maps = [("Not smoothed", raw)]
    for width in widths:
        smoothed, reached = smooth(raw, width, inside)
        maps.append((f"FWHM {reached:.3g} mm", smoothed))

    # Even steps along the normal axis reach the tails, where maps depart from it.
    ranks = np.arange(size := int(inside.sum()))
    normal = ndtri((ranks + 0.5) / size)
    shown = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], _QUANTILES)))
    note = (
        f"{size:,} vertices; {method} smoothing, with the widths really reached. Gaussian values "
        "lie on a straight line, and r is their correlation with it."
    )
    figure = new_figure(2.9, title="The effect of smoothing", note=note)
    own, standard = figure.subplots(1, 2)
    standard.axline((0, 0), slope=1, color=GREY, linewidth=0.6, linestyle="--")
    for (name, each), colour in zip(maps, ("black", *COLOURS), strict=False):
        ordered = np.sort(each[inside])
        spread = ordered.std()
        scores = (ordered - ordered.mean()) / (spread or 1)
        r = np.mean(scores * normal) / normal.std()
        own.plot(normal[shown], ordered[shown], color=colour, label=f"{name}: SD {spread:.3g}")
        standard.plot(normal[shown], scores[shown], color=colour, label=f"{name}: r = {r:.4f}")
    for axes, label in ((own, "Value"), (standard, "Standardised value")):
        axes.set(xlabel="Normal quantile", ylabel=label)
        axes.legend(loc="upper left")
    return figure
