"""A forest plot: one place's effect and interval in many results."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from morpho.errors import InputError, listing
from morpho.plotting.style import BLUE, GREY, new_figure, plain, styled, with_units

if TYPE_CHECKING:
    import pandas as pd

_NEEDED = ("study", "measure", "contrast", "status", "units", "effect", "low", "high", "n", "p")
_ROW = 0.3  # inches


@styled
def forest_plot(effects: pd.DataFrame, title: str = "") -> Figure:
    """Draw a table of `Cohort.effects`, with a panel for each measure and unit.

    Parameters
    ----------
    effects
        Perhaps with rows left out, or joined to another cohort's by ``pandas.concat``.

    Examples
    --------
    >>> morpho.forest_plot(cohort.effects(near=(-50, 22, 12))).savefig("forest.pdf")
    """
    if absent := [name for name in _NEEDED if name not in getattr(effects, "columns", ())]:
        raise InputError(f"The table lacks {listing(absent)}; give one from cohort.effects().")
    drawn = effects[effects["low"].notna()]
    if drawn.empty:
        raise InputError(
            "No row has a signed effect with an interval, so there is nothing to draw."
        )
    panels = list(drawn.groupby(["measure", "units"], sort=False))
    note = "Lines are 95 % intervals and p is uncorrected. Open marks are results that are not "
    note += "current. Results that share scans are not independent."
    if left_out := len(effects) - len(drawn):
        note += f" {left_out} of the {len(effects)} rows have no signed effect here."
    heights = [len(rows) + 0.4 for _, rows in panels]
    figure = new_figure(_ROW * sum(heights) + 0.5 * len(panels), title=title, note=note)
    grid = figure.subplots(len(panels), 1, height_ratios=heights, squeeze=False)
    for axes, ((measure, units), rows) in zip(grid[:, 0], panels, strict=True):
        y, current = np.arange(len(rows)), rows["status"] == "current"
        axes.axvline(0, color=GREY, linewidth=0.6)
        axes.hlines(y, rows["low"], rows["high"], color=BLUE)
        fills = np.where(current, BLUE, "white")
        axes.scatter(rows["effect"], y, s=22, c=fills, edgecolors=BLUE, marker="s", zorder=3)
        axes.set(ylim=(len(rows) - 0.4, -0.6), xlabel=plain(with_units(measure, units)))
        axes.set_yticks(y, [_name(row) for _, row in rows.iterrows()])
        figures = [
            f"{r.effect:.3g} ({r.low:.3g} to {r.high:.3g})\nn = {r.n:,.0f}, p = {r.p:.2g}".replace(
                "-", "−"
            )
            for r in rows.itertuples()
        ]
        beside = axes.secondary_yaxis("right")
        beside.set_yticks(y, figures)
        for each in (axes, beside):
            each.tick_params(axis="y", length=0)
            each.spines[["left", "right"]].set_visible(False)
    return figure


def _name(row: pd.Series) -> str:
    facts = [f"at {row['freeze']}"] if isinstance(row.get("freeze"), str) and row["freeze"] else []
    facts += [] if row["status"] == "current" else [row["status"]]
    study = f"{row['study']} ({', '.join(facts)})" if facts else row["study"]
    return "\n".join(plain(str(text)[:48]) for text in (study, row["contrast"]))
