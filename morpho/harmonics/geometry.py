"""Differential geometry of a surface that is given as a series in x, y and z.

Derivatives are taken on the coefficients, along turns about the three axes. Any tangent direction
is a mixture of those turns, so no formula divides by sin θ and the poles are ordinary points.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from morpho.arrays import Floats
from morpho.errors import MorphoWarning
from morpho.harmonics.basis import SPHERE_AREA, degree_of, generators
from morpho.harmonics.synthesis import synthesize
from morpho.harmonics.transforms import gauss_rings, to_grid

_AXIS_PAIRS = list(combinations_with_replacement(range(3), 2))
_MOST_RINGS = 512
_POINTS_AT_ONCE = 8192
_OUTLINE_DEGREE = 20  # enough of a shape to tell its inside from its outside


@dataclass(frozen=True, eq=False, repr=False)
class Geometry:
    """The local shape of a surface at n points of its sphere.

    Attributes
    ----------
    metric : (n, 2, 2)
        The metric tensor in mm², along the sphere's unit vectors of rising θ and φ. Multiply the
        φ row and column by sin θ for the tensor in the coordinates (θ, φ).
    area_element : (n,)
        Surface area in mm² per unit area of the sphere. Its integral is the total area.
    normals : (n, 3)
        Outward unit vectors.
    mean_curvature : (n,)
        In 1/mm, positive where the surface is convex: 1/r on a sphere.
    gaussian_curvature : (n,)
        In 1/mm².
    """

    metric: Floats
    area_element: Floats
    normals: Floats
    mean_curvature: Floats
    gaussian_curvature: Floats
    _coefficients: Floats

    @cached_property
    def relative_area_element(self) -> Floats:
        """(n,) area element over the total area; scaling the surface does not change it."""
        return self.area_element / total_area(self._coefficients)

    @property
    def principal_curvatures(self) -> Floats:
        """(n, 2) in 1/mm, the greater first."""
        mean = self.mean_curvature
        spread = np.sqrt(np.maximum(mean**2 - self.gaussian_curvature, 0))
        return np.column_stack([mean + spread, mean - spread])

    def __repr__(self) -> str:
        return f"<Geometry at {len(self.area_element):,} points>"


def geometry(coefficients: Floats, points: Floats) -> Geometry:
    """The geometry of a weighted (K, 3) series at (n, 3) unit points."""
    fields = np.ascontiguousarray(synthesize(_derivatives(coefficients, 2), points).T)
    outward = np.copysign(1, _signed_volume(coefficients[: (_OUTLINE_DEGREE + 1) ** 2]))
    return Geometry(*_local_shape(fields, points, outward), coefficients)


def area_element(coefficients: Floats, points: Floats) -> Floats:
    """(n,) area element alone, at a third of the cost of `geometry`."""
    return _length(_area_vectors(synthesize(_derivatives(coefficients, 1), points).T, points))


def total_area(coefficients: Floats) -> float:
    """The surface's area in mm²."""
    fields, points, weights = _on_grid(_derivatives(coefficients, 1), _rings(coefficients))
    return float(_length(_area_vectors(fields, points)) @ weights)


def enclosed_volume(coefficients: Floats) -> float:
    """The volume inside the surface in mm³."""
    return abs(_signed_volume(coefficients))


def bending_energy(coefficients: Floats) -> float:
    """The integral of the squared principal curvatures: 8π for a sphere.

    The grid is refined until the integral settles. Where it does not, a warning says so.
    """
    series, rings = _derivatives(coefficients, 2), _rings(coefficients)
    energy, _ = _curvature_integrals(series, rings)
    while True:
        coarser, rings = energy, 2 * rings
        energy, gaussian = _curvature_integrals(series, rings)
        # Two grids can agree by chance. Gauss–Bonnet gives the error of a like integral.
        turns = gaussian / SPHERE_AREA
        doubt = max(abs(energy - coarser) / energy, abs(turns - np.round(turns)) / 10)
        if doubt < 1e-4 or 2 * rings > _MOST_RINGS:
            break
    if not doubt < 0.01:
        warnings.warn(
            f"The bending energy does not settle: two grids give {coarser:.4g} and {energy:.4g}. "
            "The surface has sharp creases or pinched points, which dominate it. Use a greater "
            "bandwidth, such as 0.01.",
            MorphoWarning,
            stacklevel=3,
        )
    return float(energy)


def _curvature_integrals(series: Floats, rings: int) -> Floats:
    """∫ (κ1² + κ2²) dA and ∫ K dA, from the 27 series of derivatives."""
    fields, points, weights = _on_grid(series, rings)
    totals = np.zeros(2)
    for start in range(0, len(points), _POINTS_AT_ONCE):
        some = slice(start, start + _POINTS_AT_ONCE)
        _, area, _, mean, gaussian = _local_shape(fields[:, some], points[some], 1.0)
        totals += np.array([4 * mean**2 - 2 * gaussian, gaussian]) @ (area * weights[some])
    return totals


def _rings(coefficients: Floats) -> int:
    """Enough for a brain's area to about 1e-4."""
    return max(64, 2 * degree_of(len(coefficients)))


def _on_grid(series: Floats, rings: int) -> tuple[Floats, Floats, Floats]:
    """(c, n) values, (n, 3) points and (n,) weights of a quadrature rule."""
    theta, weights, count = gauss_rings(rings)
    theta, phi = theta[:, None], 2 * np.pi / count * np.arange(count)
    xyz = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)
    points = np.reshape(np.broadcast_arrays(*xyz), (3, -1)).T
    return to_grid(series, rings).reshape(series.shape[1], -1), points, np.repeat(weights, count)


def _signed_volume(coefficients: Floats) -> float:
    """Negative where the sphere is a mirror image of the surface. The quadrature is exact."""
    series = np.hstack([_derivatives(coefficients, 1), coefficients])
    fields, points, weights = _on_grid(series, 3 * degree_of(len(series)) // 2 + 2)
    return float(_dot(fields[9:], _area_vectors(fields, points)) @ weights) / 3


def _derivatives(coefficients: Floats, order: int) -> Floats:
    """(K, 9) series of the first derivatives; for order 2, (K, 27) with the second after them."""
    turns = generators(degree_of(len(coefficients)))
    series = [turn @ coefficients for turn in turns]
    if order == 2:
        series += [(turns[a] @ series[b] + turns[b] @ series[a]) / 2 for a, b in _AXIS_PAIRS]
    return np.hstack(series)


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("in,in->n", a, b)


def _length(vectors: Floats) -> Floats:
    return np.sqrt(_dot(vectors, vectors))


def _area_vectors(fields: Floats, points: Floats) -> Floats:
    """(3, n) normals as long as the area element, pointing out if the sphere is not mirrored."""
    about_x, about_y, about_z = fields[:9].reshape(3, 3, -1)
    x, y, z = points.T
    return (
        x * np.cross(about_y, about_z, axis=0)
        + y * np.cross(about_z, about_x, axis=0)
        + z * np.cross(about_x, about_y, axis=0)
    )


def _local_shape(
    fields: Floats, points: Floats, outward: float
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The arrays of a `Geometry` from (27, n) derivatives; ``outward`` is −1 if mirrored."""
    x, y, z = points.T
    phi = np.arctan2(y, x)
    cos, sin = np.cos(phi), np.sin(phi)
    # The axes of the turns that move a point south and east along great circles.
    south = np.array([-sin, cos, np.zeros(len(z))])
    east = np.array([-z * cos, -z * sin, np.hypot(x, y)])
    first, second = fields[:9].reshape(3, 3, -1), fields[9:].reshape(6, 3, -1)
    du, dv = (np.einsum("an,ain->in", axis, first) for axis in (south, east))
    guu, guv, gvv = _dot(du, du), _dot(du, dv), _dot(dv, dv)
    normals = np.cross(du, dv, axis=0)
    area = _length(normals)
    with np.errstate(divide="ignore", invalid="ignore"):  # a collapsed surface has no normal
        normals *= outward / area
        bend = np.empty((3, 3, len(area)))
        for (a, b), field in zip(_AXIS_PAIRS, second, strict=True):
            bend[a, b] = bend[b, a] = -_dot(normals, field)
        bend_u, bend_v = (np.einsum("an,abn->bn", axis, bend) for axis in (south, east))
        luu, luv, lvv = _dot(south, bend_u), _dot(east, bend_u), _dot(east, bend_v)
        mean = (gvv * luu - 2 * guv * luv + guu * lvv) / (2 * area**2)
        gaussian = (luu * lvv - luv**2) / area**2
    metric = np.column_stack([guu, guv, guv, gvv]).reshape(-1, 2, 2)
    return metric, area, normals.T.copy(), mean, gaussian
