"""Harmonics and meshes that owe nothing to the code under test."""

import numpy as np
from scipy.special import sph_harm_y, sph_harm_y_all

from morpho.mesh.basics import unit
from morpho.mesh.icosphere import icosphere


def _polar(points):
    x, y, z = np.transpose(points)
    return np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)


def _real(value, order):
    part = value.imag if order < 0 else value.real
    return part * (np.sqrt(2) * (-1) ** abs(order) if order else 1)


def harmonic(degree, order, points):
    return _real(sph_harm_y(degree, abs(order), *_polar(points)), order)


def dense_basis(degree, points):
    table = sph_harm_y_all(degree, degree, *_polar(points))
    return np.column_stack(
        [_real(table[n, abs(m)], m) for n in range(degree + 1) for m in range(-n, n + 1)]
    )


def uneven_sphere(level=4):
    """An icosphere whose vertices crowd to one side, so that no symmetry is left."""
    points, faces = icosphere(level)
    return unit(points + np.array([0.25, -0.15, 0.2])), faces


def lumpy(points):
    """A closed surface with some power at every degree."""
    x, y, z = points.T
    radius = 50 + 3 * np.sin(5 * x + 2 * y) + 2 * np.abs(z - 0.3 * y)
    return radius[:, None] * points * [1.0, 1.3, 0.8] + [12, -30, 7]


def linear_series(matrix, centre=(0, 0, 0)):
    """(4, 3) coefficients of p ↦ matrix · p + centre."""
    slopes = np.sqrt(4 * np.pi / 3) * np.transpose(matrix)[[1, 2, 0]]
    return np.vstack([np.sqrt(4 * np.pi) * np.array(centre), slopes])
