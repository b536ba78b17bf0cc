"""Figures of one series: its surface by bandwidth, its fit, its kernel and its trajectory."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from morpho.arrays import Floats
from morpho.errors import InputError, require_choice
from morpho.harmonics.kernel import apply_weights, kernel_fwhm, kernel_values, weights_fwhm
from morpho.harmonics.synthesis import synthesize
from morpho.mesh.icosphere import icosphere
from morpho.plotting.colours import range_paint
from morpho.plotting.render import VIEWS, camera, render
from morpho.plotting.style import (
    COLOURS,
    GREY,
    RISING,
    WIDTH,
    new_figure,
    show_image,
    styled,
)

BANDWIDTHS = (0.01, 0.001, 0.0005, 0.0001, 0.0)
_LINES = ("-", "--", "-.", ":")
_LEAST_P = 1e-12  # where the axis ends


class Series(NamedTuple):
    """A series at one bandwidth, which is None for a custom kernel."""

    bandwidth: float | None
    degree: int
    weights: Floats  # (degree + 1,) of the kernel
    coefficients: Floats  # before those


def numbers(name: str, given: Any) -> list[float]:
    values = np.ravel(np.asarray(given, dtype=object)).tolist()
    if not values or not all(isinstance(each, Real) for each in values):
        raise InputError(f"{name} is {given!r:.60}; give one or more numbers.")
    return [float(each) for each in values]


def _name(series: Series) -> str:
    return "custom kernel" if series.bandwidth is None else f"bandwidth {series.bandwidth:g}"


def _panels(
    count: int, points: Any, view: str, part: str, title: str, note: str
) -> tuple[Figure, Any]:
    """Axes for pictures of these points, in rows of equal length where that can be."""
    rows = -(-count // (3 if count <= 6 else 4)) if count > 4 else 1
    columns = -(-count // rows)
    width, height = np.ptp(points @ camera(view, part)[:2].T, axis=0)
    inches = min((WIDTH - 0.9) / columns / width, 2 / height)
    size = rows * (inches * height + 0.42) + 0.1, max(columns * inches * width + 0.9, 4.5)
    figure = new_figure(*size, title, note)
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for unused in axes[count:]:
        unused.set_axis_off()
    return figure, list(axes[:count])


@styled
def surface_figure(views: Sequence[Series], view: str) -> Figure:
    require_choice("view", view, VIEWS[2:])  # a series does not know which side is lateral
    sphere, faces = icosphere()
    shapes = [synthesize(apply_weights(each.coefficients, each.weights), sphere) for each in views]
    shapes = [each.reshape(len(sphere), -1) for each in shapes]
    if shapes[0].shape[1] not in (1, 3):
        raise InputError("The series is neither a surface nor one map, so it cannot be drawn.")
    is_map = shapes[0].shape[1] == 1
    within = sphere if is_map else np.vstack(shapes)
    title = "The map on the sphere" if is_map else "The surface"
    note = f"{view.capitalize()} view; all panels share one scale."
    figure, panels = _panels(len(views), within, view, "whole", f"{title} by bandwidth", note)
    paint = range_paint({"all": np.hstack(shapes)}, "value")
    for axes, series, shape in zip(panels, views, shapes, strict=True):
        if is_map:
            image = render(
                sphere, faces, view, values=shape[:, 0], cmap=paint.cmap, norm=paint.norm
            )
        else:
            image = render(shape, faces, view, within=within, size=680)
        show_image(axes, image, f"{_name(series)}, degree {series.degree}")
        axes.title.set_size(7.5)
    if is_map:
        paint.colour_bar(figure, panels)
    return figure


@styled
def degree_figure(views: Sequence[Series], diagnostics: Sequence[Any], alpha: float) -> Figure:
    note = (
        f"Dots mark the degree in use. The F test asks whether a degree lowers the error; the "
        f"automatic degree is where p first exceeds {alpha:g} (grey line). p below {_LEAST_P:g} "
        "is drawn at that value."
    )
    figure = new_figure(2.5, WIDTH, "Fit by degree", note)
    error, chance = figure.subplots(1, 2, sharex=True)
    for i, series in enumerate(views):
        table = diagnostics[i].iloc[1:]
        line: Any = {"color": COLOURS[i % len(COLOURS)], "linestyle": _LINES[i % len(_LINES)]}
        line |= {"marker": "o", "markevery": list(np.flatnonzero(table.index == series.degree))}
        error.plot(table["rmse"], label=f"{_name(series)}: degree {series.degree}", **line)
        chance.plot(table["p"].clip(lower=_LEAST_P), linewidth=1, **line)
    is_surface = views[0].coefficients.shape[1:] == (3,)
    error.set(xlabel="degree", ylabel="RMSE (mm)" if is_surface else "RMSE", ylim=(0, None))
    error.legend()
    chance.axhline(alpha, color=GREY, linewidth=0.8, zorder=0)
    chance.set(xlabel="degree", ylabel="p of the F test", yscale="log", ylim=(_LEAST_P / 3, 3))
    return figure


@styled
def kernel_figure(views: Sequence[Series]) -> Figure:
    note = "On the unit sphere. Cutting the series at a degree widens the kernel and makes it ring."
    figure = new_figure(2.5 + 0.14 * len(views), WIDTH, "The smoothing kernel", note)
    shape, width = figure.subplots(1, 2)
    widths = [weights_fwhm(series.weights) for series in views]
    reach = min(2.5 * max(widths), np.pi)
    angles = np.linspace(-reach, reach, 801)
    for i, series in enumerate(views):
        colour, profile = COLOURS[i % len(COLOURS)], kernel_values(series.weights, np.abs(angles))
        name = f"{_name(series)}, degree {series.degree}: FWHM {widths[i]:.3g}"
        line = _LINES[i % len(_LINES)]
        shape.plot(angles, profile / profile.max(), line, color=colour, label=name)
        if series.bandwidth:
            width.plot(series.bandwidth, widths[i], "o", color=colour, markersize=5, zorder=3)
    shape.axhline(0, color=GREY, linewidth=0.5, zorder=0)
    shape.set(xlabel="angle from the centre (radians)", ylabel="kernel / its peak")
    shape.legend(loc="lower left", bbox_to_anchor=(0, 1))
    own = [series.bandwidth for series in views if series.bandwidth]
    grid = np.geomspace(min([1e-5, *own]), max([0.03, *own]), 25)
    for degree, i in {series.degree: i for i, series in enumerate(views)}.items():
        cut = [kernel_fwhm(each, degree) for each in grid]
        colour, line = COLOURS[i % len(COLOURS)], _LINES[i % len(_LINES)]
        width.plot(grid, cut, line, color=colour, linewidth=1, label=f"cut at degree {degree}")
    width.plot(grid, 4 * np.sqrt(np.log(2) * grid), ":", color=GREY, label="not cut (Gaussian)")
    width.set(xlabel="bandwidth", ylabel="FWHM (radians)", xscale="log", ylim=(0, None))
    width.legend()
    return figure


@styled
def trajectory_figure(
    start: Floats, end: Floats, name: str, part: str, surface: str, scales: Sequence[float] | None
) -> Figure:
    """A scan on its way to the template, coloured by the distance that is left.

    ``start`` and ``end`` are the two surfaces at the points of the standard icosphere.
    """
    scales = numbers("scales", (0, 0.2, 0.4, 0.6, 0.8, 1) if scales is None else scales)
    faces = icosphere()[1]
    distance = np.linalg.norm(start - end, axis=1)
    norm = Normalize(0, max(float(np.percentile(distance, 99)), 1e-3))
    within = np.vstack([start, end])
    side = "seen from the left" if part == "whole" else f"{part} hemisphere, lateral view"
    figure, panels = _panels(
        *(len(scales), within, "lateral", part),
        f"{name} on its trajectory to the template",
        f"{surface.capitalize()} surface, {side}. Scale 0 is affine registration, 1 is full.",
    )
    for axes, scale in zip(panels, scales, strict=True):
        shape, left = (1 - scale) * start + scale * end, abs(1 - scale) * distance
        image = render(
            shape, faces, "lateral", part, left, cmap=RISING, norm=norm, within=within, size=640
        )
        show_image(axes, image, f"scale {scale:g}")
    figure.colorbar(
        ScalarMappable(norm, RISING), ax=panels, label="distance from the template (mm)",
        shrink=0.7, pad=0.015, extend="max",
    )  # fmt: skip
    return figure
