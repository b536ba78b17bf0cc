"""Smooth-shaded pictures of a mesh, drawn through a depth buffer."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.colors import Colormap, Normalize
from numba import njit
from scipy.ndimage import binary_dilation, uniform_filter

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import require_choice
from morpho.mesh.curvature import vertex_normals
from morpho.plotting.style import SEQUENTIAL

# By view, the direction from the mesh to the eye and the direction that is up, in RAS.
_CAMERAS = {
    "left": ((-1, 0, 0), (0, 0, 1)),
    "right": ((1, 0, 0), (0, 0, 1)),
    "dorsal": ((0, 0, 1), (0, 1, 0)),
    "ventral": ((0, 0, -1), (0, 1, 0)),
    "anterior": ((0, 1, 0), (0, 0, 1)),
    "posterior": ((0, -1, 0), (0, 0, 1)),
}
VIEWS = ("lateral", "medial", *_CAMERAS)
BASE = 0.86  # the grey of a surface without a map
_LIGHT = np.array([-0.25, 0.4, 0.88])  # right, up, towards the eye


def camera(view: str, part: str) -> Floats:
    """Rows for the picture's right and up, and the direction to the eye."""
    require_choice("view", view, VIEWS)
    if view in ("lateral", "medial"):
        view = "right" if (view == "lateral") == (part == "right") else "left"
    eye, up = np.array(_CAMERAS[view], dtype=float)
    return np.array([np.cross(up, eye), up, eye])


def render(
    vertices: Floats,
    faces: Ints,
    view: str = "lateral",
    part: str = "left",
    values: Floats | None = None,
    *,
    cmap: Colormap = SEQUENTIAL,
    norm: Normalize | None = None,
    shown: Bools | None = None,
    outlined: Bools | None = None,
    grey: Floats | None = None,
    within: Floats | None = None,
    normals: Floats | None = None,
    size: int = 560,
) -> Any:
    """A (height, width, 4) uint8 picture in parallel projection, transparent around the mesh.

    Parameters
    ----------
    view, part
        One of `VIEWS`. The part says which side is lateral; "whole" counts as left.
    values : (n,)
        Coloured by ``cmap`` and ``norm`` (by default their range), except where NaN.
    shown : (n,)
        The vertices whose values are drawn. Their edge runs halfway to their neighbours.
    outlined : (n,)
        The vertices to draw a black line around.
    grey : (n,)
        The brightness, from 0 to 1, of the surface under the values.
    within : (m, 3)
        Points that the picture must hold. Pictures that share them share their scale.
    normals : (n, 3)
        From `vertex_normals`, for a mesh that is drawn often.
    size
        Pixels along the longer side.
    """
    axes = camera(view, part)
    placed = vertices @ axes.T
    frame = placed if within is None else within @ axes.T
    low, high = np.array([[each.min(), each.max()] for each in frame.T]).T
    zoom = (size - 6) / max(*(high - low)[:2], 1e-9)
    width, height = np.rint((high - low)[:2] * zoom).astype(int) + 6
    pixels = (placed - [low[0], high[1], low[2]]) * [zoom, -zoom, zoom] + [3, 3, 0]

    drawn = np.zeros(len(vertices), bool) if values is None else np.isfinite(values)
    drawn = drawn if shown is None else drawn & shown
    normals = np.nan_to_num(vertex_normals(vertices, faces)) if normals is None else normals
    layers = np.empty((len(vertices), 5))
    layers[:, 0] = 0.42 + 0.62 * np.abs(normals @ (_LIGHT @ axes))
    layers[:, 1] = BASE if grey is None else grey
    layers[:, 2] = drawn
    layers[:, 3] = 0 if values is None else np.where(drawn, values, 0)
    layers[:, 4] = 0 if outlined is None else outlined
    depth, seen = _rasterise(pixels, np.array(faces, np.int32), layers, height, width)

    covered = np.isfinite(depth)
    light, base, share, total, _ = seen[covered].T
    light *= _occlusion(depth, covered, size)
    colours = np.repeat(base[:, None], 3, axis=1)
    if (painted := share >= 0.5).any():
        # Dividing by the share keeps hidden vertices out of the colours beside them.
        norm = norm or Normalize(layers[drawn, 3].min(), layers[drawn, 3].max())
        colours[painted] = cmap(np.asarray(norm(total[painted] / share[painted])))[:, :3]
        light[painted] = 0.3 + 0.7 * light[painted]  # so that colours still match their bar
    image = np.full((height, width, 4), (255, 255, 255, 0), np.uint8)
    image[covered, :3] = np.minimum(255 * colours * light[:, None], 255)
    if outlined is not None:
        inside = seen[..., 4] >= 0.5
        image[binary_dilation(inside, iterations=max(size // 190, 1)) & ~inside & covered] = 0
    image[..., 3] = covered * np.uint8(255)
    return image


def _occlusion(depth: Any, covered: Bools, size: int) -> Floats:
    """For each covered pixel, the light that is left where its surroundings stand before it."""
    window = max(size // 16, 3)
    around = uniform_filter(np.where(covered, depth, np.float32(0)), window)[covered]
    around /= uniform_filter(covered.astype(np.float32), window)[covered]
    return 1 - 0.35 * np.clip((around - depth[covered]) / (0.6 * window), 0, 1)


@njit(cache=True, nogil=True)
def _rasterise(
    pixels: Floats, faces: Ints, layers: Floats, height: int, width: int
) -> tuple[Floats, Floats]:
    """At each pixel, the depth of the nearest triangle and its interpolated layers."""
    depth = np.full((height, width), -np.inf, np.float32)
    seen = np.zeros((height, width, layers.shape[1]), np.float32)
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        ax, bx, cx = pixels[a, 0], pixels[b, 0], pixels[c, 0]
        ay, by, cy = pixels[a, 1], pixels[b, 1], pixels[c, 1]
        area = (bx - ax) * (cy - ay) - (cx - ax) * (by - ay)
        if not abs(area) > 1e-12:
            continue
        left, right = max(int(min(ax, bx, cx)), 0), min(int(max(ax, bx, cx)) + 1, width)
        for y in range(max(int(min(ay, by, cy)), 0), min(int(max(ay, by, cy)) + 1, height)):
            for x in range(left, right):
                dx, dy = x + 0.5 - ax, y + 0.5 - ay
                second = (dx * (cy - ay) - (cx - ax) * dy) / area
                third = ((bx - ax) * dy - dx * (by - ay)) / area
                first = 1 - second - third
                if min(first, second, third) < -1e-9:
                    continue
                z = first * pixels[a, 2] + second * pixels[b, 2] + third * pixels[c, 2]
                if z > depth[y, x]:
                    depth[y, x] = z
                    for k in range(layers.shape[1]):
                        seen[y, x, k] = (
                            first * layers[a, k] + second * layers[b, k] + third * layers[c, k]
                        )
    return depth, seen
