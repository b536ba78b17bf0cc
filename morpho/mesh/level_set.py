"""Mesh the zero level set of a smooth function."""

from __future__ import annotations

from collections.abc import Callable
from itertools import permutations

import numpy as np
from scipy import ndimage

from morpho.arrays import Floats, Ints
from morpho.mesh.basics import adjacency

_COARSE = 3  # the function is first sampled at every third node


def zero_surface(
    function: Callable[[Floats], Floats], low: Floats, high: Floats, spacing: float
) -> tuple[Floats, Ints]:
    """Vertices and outward faces of the boundary of function < 0, inside the box low to high.

    The function should be about the signed distance near its zeros. The mesh is a closed manifold;
    it is capped where it would leave the box.
    """
    coarse_shape = np.ceil((high - low) / (spacing * _COARSE)).astype(int) + 1
    nodes = np.moveaxis(np.indices(coarse_shape), 0, -1).reshape(-1, 3)
    coarse = function(low + nodes * (spacing * _COARSE)).reshape(coarse_shape)
    shape = (coarse_shape - 1) * _COARSE + 1
    field = ndimage.zoom(coarse, shape / coarse_shape, order=1, mode="nearest")
    # Exact values are needed only beside the surface; follow it as they correct its course.
    exact = np.zeros(field.shape, dtype=bool)
    wanted = (field > 0) & (field < spacing)
    while True:
        inside = field < 0
        wanted |= ndimage.maximum_filter(inside, 5) & ~ndimage.minimum_filter(inside, 5)
        wanted &= ~exact
        if not wanted.any():
            break
        field[wanted] = function(low + np.argwhere(wanted) * spacing)
        exact |= wanted
    field = np.pad(field, 1, constant_values=spacing)
    vertices, faces = marching_tetrahedra(field)
    if len(faces):
        vertices = _even_out(vertices, faces, field)
    return low + (vertices - 1) * spacing, faces


def marching_tetrahedra(field: Floats) -> tuple[Floats, Ints]:
    """The outward boundary of field < 0, in grid units. Unlike cubes, no case is ambiguous."""
    inside = (field < 0).ravel()
    strides = np.array([field.shape[1] * field.shape[2], field.shape[2], 1])
    windows = np.lib.stride_tricks.sliding_window_view(field < 0, (2, 2, 2))
    cubes = np.argwhere(windows.any(axis=(3, 4, 5)) & ~windows.all(axis=(3, 4, 5))) @ strides
    # Each order of the axes is a path across the cube, and the corners of one tetrahedron.
    paths = np.array([np.cumsum([0, *strides[list(axes)]]) for axes in permutations(range(3))])
    cells = (cubes[:, None, None] + paths).reshape(-1, 4)
    cells = np.take_along_axis(cells, np.argsort(~inside[cells], axis=1, kind="stable"), axis=1)
    counts = inside[cells].sum(axis=1)
    # With the inner corners first: the triangles' vertices, each as an edge from inside to outside.
    cases = (
        (1, [[0, 1], [0, 2], [0, 3]]),
        (2, [[0, 2], [0, 3], [1, 3]]),
        (2, [[0, 2], [1, 3], [1, 2]]),
        (3, [[0, 3], [1, 3], [2, 3]]),
    )
    crossings = np.concatenate([cells[counts == count][:, sides] for count, sides in cases])
    codes, faces = np.unique(crossings @ [field.size, 1], return_inverse=True)
    faces, ends = faces.reshape(-1, 3), np.divmod(codes, field.size)
    inner, outer = (np.column_stack(np.unravel_index(end, field.shape)) for end in ends)
    middles = (inner + outer)[faces]
    normals = np.cross(middles[:, 1] - middles[:, 0], middles[:, 2] - middles[:, 0])
    inward = (normals * (outer - inner)[faces[:, 0]]).sum(axis=1) < 0
    faces[inward] = faces[inward, ::-1]
    depth, height = (field.ravel()[end] for end in ends)
    share: Floats = depth / (depth - height)
    return share[:, None] * (outer - inner) + inner, faces.astype(np.int32)


def _even_out(vertices: Floats, faces: Ints, field: Floats) -> Floats:
    """Slide the vertices along the level set until no sliver is left."""
    links = adjacency(faces, len(vertices))
    degrees = links.sum(axis=1)[:, None]
    slopes, spline = np.gradient(field), ndimage.spline_filter(field, order=2)
    for _ in range(6):
        vertices = 0.3 * vertices + 0.7 * (links @ vertices) / degrees
        for _ in range(2):
            height = ndimage.map_coordinates(spline, vertices.T, order=2, prefilter=False)
            uphill = np.column_stack(
                [ndimage.map_coordinates(slope, vertices.T, order=1) for slope in slopes]
            )
            steepness = np.linalg.norm(uphill, axis=1) + 1e-300
            vertices -= (np.clip(height / steepness, -0.4, 0.4) / steepness)[:, None] * uphill
    return vertices
