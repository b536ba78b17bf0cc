"""Figures of one result: its maps, on surfaces or in slices, and its course over the scales."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from morpho.cohort_data.queries import LEVEL
from morpho.errors import InputError, listing, require_choice
from morpho.plotting.colours import Paint
from morpho.plotting.style import BLUE, GREY, MESH_DPI, ORANGE, WIDTH, new_figure, styled
from morpho.report.figures.brains import Brain
from morpho.report.figures.forest import forest_figure
from morpho.report.figures.paint import check_level, heading, paint_of
from morpho.report.figures.slices import Slicer
from morpho.report.figures.values import values_figure
from morpho.result_data.maps import MapData
from morpho.result_data.regions import painted, parcels
from morpho.result_data.sentences import p_name

KINDS = ("stat", "effect", "p", "mean", "scales", "values", "forest")
_AXIAL = 6  # slices in the lower row
_IN_A_ROW = 4  # views


@styled
def result_figure(
    result: MapData,
    kind: str | None,
    max_p: float = LEVEL,
    threshold: bool = True,
    limit: float | None = None,
    surface: str | None = None,
    views: Sequence[str] | None = None,
    by: str | None = None,
    **place: Any,
) -> Figure:
    """See `Result.plot`."""
    support = result.support.kind
    kind = kind or {"scalar": "values", "regions": "forest"}.get(support, "stat")
    require_choice("kind of figure", kind, KINDS)
    if kind == "values":
        return values_figure(result, by, place)
    near = place.pop("near", None) if support == "volume" and kind != "scales" else None
    unused: dict[str, Any] = {"by": by}
    if support == "volume" or kind in ("scales", "forest"):
        unused |= {"surface": surface, "views": views}
    if stray := [*place, *(name for name, value in unused.items() if value is not None)]:
        raise InputError(f"The {kind!r} figure has no option {listing(stray)}. Leave it out.")
    if kind == "scales":
        return _scales(result, max_p)
    if kind == "forest":
        return forest_figure(result, max_p)
    if support == "scalar":
        raise InputError(
            f"{result.record.measure} is one number per scan, not a map; plot its 'values'."
        )
    if kind != "mean" and not result.field.n_tested:
        raise InputError(
            f"Nothing was tested at scale {result.scale:g}, where all scans coincide. Choose "
            "another with at_scale, or plot the 'mean'."
        )
    paint = paint_of(result, kind, max_p, threshold, limit)
    title = f"Mean {result.record.label}" if kind == "mean" else heading(result)
    if result.scale is not None:
        title += f", at scale {result.scale:g}"
    note = paint.note if kind in ("mean", "p") else f"{result.record.direction} {paint.note}"
    if support == "volume":
        return _slices(result, paint, title, note, near, marked=kind != "mean")
    spheres = result.support.space.spheres
    if support == "regions":
        spheres, paint = parcels(result).spheres, _on_vertices(result, paint)
    return _views(Brain.of(spheres, surface), views, paint, title, note)


def _on_vertices(result: MapData, paint: Paint) -> Paint:
    if not parcels(result).spheres:
        raise InputError(
            "These regions came without an atlas, so they cannot be painted. Plot the 'forest', or "
            "test them with their atlas."
        )
    return replace(
        paint,
        values=painted(result, paint.values, np.nan),
        shown=painted(result, paint.shown, False) if paint.shown else None,
        outlined=painted(result, paint.outlined, False) if paint.outlined else None,
    )


def _views(brain: Brain, views: Any, paint: Paint, title: str, note: str) -> Figure:
    panels = brain.panels(views)
    rows = -(-len(panels) // _IN_A_ROW)
    if rows > 1 and len(brain.shapes) > 1:  # a row for each hemisphere
        panels = [(part, view) for part in brain.shapes for view in views]
        rows = len(brain.shapes)
    columns = -(-len(panels) // rows)
    sizes = brain.sizes(panels)
    widths = np.resize(sizes[:, 0], (rows, columns)).max(axis=0)
    inches = min((WIDTH - 1) / widths.sum(), 2.1 / sizes[:, 1].max())
    height = rows * (inches * sizes[:, 1].max() + 0.3) + 0.15
    figure = new_figure(height, max(inches * widths.sum() + 1, 5), title, f"{note} {brain.note}")
    axes = figure.subplots(rows, columns, squeeze=False, width_ratios=widths).ravel()
    brain.draw(
        list(axes[: len(panels)]),
        panels,
        paint,
        size=int(1.1 * MESH_DPI.get() * inches * sizes.max()),
    )
    for unused in axes[len(panels) :]:
        unused.set_axis_off()
    paint.colour_bar(figure, list(axes), shrink=0.95, aspect=12 * rows)
    return figure


def _slices(
    result: MapData, paint: Paint, title: str, note: str, near: Any, marked: bool
) -> Figure:
    support, frame = result.support, result.frame
    meeting = "the given point"
    if near is None:
        peaks = result.peak_points()
        centre = support.coordinates[peaks[0]] if len(peaks) else support.coordinates.mean(axis=0)
        meeting = "the strongest peak" if len(peaks) else "the centre"
    elif np.shape(near) != (3,) or not np.isfinite(centre := np.asarray(near, float)).all():
        raise InputError("Give near=(x, y, z), in mm.")
    meshes = []
    if frame.template_key and not result.request.maps:
        spheres = frame.support.space.spheres.values()
        meshes = [(each, mesh.faces) for mesh in spheres for each in mesh.anatomy.values()]
    slicer = Slicer(support.grid.affine, support.coordinates, result.mean["volume"], meshes)
    low, high = slicer.box
    if np.any((centre < low) | (centre > high)):
        raise InputError(f"near={near} lies outside the map; see result.peaks() for places in it.")
    x, y, z = high - low
    note += " Grey: the mean over the scans." if paint.shown else ""
    note += " Thin lines: the template's white and pial surfaces." if meshes else ""
    note += f" The upper slices meet at {meeting}"
    note += f"; {result.record.space} space."
    heights = [min(6.2 * max(y, z) / (y + 2 * x), 3.0), min(6.9 * y / (_AXIAL * x), 2.0)]
    figure = new_figure(sum(heights) + 0.65, WIDTH, title, note)
    grid = figure.add_gridspec(2, 1, height_ratios=heights)
    upper = list(
        np.ravel(grid[0].subgridspec(1, 3, width_ratios=[y, x, x]).subplots(squeeze=False))
    )
    lower = list(np.ravel(grid[1].subgridspec(1, _AXIAL).subplots(squeeze=False)))
    for normal, axes in enumerate(upper):
        slicer.draw(axes, paint, normal, centre[normal])
        if marked:
            across, up = np.delete(centre, normal)
            axes.axvline(across, color=GREY, linewidth=0.4, linestyle=(0, (4, 4)))
            axes.axhline(up, color=GREY, linewidth=0.4, linestyle=(0, (4, 4)))
    for axes, at in zip(lower, np.linspace(low[2], high[2], _AXIAL + 4)[2:-2], strict=True):
        slicer.draw(axes, paint, 2, np.rint(at))
    paint.colour_bar(figure, upper, shrink=0.85, aspect=18)
    return figure


def _scales(result: MapData, max_p: float) -> Figure:
    check_level(max_p)
    if len(result.scales) < 2:
        raise InputError(
            f"{result.record.measure} was tested at one scale. This figure needs several, as "
            "morpho.Density has by default."
        )
    table, name = result.trajectory.astype(float), result.record.statistic
    note = "Scale 0 is affine registration and 1 is full. "
    note += f"The dashed line marks the optimal scale, {result.record.scale:g}."
    if 1 in result.scales and np.isnan(table["max_t"].iloc[-1]):
        note += " At scale 1 all scans coincide, so the statistic is undefined."
    figure = new_figure(2.2, WIDTH, heading(result), f"{note} {result.record.method}")
    spread, extreme, chance = panels = figure.subplots(1, 3, sharex=True)
    spread.plot(table["variability"], "o-", color=BLUE)
    spread.set(ylabel="total variability (mm²)", ylim=(0, None))
    extreme.plot(table["max_t"], "o-", color=ORANGE, label=f"maximum {name}")
    if name != "F":
        extreme.plot(-table["min_t"], "s-", color=BLUE, label=f"−minimum {name}")
    extreme.set_ylabel(f"extreme {name}")
    chance.plot(table["p"], "o-", color="black", label="over all scales")
    if result.correction.corrects:
        chance.plot(table["p_within_scale"], "s-", color=GREY, mfc="white", label="one scale")
    chance.axhline(max_p, color=ORANGE, linewidth=0.8)
    chance.annotate(
        f"{max_p:g}", (1, max_p), xycoords=("axes fraction", "data"), ha="right", va="bottom",
        color=ORANGE, size=7,
    )  # fmt: skip
    chance.set(ylabel=f"least {p_name(result)}", yscale="log")
    chance.set_ylim(top=1.3)
    chance.yaxis.set_major_formatter("{x:g}")
    chance.yaxis.set_minor_formatter(NullFormatter())
    for axes in panels:
        axes.axvline(result.record.scale, color=GREY, linewidth=0.7, linestyle="--", zorder=0)
        axes.set_xlabel("registration scale")
    for axes in (extreme, chance):
        axes.legend(
            loc="lower center",
            bbox_to_anchor=(0.45, 1),
            ncols=2,
            columnspacing=0.8,
            handletextpad=0.4,
            handlelength=1.5,
        )
    return figure
