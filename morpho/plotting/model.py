"""Figures of a cohort's model: its coefficients in triangles, their variance, and its modes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from morpho.arrays import Floats
from morpho.errors import InputError
from morpho.harmonics.basis import degree_of, degrees, orders
from morpho.mesh.icosphere import icosphere
from morpho.plotting.render import camera, render
from morpho.plotting.style import DIVERGING, SEQUENTIAL, WIDTH, new_figure, show_image, styled

# By kind: the column of the statistics, the title and the colour bar's label.
TRIANGLES = {
    "mean": ("mean", "Mean of each coefficient", "mean (mm)"),
    "std": ("std", "Standard deviation of each coefficient", "standard deviation (mm)"),
    "normality": ("p", "Jarque–Bera test of each coefficient", "uncorrected p"),
    "correlation": ("correlation", "Correlation between coefficients", "mean |r| with the others"),
}
_LEAST_P = 1e-3  # where the colour bar ends
_LINES = ("-", "--", ":")


@styled
def triangle_figure(statistics: Any, kind: str, where: str, chance: float) -> Figure:
    """One triangle per axis, with degree running down and order across.

    ``chance`` is the correlation that independent coefficients would show.
    """
    column, title, label = TRIANGLES[kind]
    values = statistics[column].to_numpy().reshape(-1, 3)
    if not (np.abs(values) > 0).any():
        raise InputError("All subjects have one shape in the common space: there is none to draw.")
    norm, colours, remark = _colouring(kind, values, chance)
    figure = new_figure(2.2, WIDTH, title, f"{where} {remark}")
    panels, degree = figure.subplots(1, 3, sharey=True), degree_of(len(values))
    for axes, axis, own in zip(panels, "xyz", values.T, strict=True):
        grid = np.full((degree + 1, 2 * degree + 1), np.nan)
        grid[degrees(degree), degree + orders(degree)] = own
        extent = (-degree - 0.5, degree + 0.5, degree + 0.5, -0.5)
        image = axes.imshow(
            np.maximum(grid, norm.vmin),
            colours,
            norm,
            aspect="auto",
            interpolation="nearest",
            extent=extent,
        )
        axes.set(title=f"{axis} coordinate", xlabel="order")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, symmetric=True))
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    panels[0].set_ylabel("degree")
    extend = "min" if kind == "normality" else "neither"
    figure.colorbar(image, ax=panels, label=label, pad=0.015, extend=extend)
    return figure


def _colouring(kind: str, values: Floats, chance: float) -> tuple[Any, Any, str]:
    found = values[np.isfinite(values)]
    if kind == "mean":
        linear = 10 ** np.floor(np.log10(np.median(np.abs(found[found != 0]))))
        top = np.abs(found).max()
        return SymLogNorm(linear, vmin=-top, vmax=top), DIVERGING, "Before the kernel's weights."
    if kind == "std":
        low = max(float(found.min()), 1e-3 * float(np.median(found[found > 0])))
        remark = "The model takes it to be the same along each row."
        return LogNorm(low, found.max()), SEQUENTIAL, remark
    if kind == "normality":
        remark = f"{np.mean(found < 0.05):.1%} have p < 0.05."
        return LogNorm(_LEAST_P, 1), SEQUENTIAL.reversed(), remark
    remark = f"The mean is {found.mean():.2f}; independent ones would give {chance:.2f}."
    return Normalize(found.min(), found.max()), SEQUENTIAL, remark


@styled
def variance_figure(statistics: Any, weights: Floats, where: str) -> Figure:
    """The model's variance by degree, and how much of the total each degree holds."""
    variance = statistics["std"].pow(2).groupby(["degree", "axis"]).mean()
    table = variance.unstack("axis")
    each = table.sum(axis=1) * (2 * table.index + 1) * weights**2
    note = f"{where} The total variability is {each.sum():.3g} mm²."
    figure = new_figure(2.4, WIDTH, "Variance by degree", note)
    pooled, share = figure.subplots(1, 2, sharex=True)
    shown = table.where(table > 1e-4 * variance.median())  # Procrustes may empty degree 0
    for axis, line in zip("xyz", _LINES, strict=True):
        pooled.plot(shown[axis], line, label=axis)
    pooled.set(xlabel="degree", ylabel="variance of a coefficient (mm²)", yscale="log")
    pooled.legend(title="coordinate")
    share.plot(100 * each.cumsum() / each.sum(), color="black")
    share.set(xlabel="degree", ylabel="variability up to this degree (%)", ylim=(0, 103))
    share.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


@styled
def modes_figure(
    middle: Floats,
    normals: Floats,
    moves: Sequence[Floats],
    shares: Sequence[tuple[int, float]],
    part: str,
    space: str,
    score: float,
    view: str,
) -> Figure:
    """A row per mode: the template between its two extremes, coloured by their outward move.

    Arrays lie on the standard icosphere. ``shares`` has each mode's number and share of variance.
    """
    faces = icosphere()[1]
    outward = [np.einsum("ij,ij->i", move, normals) for move in moves]
    limit = max(float(np.nanpercentile(np.abs(outward), 99.5)), 1e-6)
    norm = Normalize(-limit, limit)
    within = np.vstack([middle + sign * move for move in moves for sign in (-1, 1)])
    width, height = np.ptp(within @ camera(view, part)[:2].T, axis=0)
    row = min(1.95 * height / width, 2.0) + 0.1
    note = (
        f"{part.capitalize()} part, {view} view, in {space} space. SD is "
        "the standard deviation between subjects. A mode's sign is arbitrary."
    )
    figure = new_figure(len(moves) * row + 0.3, WIDTH, "Principal modes of shape", note)
    panels = figure.subplots(len(moves), 3, squeeze=False)
    titles = (f"{-score:+g} SD".replace("-", "−"), "template", f"{score:+g} SD".replace("-", "−"))
    for i, ((mode, share), move, values) in enumerate(zip(shares, moves, outward, strict=True)):
        for axes, sign, title in zip(panels[i], (-1, 0, 1), titles, strict=True):
            image = render(
                middle + sign * move, faces, view, part, sign * values if sign else None,
                cmap=DIVERGING, norm=norm, within=within,
            )  # fmt: skip
            show_image(axes, image, "" if i else title)
        panels[i, 0].set_ylabel(f"mode {mode}\n{share:.0%} of the variance")
    figure.colorbar(
        ScalarMappable(norm, DIVERGING), ax=panels, label="outward displacement (mm)",
        shrink=min(1, 1.8 / len(moves)), pad=0.015, extend="both",
    )  # fmt: skip
    return figure
