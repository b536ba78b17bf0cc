"""Sulcal depth from geometry alone, as the feature that registration matches."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from morpho.arrays import Floats, Ints
from morpho.errors import InputError
from morpho.mesh.basics import signed_volumes, vertex_areas
from morpho.mesh.curvature import vertex_normals
from morpho.mesh.icosphere import icosphere
from morpho.mesh.laplacian import factorised, finite_elements
from morpho.mesh.resample import interpolation_matrix, resample


def grid_level(n_vertices: int) -> int:
    """The icosphere on which to match meshes of this size: 642 to 10,242 points."""
    return 5 if n_vertices > 4000 else 4 if n_vertices > 1000 else 3


def handedness(shape: Floats, level: int) -> int:
    """+1 if a surface on the icosphere keeps its winding, -1 if it is a mirror image."""
    return 1 if signed_volumes(shape, icosphere(level)[1]).sum() > 0 else -1


def on_icosphere(vertices: Floats, faces: Ints, sphere: Floats, level: int) -> Floats:
    """The surface at the icosphere's points, centred, and scaled to an RMS radius of 1."""
    grid, grid_faces = icosphere(level)
    shape = resample(vertices, interpolation_matrix(sphere, faces, grid))
    if missing := np.count_nonzero(np.isnan(shape[:, 0])):
        raise InputError(
            f"The mesh leaves {missing / len(grid):.1%} of its sphere uncovered. "
            "Give a closed surface, and a sphere that is centred on the origin."
        )
    weights = vertex_areas(shape, grid_faces)
    if not weights.sum() > 0:
        raise InputError("The surface has no area, so no shape to match. Check its vertices.")
    shape -= np.average(shape, axis=0, weights=weights)
    return shape / np.sqrt(np.average((shape**2).sum(axis=1), weights=weights))


def depth_potentials(vertices: Floats, faces: Ints, reaches: Sequence[float]) -> Floats:
    """(n, len(reaches)) heights over the surroundings within each reach: negative in sulci.

    Each solves (1/reach² − Δ) height = 2H on the surface: Boucher's depth potential.
    """
    stiffness, masses = finite_elements(vertices, faces)
    bending = np.nan_to_num(((stiffness @ vertices) * vertex_normals(vertices, faces)).sum(axis=1))
    systems = (stiffness + sparse.diags_array(masses / reach**2) for reach in reaches)
    return np.column_stack([factorised(system)(bending) for system in systems])
