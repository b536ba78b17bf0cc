"""Each scan's value at one place: by group, against a covariate, or over time."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from morpho.errors import InputError, listing, require_choice
from morpho.measures.joint import Joint
from morpho.plotting.style import COLOURS, GREY, MARKERS, TIE, WIDTH, new_figure, plain, with_units
from morpho.result_data.maps import MapData
from morpho.result_data.sentences import capitalised, members, p_name, region_name
from morpho.result_data.values import values_at
from morpho.stats.design_factors import level_label

_PLACES = ("peak", "cluster", "near", "mask", "region", "atlas")
_FEW = 2  # distinct numbers that are drawn as groups


@dataclass(frozen=True)
class Layout:
    """The columns along the axis and in colour, and whether a subject's scans are joined."""

    along: str | None
    colour: str | None
    joined: bool


def values_figure(result: MapData, by: str | None, place: dict[str, Any]) -> Figure:
    if stray := [name for name in place if name not in _PLACES]:
        raise InputError(f"There is no option {listing(stray)}; a place is {listing(_PLACES)}.")
    table = values_at(result, **place)
    columns = [name for name in table if name == "value" or name.removeprefix("value_").isdigit()]
    labels = _labels(result, len(columns))
    covariates = table.drop(columns=columns)
    if by is not None:
        require_choice("column", by, covariates.columns)
    layout = _layout(result, covariates, by)
    if result.of_two_measures and by is None:
        table = table.assign(**{labels[0]: table[columns[0]]})
        layout = Layout(labels[0], grouping(covariates, list(covariates)), False)
        columns, labels = columns[1:], labels[1:]
    title, notes = _described(result, place)
    if withdrawn := result.scans["subject"].nunique() - table["subject"].nunique():
        notes.append(
            f"{withdrawn} withdrawn subject{'s are' if withdrawn > 1 else ' is'} not shown."
        )
    continuous = layout.along is not None and is_continuous(table[layout.along])
    how = "Thin lines join each subject's scans. " if layout.joined else ""
    fits = "Thick lines: slopes within subjects" if layout.joined else "Lines: least-squares fits"
    how += fits if continuous else "Bars: means with 95 % intervals"
    notes.insert(0, f"{how}, not adjusted for covariates.")
    figure = new_figure(2.7, min(2.2 + 2.6 * len(columns), WIDTH), title, " ".join(notes))
    panels = figure.subplots(1, len(columns), squeeze=False)[0]
    for axes, column, label in zip(panels, columns, labels, strict=True):
        handles = _draw(axes, table, column, layout)
        axes.set_ylabel(plain(label.removeprefix("the "), 34))
    if handles:
        # Labels are given outright: matplotlib skips those that start with an underscore.
        panels[-1].legend(
            handles.values(), [plain(name, 20) for name in handles], title=plain(layout.colour, 20),
            loc="upper left", bbox_to_anchor=(1, 1),
        )  # fmt: skip
    return figure


def _labels(result: MapData, count: int) -> list[str]:
    measure = result.measure()
    members = measure.measures if isinstance(measure, Joint) else [measure]
    labels = [
        with_units(each.label + (f", component {k + 1}" if each.components > 1 else ""), each.units)
        for each in members
        for k in range(each.components)
    ]
    return labels[:count]


def _described(result: MapData, place: dict[str, Any]) -> tuple[str, list[str]]:
    """The title and the notes."""
    label = capitalised(members(result))
    given = {name: value for name, value in place.items() if value is not None}
    chosen = "The test chose this place, which tends to overstate the effect."
    if "cluster" in given:
        return f"{label}: mean of cluster {given['cluster']}", [chosen]
    if "region" in given:
        return f"{label}: mean of {' '.join(given['region'])}", []
    if "mask" in given:
        return f"{label}: mean within the mask", []
    if "near" in given:
        return f"{label} near {_point(given['near'])}", []
    peak = result.peaks().iloc[given.get("peak", 0)]
    stat, equals = f"{peak['stat']:.2f}".replace("-", "−"), f"{TIE}={TIE}"
    test = f"{result.record.statistic}{equals}{stat}, "
    test += f"{p_name(result)}{equals}{peak['p_corrected']:.2g}."
    if peak["part"] == "scan":
        return label, [f"Test of {result.record.contrast}: {test}"]
    if result.support.kind == "regions":
        return f"{label} in {region_name(peak)}", [f"Here {test}", chosen]
    side = f"{peak['part']}{TIE}" if peak["part"] in ("left", "right") else ""
    return f"{label} at the peak, {side}{_point(peak[['x', 'y', 'z']])}", [f"Here {test}", chosen]


def _point(coordinates: Any) -> str:
    return f"({f',{TIE}'.join(str(round(each)) for each in coordinates)})".replace("-", "−")


def is_continuous(column: pd.Series) -> bool:
    numeric = pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)
    return numeric and (column.nunique() > _FEW or column.name == "years")


def grouping(table: pd.DataFrame, names: list[str]) -> str | None:
    """The first of these columns that sorts subjects into a few groups."""
    for name in names:
        groups = name != "subject" and not is_continuous(table[name])
        few = groups and 1 < table[name].nunique() <= len(COLOURS)
        if few and (table.groupby("subject")[name].nunique() <= 1).all():
            return name
    return None


def _layout(result: MapData, table: pd.DataFrame, by: str | None) -> Layout:
    words = re.findall(r"`([^`]+)`|(\w+)", result.record.contrast)
    named = [result.record.variable or "", *(quoted or bare for quoted, bare in words)]
    named = [name for name in dict.fromkeys(named) if name in table and name != "subject"]
    design = [name for name in table if name not in ("subject", "visit")]
    if not table["subject"].is_unique:
        changing = [n for n in table if (table.groupby("subject")[n].nunique() > 1).any()]
        time = next((n for n in [*named, "years", "visit"] if n in changing), "visit")
        along = by or time
        others = [name for name in [*named, *design] if name != along]
        return Layout(along, grouping(table, others), along in changing)
    continuous = [name for name in named if is_continuous(table[name])]
    first = by or next(iter([*continuous, *named]), None)
    others = [name for name in named if name != first]
    if first is not None and is_continuous(table[first]):
        others += design
    return Layout(first, grouping(table, others), False)


def _levels(column: pd.Series, ordered: bool) -> list[Any]:
    """Sorted; or for visits, in the order of the subjects who have most of them."""
    levels = list(column.dropna().unique())
    return levels if ordered else sorted(levels)


def _draw(axes: Axes, table: pd.DataFrame, column: str, layout: Layout) -> dict[str, Any]:
    """Returns the legend's entries."""
    along = pd.Series("all scans", table.index) if layout.along is None else table[layout.along]
    continuous = is_continuous(along)
    if continuous:
        x = along.to_numpy(float)
    else:
        visits = table.groupby("subject")["subject"].transform("size")
        fullest_first = along.iloc[np.argsort(-visits.to_numpy(), kind="stable")]
        levels = _levels(fullest_first, layout.along == "visit")
        x = along.map({level: i for i, level in enumerate(levels)}).to_numpy(float)
        names = [plain(level_label(level), 16) for level in levels]
        axes.set_xticks(range(len(levels)), names, rotation=0 if len(levels) <= 5 else 90)
        axes.set_xlim(-0.6, len(levels) - 0.4)
    axes.set_xlabel(
        "years since baseline" if layout.along == "years" else plain(layout.along or "", 60)
    )
    y, handles = table[column].to_numpy(float), {}
    groups = [None] if layout.colour is None else _levels(table[layout.colour], False)
    dots: Any = {"s": float(np.clip(600 / len(y), 2, 16)), "alpha": 0.75, "linewidths": 0}
    for i, group in enumerate(groups):
        own = np.isfinite(y) & (
            True if group is None else (table[layout.colour] == group).to_numpy()
        )
        at, values, subjects = x[own], y[own], table["subject"].to_numpy()[own]
        if continuous:
            _fit_line(
                axes, at, values, subjects if layout.joined else np.zeros(len(at)), COLOURS[i]
            )
        else:
            width = 0.7 / len(groups)
            at = at + width * (i - (len(groups) - 1) / 2)
            _mean_bars(axes, at + 0.35 * width, values, "black" if group is None else COLOURS[i])
            if not layout.joined:
                at = at + width * np.random.default_rng(0).uniform(-0.25, 0.15, len(at))
        by_level = group is None and not continuous and not layout.joined
        colour = np.array(COLOURS)[x[own].astype(int) % len(COLOURS)] if by_level else COLOURS[i]
        if layout.joined:
            points = pd.DataFrame({"x": at, "y": values}).sort_values("x", kind="stable")
            lines = [p.to_numpy() for _, p in points.groupby(subjects[points.index])]
            axes.add_collection(LineCollection(lines, colors=colour, linewidths=0.5, alpha=0.45))
        drawn = axes.scatter(at, values, c=colour, marker=MARKERS[i], **dots)
        if group is not None:
            handles[level_label(group)] = drawn
    if np.nanmin(y) < 0 < np.nanmax(y):
        axes.axhline(0, color=GREY, linewidth=0.5, zorder=0)
    axes.ticklabel_format(axis="y", useOffset=False)
    return handles


def _fit_line(axes: Axes, x: Any, y: Any, units: Any, colour: str) -> None:
    """The slope within units, through the mean. Subjects who leave early would bend a plain fit."""
    own = x - pd.Series(x).groupby(units).transform("mean").to_numpy()
    if len(x) and np.abs(own).max() > 1e-9 * np.ptp(x) > 0:
        ends, slope = np.array([x.min(), x.max()]), own @ y / (own @ own)
        axes.plot(ends, y.mean() + slope * (ends - x.mean()), color=colour, linewidth=2)


def _mean_bars(axes: Axes, x: Any, y: Any, colour: str) -> None:
    from scipy.special import stdtrit

    cells = pd.Series(y).groupby(x).agg(["mean", "sem", "count"])
    half = cells["sem"] * stdtrit(cells["count"] - 1.0, 0.975)
    axes.errorbar(
        cells.index, cells["mean"], half, fmt="_", color=colour, markersize=9, linewidth=1.1,
        markeredgewidth=1.6,
    )  # fmt: skip
