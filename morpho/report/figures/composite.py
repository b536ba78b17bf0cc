"""Figures of VBM beside thickness, and of the correlation of density with thickness."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from morpho.cohort_data.queries import LEVEL
from morpho.errors import InputError, NotFoundError, require_choice
from morpho.measures.density import DEPTHS, SampledDensity
from morpho.measures.joint import Joint
from morpho.measures.registry import from_spec
from morpho.plotting.colours import Paint, pooled, significance_paint
from morpho.plotting.style import (
    COLOURS,
    GREY,
    MARKERS,
    MESH_DPI,
    SEQUENTIAL,
    WIDTH,
    new_figure,
    plain,
    styled,
    with_units,
)
from morpho.report.figures.brains import Brain
from morpho.report.figures.causes import causes_figure
from morpho.report.figures.maps import result_figure
from morpho.report.figures.paint import level_text, paint_of, statistic_name
from morpho.result_data.composite import ComparisonData, CorrelationData
from morpho.result_data.sentences import capitalised, title
from morpho.schema.ledger import label

_ANATOMY = {"inner": "white", "middle": "middle", "outer": "pial"}


@styled
def comparison_figure(
    comparison: ComparisonData,
    kind: str,
    threshold: bool = False,
    surface: str | None = None,
    views: Any = None,
) -> Figure:
    """See `Comparison.plot`."""
    require_choice("kind of figure", kind, ("maps", "scales", "causes"))
    if kind == "causes":
        return causes_figure(comparison.record.explanation or [], comparison.record.contrast)
    thickness, vbm = comparison.thickness, comparison.vbm
    if kind == "scales":
        return result_figure(vbm, "scales")
    meshes, level = thickness.support.space.spheres, level_text(vbm, LEVEL)
    stats = {name: comparison.vbm_on_surface(name) for name in _ANATOMY}
    found = {name: comparison.significant_on_surface(name) for name in _ANATOMY}
    # The three surfaces share one colour bar, so their colours are chosen together.
    shared = significance_paint(
        {name: pooled(each) for name, each in stats.items()},
        f"VBM: {statistic_name(vbm)}",
        {
            name: np.concatenate([found[name][p][np.isfinite(m)] for p, m in maps.items()])
            for name, maps in stats.items()
        },
        level,
        vbm.record.statistic != "F",
        threshold,
    )
    own = paint_of(thickness, "stat", LEVEL, threshold)
    name = title(thickness)
    rows = [(name, Brain.of(meshes, surface or "middle"), own)]
    for depth, anatomy in _ANATOMY.items():
        marks: Any = {"shown" if shared.shown else "outlined": found[depth]}
        paint = Paint(stats[depth], shared.label, shared.cmap, shared.norm, **marks)
        rows.append((f"VBM, {depth} surface", Brain.of(meshes, surface or anatomy), paint))
    scale = "" if vbm.scale is None else f" at scale {vbm.scale:g}"
    note = f"{name}. {own.note} {thickness.record.direction}\n"
    note += f"VBM{scale}. {shared.note} {vbm.record.direction}"
    heading = f"{name} and VBM · {comparison.record.contrast}"
    figure, axes = _rows_of_views(rows, views, heading, note)
    own.colour_bar(figure, list(axes[0]), shrink=0.95, aspect=10, fraction=0.05)
    figure.axes[-1].set_ylabel(plain(f"{thickness.record.label}: {own.label}", 20))
    shared.colour_bar(figure, list(axes[1:].ravel()), shrink=0.62, aspect=20, fraction=0.05)
    return figure


def _rows_of_views(
    rows: Sequence[tuple[str, Brain, Paint]], views: Any, title: str, note: str
) -> tuple[Figure, Any]:
    first = rows[0][1]
    panels = first.panels(views)
    sizes = first.sizes(panels)
    inches = min((WIDTH - 1.3) / sizes[:, 0].sum(), 1.6 / sizes[:, 1].max())
    height = len(rows) * (inches * sizes[:, 1].max() + 0.1) + 0.35
    figure = new_figure(height, max(inches * sizes[:, 0].sum() + 1.3, 5), title, note)
    axes = figure.subplots(len(rows), len(panels), squeeze=False, width_ratios=list(sizes[:, 0]))
    for i, (name, brain, paint) in enumerate(rows):
        brain.draw(
            axes[i], panels, paint, titles=i == 0, size=int(MESH_DPI.get() * inches * sizes.max())
        )
        axes[i, 0].set_ylabel(plain(name, 16))
    return figure, axes


@styled
def correlation_figure(
    correlation: CorrelationData,
    kind: str,
    surface: str = "middle",
    subject: str | None = None,
    visit: str | None = None,
) -> Figure:
    """See `Correlation.plot`."""
    require_choice("kind of figure", kind, ("scatter", "within", "map"))
    require_choice("surface", surface, DEPTHS)
    if kind == "scatter":
        return _scatter(correlation, subject, visit)
    return _within(correlation) if kind == "within" else _across(correlation, surface)


def _scatter(correlation: CorrelationData, subject: str | None, visit: str | None) -> Figure:
    question, sample = correlation.record.question, correlation.sample()
    thickness = from_spec(question["thickness"])
    densities: list[Any] = [from_spec(spec) for spec in question["densities"]]
    within = correlation.within.set_index(["subject", "visit", "model", "surface"])[
        "r"
    ].sort_index()
    rows = [r for r in sample.rows if subject in (None, r.subject) and visit in (None, r.visit)]
    if not rows:
        raise NotFoundError(
            f"{label(subject or '', visit or '')} is not among this result's scans."
        )
    middles = np.array([within[*row.id, densities[0].model, "middle"] for row in rows], float)
    row = rows[np.argsort(middles)[len(rows) // 2]]
    sampled = [SampledDensity(density, surface) for density in densities for surface in DEPTHS]
    x, *ys = Joint(thickness, *sampled)._reader(correlation.frame, sample).read(row, 0)
    which = f", whose r is the median of {len(rows):,} scans" if len(rows) > 1 else ""
    figure = new_figure(
        1.9 * len(densities) + 0.4,
        title=f"Density against {thickness.label} over one cortex",
        note=f"{label(*row.id)}{which}. Density is read off the scan's own surfaces; "
        "r weights the points by area.",
    )
    grid = figure.subplots(len(densities), 3, sharex=True, sharey="row", squeeze=False)
    norm = LogNorm(1, max(len(x) / 150, 10))
    for axes, measure, y in zip(grid.ravel(), sampled, ys, strict=True):
        both = np.isfinite(x) & np.isfinite(y)
        *_, cells = axes.hist2d(x[both], y[both], 55, cmin=1, cmap=SEQUENTIAL, norm=norm)
        cells.set_rasterized(True)
        cells.sticky_edges.x[:] = cells.sticky_edges.y[:] = []
        axes.autoscale()
        r = within[*row.id, measure.density.model, measure.surface]
        axes.set_title(f"{measure.surface} surface: r = {r:+.2f}".replace("-", "−"))
    for axes, density in zip(grid[:, 0], densities, strict=True):
        axes.set_ylabel(f"density ({density.model} model)")
    for axes in grid[-1]:
        axes.set_xlabel(plain(with_units(thickness.label, thickness.units), 30))
    bar = figure.colorbar(cells, ax=grid, shrink=0.6, pad=0.02, extend="max", format="{x:g}")
    bar.set_label("points")
    bar.minorticks_off()
    return figure


def _within(correlation: CorrelationData) -> Figure:
    table = correlation.within.dropna(subset="r")
    note = "Each dot is one scan's correlation over its cortex. Black lines: the means."
    figure = new_figure(2.6, 4.8, "Correlation of density with thickness within scans", note)
    axes, jitter = figure.subplots(), np.random.default_rng(0)
    models = table.groupby("model", sort=False)
    width = 0.7 / max(len(models), 1)
    for i, (model, rows) in enumerate(models):
        x = rows["surface"].map({name: k for k, name in enumerate(DEPTHS)}).to_numpy(float)
        x = x + width * (i - (len(models) - 1) / 2)
        r = rows["r"].to_numpy(float)
        axes.scatter(
            x + width * jitter.uniform(-0.3, 0.3, len(x)), r, float(np.clip(900 / len(x), 2, 12)),
            COLOURS[i], marker=MARKERS[i], alpha=0.7, linewidths=0, label=model,
        )  # fmt: skip
        means = pd.Series(r).groupby(x).mean()
        axes.hlines(means, means.index - 0.42 * width, means.index + 0.42 * width, "black", lw=1)
    axes.axhline(0, color=GREY, linewidth=0.5)
    axes.set_xticks(range(len(DEPTHS)), list(DEPTHS))
    axes.set(xlabel="surface on which density is read", ylabel="r", ylim=(-1, 1))
    axes.legend(title="density model", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _across(correlation: CorrelationData, surface: str) -> Figure:
    results = {model: r for (model, own), r in correlation.across.items() if own == surface}
    if not results:
        raise InputError("There were too few subjects to correlate across them; plot 'within'.")
    rows = []
    for model, result in results.items():
        paint = paint_of(result, "effect", LEVEL, False, 1.0)
        rows.append((f"{model} model", Brain.of(result.support.space.spheres), paint))
    notes = dict.fromkeys(paint.note for *_, paint in rows)
    if len(notes) > 1:
        notes = dict.fromkeys(f"{capitalised(name)}: {paint.note}" for name, _, paint in rows)
    note = f"{' '.join(notes)} Density is read off the {surface} surface, and the terms of "
    note += f"“{correlation.settings.formula}” are removed. {rows[0][1].note}"
    title = "Correlation of density with thickness across subjects"
    figure, axes = _rows_of_views(rows, None, title, note)
    rows[0][2].colour_bar(figure, list(axes.ravel()), shrink=0.85, aspect=10 * len(rows))
    return figure
