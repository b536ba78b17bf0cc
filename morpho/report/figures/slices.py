"""Slices of a volume in world coordinates, whatever the order and tilt of its voxels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, Normalize
from scipy.ndimage import map_coordinates

from morpho.arrays import Floats, Ints
from morpho.plotting.colours import Paint

_MARGIN = 4.0  # mm around the search region
_PIXELS = 360  # along the longest side
_UNDERLAY = LinearSegmentedColormap.from_list("underlay", ["#f0f0f0", "#9a9a9a"])
_ENDS = ("LR", "PA")  # of the x and y axes


@dataclass(frozen=True)
class Slicer:
    """Draws planes of a painted volume over an underlay, with the outlines of some meshes."""

    affine: Floats
    points: Floats  # (n, 3) mm, which the slices must hold
    underlay: Floats
    meshes: Sequence[tuple[Floats, Ints]] = ()

    @property
    def box(self) -> Floats:
        """(2, 3) lowest and highest coordinates."""
        margin = _MARGIN + np.abs(self.affine[:3, :3]).max() / 2
        return np.array([self.points.min(axis=0) - margin, self.points.max(axis=0) + margin])

    def draw(self, axes: Axes, paint: Paint, normal: int, at: float) -> None:
        """The plane where coordinate ``normal`` is ``at`` mm. The subject's left is on the left."""
        across, up = (axis for axis in range(3) if axis != normal)
        low, high = self.box
        counts = np.maximum(_PIXELS * (high - low) / (high - low).max(), 2).astype(int)
        steps = [low[k] + (np.arange(n) + 0.5) * (high - low)[k] / n for k, n in enumerate(counts)]
        world = np.full((3, counts[up], counts[across]), float(at))
        world[across], world[up] = np.meshgrid(steps[across], steps[up])
        inverse = np.linalg.inv(self.affine)
        voxels = np.tensordot(inverse[:3, :3], world, 1) + inverse[:3, 3, None, None]

        def cut(volume: Any, outside: float = np.nan) -> Floats:
            values = np.asarray(volume, np.float32)
            return map_coordinates(values, voxels, order=0, mode="grid-constant", cval=outside)

        extent = (low[across], high[across], low[up], high[up])
        place: Any = {"extent": extent, "origin": "lower"}
        values = cut(paint.values["volume"])
        if paint.shown is not None:
            values[cut(paint.shown["volume"], 0) == 0] = np.nan
        norm = Normalize(float(np.nanmin(self.underlay)), float(np.nanmax(self.underlay)))
        image = _UNDERLAY(norm(cut(self.underlay)), bytes=True)
        drawn = np.isfinite(values)
        image[drawn] = paint.cmap(paint.norm(values[drawn]), bytes=True)
        axes.imshow(image, interpolation="antialiased", **place)
        for mesh in self.meshes:
            segments = mesh_section(*mesh, normal, at)
            broken = np.pad(segments, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
            axes.plot(*broken.reshape(-1, 2).T, color="#333333", linewidth=0.2, snap=False)
        if paint.outlined is not None and (inside := cut(paint.outlined["volume"], 0)).any():
            axes.contour(inside, [0.5], colors="black", linewidths=0.6, **place)
        spare = ((high - low)[1:].max() - (high - low)[up]) / 2  # so that titles line up
        axes.set(xlim=extent[:2], ylim=(low[up] - spare, high[up] + spare))
        axes.set_axis_off()
        axes.set_title(f"{'xyz'[normal]} = {round(at)} mm".replace("-", "−"), pad=2, size=7.5)
        edges = axes.get_yaxis_transform()
        for x, end, side in zip((0.03, 0.97), _ENDS[across], ("left", "right"), strict=True):
            axes.text(x, low[up], end, transform=edges, ha=side, va="center", size=7)


def mesh_section(vertices: Floats, faces: Ints, normal: int, at: float) -> Floats:
    """(n, 2, 2) line segments where a plane cuts a mesh, in the two other coordinates."""
    heights = vertices[:, normal] - at
    signs = (heights > 0).view(np.uint8)
    faces = faces[(signs[faces[:, 0]] + signs[faces[:, 1]] + signs[faces[:, 2]]) % 3 > 0]
    above = signs[faces]
    crossing = above != above[:, [1, 2, 0]]  # two edges of each triangle
    start, end = faces[crossing], faces[:, [1, 2, 0]][crossing]
    share = (heights[start] / (heights[start] - heights[end]))[:, None]
    points = (1 - share) * vertices[start] + share * vertices[end]
    return np.delete(points, normal, axis=1).reshape(-1, 2, 2)
