"""A scan's surfaces, drawn on its slices."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.t1.segmentation import Segmentation
from morpho.t1.surfaces import Hemisphere
from morpho.t1.volume import moved

# Planes of MNI152, by axis. Between them they cross the ventricles, the hippocampus and each lobe.
_PLANES = ((1, (28, -4, -30, -66)), (2, (-18, 2, 22, 52)), (0, (-30, -8, 8, 30)))
_BOX = ((-80, 80), (-114, 82), (-66, 90))
_PIXEL = 0.4  # mm
_WHITE, _PIAL, _WALL = "#2f7bff", "#ff3b30", "#ffd60a"


def picture(
    name: str,
    head: Segmentation,
    sides: Mapping[str, Hemisphere],
    numbers: Mapping[str, float],
    flags: Sequence[str],
) -> bytes:
    """A PNG of twelve slices, with the scan's thickness and any doubts above them."""
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    figure = Figure(figsize=(18, 14.5), facecolor="black")
    axes = figure.subplots(3, 4, height_ratios=(1, 1.22, 0.82))
    figure.subplots_adjust(0, 0, 1, 0.94, 0, 0)
    lines = []
    for side in sides.values():
        white, pial = (moved(each, head.warp.affine) for each in (side.white, side.pial))
        cortex = side.cortex[side.faces].all(axis=1)
        inside, wall = side.faces[cortex], side.faces[~cortex]
        lines += [(white, inside, _WHITE), (pial, inside, _PIAL), (white, wall, _WALL)]
    for row, (axis, places) in zip(axes, _PLANES, strict=True):
        across, up = (span for index, span in enumerate(_BOX) if index != axis)
        pixels = np.stack(
            np.meshgrid(*(np.arange(*s, _PIXEL) + _PIXEL / 2 for s in (across, up))), -1
        )
        for panel, place in zip(row, places, strict=True):
            points = np.insert(pixels.reshape(-1, 2), axis, place, axis=1)
            values = head.tissues.image.at(moved(points, head.placement.to_scanner))
            shades = values.reshape(pixels.shape[:2])
            panel.imshow(shades, "gray", vmin=0, vmax=1.15, origin="lower", extent=(*across, *up))
            for vertices, faces, colour in lines:
                outline = _outline(vertices, faces, axis, place)
                panel.add_collection(LineCollection(list(outline), colors=colour, linewidths=0.7))
            label = f"{'xyz'[axis]} = {place}" + ", left on the left" * (axis > 0)
            panel.text(0.02, 0.97, label, color="white", va="top", transform=panel.transAxes)
            panel.set_axis_off()
    title = (
        f"{name}: thickness {numbers['thickness_left']:.2f} mm on the left and "
        f"{numbers['thickness_right']:.2f} mm on the right. White surface in blue, pial in red, "
        "medial wall in yellow."
    )
    figure.text(0.01, 0.99, title, color="white", size=14, va="top", parse_math=False)
    if flags:
        doubts = textwrap.fill(f"Check: {'; '.join(flags)}.", 190)
        figure.text(0.01, 0.97, doubts, color="orange", size=12, va="top", parse_math=False)
    figure.savefig(stream := io.BytesIO(), format="png", dpi=100)
    return stream.getvalue()


def _outline(vertices: Floats, faces: Ints, axis: int, place: float) -> Floats:
    """(n, 2, 2) segments in which triangles cut a plane."""
    height = vertices[:, axis] - place
    above = height > 0
    starts = faces[above[faces].sum(axis=1) % 3 > 0]
    ends = starts[:, [1, 2, 0]]
    cut = above[starts] != above[ends]
    starts, ends = starts[cut], ends[cut]
    share = height[starts] / (height[starts] - height[ends])
    points = vertices[starts] + share[:, None] * (vertices[ends] - vertices[starts])
    return np.delete(points, axis, axis=1).reshape(-1, 2, 2)
