"""A forest plot: each region's effect with its interval."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from morpho.errors import InputError
from morpho.plotting.style import BLUE, GREY, ORANGE, WIDTH, new_figure, plain
from morpho.report.figures.paint import check_level, effect_name, heading, level_text
from morpho.result_data.maps import MapData
from morpho.result_data.regions import region_table

_MOST_ROWS = 80  # of one part; a finer atlas shows its strongest regions
_ROW = 0.135  # inches


def forest_figure(result: MapData, max_p: float) -> Figure:
    check_level(max_p)
    table, record = region_table(result).dropna(subset="stat"), result.record
    if table.empty:
        raise InputError("No region was tested at this scale. Choose another with at_scale.")
    table, label = _estimates(result, table)
    note = f"{record.direction} Filled: {level_text(result, max_p)}."
    if table["low"].notna().any():
        note += " Lines: 95 % intervals, each for its own region alone."
    strength = table["stat"].abs().groupby(table["part"]).rank(method="first", ascending=False)
    if strength.max() > _MOST_ROWS:
        note += f" Of {len(table):,} regions, the {_MOST_ROWS} strongest of each part are shown."
    table = table[strength <= _MOST_ROWS]
    parts = [rows for _, rows in table.groupby("part", sort=False)]
    # Hemispheres with the same regions share their rows.
    paired = (
        len(parts) == 2 and len(set(parts[0]["region"]) & set(parts[1]["region"])) > len(table) / 4
    )
    order = table.groupby("region")["value"].mean().sort_values().index
    names = [list(order if paired else rows.sort_values("value")["region"]) for rows in parts]
    height = 0.75 + _ROW * max(map(len, names))
    figure = new_figure(height, WIDTH if len(parts) > 1 else 5, heading(result), note)
    panels = figure.subplots(1, len(parts), sharex=True, sharey=paired, squeeze=False)[0]
    for axes, rows, own in zip(panels, parts, names, strict=True):
        _draw(axes, rows, own, max_p)
        axes.set_ylim(max(map(len, names)) - 0.4, -0.6)
        axes.set_xlabel(plain(label, 40))
        if (part := rows["part"].iloc[0]) != "whole":
            axes.set_title(part.capitalize())
    return figure


def _estimates(result: MapData, table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The table with the ``value`` to draw, and its name. Columns may differ in their units."""
    if result.record.statistic == "F":
        return table.assign(value=table["effect_size"], low=np.nan, high=np.nan), "partial η²"
    if result.record.units or not result.record.own_contrast:
        return table.assign(value=table["effect"]), effect_name(result)
    per_unit = table["effect_size"] / table["effect"]
    ends = {end: table[end] * per_unit for end in ("low", "high")}
    return table.assign(value=table["effect_size"], **ends), "effect size (standard deviations)"


def _draw(axes: Axes, rows: pd.DataFrame, names: list[str], max_p: float) -> None:
    heights = pd.Index(names).get_indexer(pd.Index(rows["region"]))
    found = (rows["p_corrected"] <= max_p).to_numpy()
    colours = [
        (ORANGE if value > 0 else BLUE) if significant else GREY
        for value, significant in zip(rows["value"], found, strict=True)
    ]
    axes.axvline(0, color="black", linewidth=0.6)
    axes.hlines(heights, rows["low"], rows["high"], colors=colours, linewidth=0.9)
    fills = np.where(found, colours, "white")
    axes.scatter(rows["value"], heights, 11, fills, edgecolors=colours, linewidths=0.8, zorder=3)
    axes.set_yticks(range(len(names)), [plain(name[:36], 40) for name in names], size=6.5)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="y", color="#eeeeee", linewidth=0.5)
    axes.set_axisbelow(True)
