"""Gray matter density from a voxel's distances to the white and pial surfaces."""

from __future__ import annotations

import numpy as np

from morpho.arrays import Floats
from morpho.errors import InputError
from morpho.volume.distance import nearest_distance
from morpho.volume.grid import Grid, checked_points

VARIANCE = 3.0  # ρ², in mm²
NEGLIGIBLE = 5e-4  # lower densities are given as zero
_REACH = float(np.sqrt(-2 * VARIANCE * np.log(NEGLIGIBLE)))  # mm at which density is negligible


def distance_density(grid: Grid, white: Floats, pial: Floats, model: str = "distance") -> Floats:
    """Density between 0 and 1, as a float32 volume. It falls as the cortex thickens.

    Parameters
    ----------
    white, pial : (n, 3) arrays
        The cortical points of all hemispheres, in mm.
    model : {"distance", "product"}
        With distances a and b to the nearest white and pial point, and ρ² = 3 mm²:
        exp(−((a + b)/2)² / 2ρ²), or exp(−(a² + b²) / 2ρ²).

    Notes
    -----
    Densities under 0.0005 are zero. All others are exact, however thick the cortex.
    """
    if model not in ("distance", "product"):
        raise InputError(f"The density model is {model!r}; give 'distance' or 'product'.")
    white, pial = checked_points(white), checked_points(pial)
    cap = 1.001 * (_cap_for_mean(white, pial) if model == "distance" else _REACH)
    inner, outer = nearest_distance(grid, white, cap), nearest_distance(grid, pial, cap)
    reached = (inner < np.float32(cap)) & (outer < np.float32(cap))
    if model == "distance":
        inner += outer
        inner *= inner
        inner *= -1 / (8 * VARIANCE)
    else:
        inner *= inner
        outer *= outer
        inner += outer
        inner *= -1 / (2 * VARIANCE)
    density = np.exp(inner, out=inner)
    density *= reached & (density >= NEGLIGIBLE)
    return density


def _cap_for_mean(white: Floats, pial: Floats) -> float:
    """The distance to one surface beyond which the mean of both distances is out of reach.

    A voxel's two distances differ by no more than the longest link between paired points.
    """
    if white.shape != pial.shape:
        return 2 * _REACH
    links = pial - white
    thickest = float(np.sqrt(np.einsum("ij,ij->i", links, links).max(initial=0)))
    return min(_REACH + thickest / 2, 2 * _REACH)
