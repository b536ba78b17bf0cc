"""The figure of a comparison's explanation: each cluster's difference in gray matter, by cause."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from morpho.errors import NotFoundError
from morpho.plotting.style import COLOURS, GREY, MARKERS, WIDTH, new_figure, plain, styled
from morpho.result_data.explanation import name_of
from morpho.schema.results import Explained
from morpho.stats.causes import CAUSES

_MOST = 12


@styled
def causes_figure(clusters: Sequence[Explained], contrast: str) -> Figure:
    """See `Comparison.plot`."""
    if not clusters:
        raise NotFoundError("No cluster is significant, so there is nothing to explain.")
    ranked = sorted(range(len(clusters)), key=lambda i: clusters[i].cluster)
    shown = [clusters[i] for i in sorted(ranked[:_MOST])]
    note = (
        "Bars are 95 % intervals, and a filled mark is a sure cause. The three parts add up to the "
    )
    note += "whole difference. At scale 1 every scan has the same position. The data chose these "
    note += "clusters, so their differences are overstated."
    if len(clusters) > len(shown):
        note += f" These are the {len(shown)} largest of {len(clusters)} clusters."
    figure = new_figure(
        0.9 + 0.45 * len(shown), WIDTH, f"What lies behind the clusters · {contrast}", note
    )
    axes, rows = figure.subplots(), np.arange(len(shown))
    percent = 100 / np.array([each.gray_matter for each in shown])
    for i, cause in enumerate(CAUSES):
        values = percent * [each.effects[i] for each in shown]
        margins, heights = percent * [each.margins[i] for each in shown], rows + 0.22 * (i - 1)
        fills = [COLOURS[i] if cause in each.causes else "white" for each in shown]
        axes.errorbar(values, heights, xerr=margins, fmt="none", color=COLOURS[i])
        axes.scatter(values, heights, 22, fills, marker=MARKERS[i], edgecolors=COLOURS[i], zorder=3)
        axes.plot([], [], MARKERS[i], color=COLOURS[i], label=cause)
    axes.axvline(0, color=GREY, linewidth=0.7, zorder=0)
    for row in rows[1:]:
        axes.axhline(row - 0.5, color="#dddddd", linewidth=0.5)
    axes.set_yticks(rows, [plain(f"{name_of(each)}, scale {each.scale:g}", 34) for each in shown])
    axes.set(xlabel="difference in gray matter (% of the mean)", ylim=(len(shown) - 0.5, -0.5))
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return figure
