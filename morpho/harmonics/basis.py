"""The layout of real spherical harmonic coefficients, and exact operations on them.

The basis is orthonormal and has no Condon–Shortley phase. Row l² + l + m holds degree l and
order m: the sine of |m|φ where m < 0, and the cosine where m > 0.
"""

from __future__ import annotations

from functools import lru_cache
from math import isqrt

import numpy as np
from scipy import sparse

from morpho.arrays import Floats, Ints
from morpho.errors import InputError

SPHERE_AREA = 4 * np.pi


@lru_cache(maxsize=256)
def degrees(degree: int) -> Ints:
    """The degree of each of the (degree + 1)² rows; read-only."""
    each = np.arange(degree + 1)
    rows = np.repeat(each, 2 * each + 1)
    rows.flags.writeable = False
    return rows


def orders(degree: int) -> Ints:
    """The order of each of the (degree + 1)² rows."""
    ell = degrees(degree)
    return np.arange(len(ell)) - ell * (ell + 1)


def degree_of(n_rows: int) -> int:
    """The degree of a series with this many coefficients."""
    if n_rows < 1 or isqrt(n_rows) ** 2 != n_rows:
        raise InputError(
            f"The series has {n_rows:,} rows of coefficients; it needs (degree + 1)², such as "
            "6,241 for degree 78. Give one row per harmonic and one column per coordinate."
        )
    return isqrt(n_rows) - 1


def resized(coefficients: Floats, degree: int) -> Floats:
    """A copy of the series, cut or padded with zeros to this degree."""
    result = np.zeros(((degree + 1) ** 2, *coefficients.shape[1:]))
    result[: len(coefficients)] = coefficients[: len(result)]
    return result


def mirror(coefficients: Floats) -> Floats:
    """The series of p ↦ f(x, −y, z), that is φ → −φ. The columns are not mixed."""
    signs = np.where(orders(degree_of(len(coefficients))) < 0, -1.0, 1.0)
    return (coefficients.T * signs).T


@lru_cache(maxsize=8)
def generators(degree: int) -> tuple[sparse.csr_array, ...]:
    """Matrices that differentiate a series along turns about the x, y and z axes.

    For the axis a, the result is the series of p ↦ (a × p) · ∇f(p). Unlike derivatives in θ
    and φ, these keep each degree and are smooth at the poles.
    """
    ell, order = degrees(degree), orders(degree)
    rows = np.arange(len(ell))

    def antisymmetric(to: Ints, source: Ints, values: Floats) -> sparse.csr_array:
        half = sparse.csr_array((values, (to, source)), shape=(len(ell), len(ell)))
        return sparse.csr_array(half - half.T)

    cosines = rows[order > 0]
    about_z = antisymmetric(cosines, cosines - 2 * order[cosines], order[cosines].astype(float))
    # A turn about y couples neighbouring orders, cosines with cosines and sines with sines.
    inner = rows[np.abs(order) < ell]
    m = np.abs(order[inner])
    ladder = np.sqrt((ell[inner] - m) * (ell[inner] + m + 1) / np.where(m == 0, 2, 4))
    about_y = antisymmetric(inner + np.where(order[inner] < 0, -1, 1), inner, -ladder)
    return sparse.csr_array(about_z @ about_y - about_y @ about_z), about_y, about_z
