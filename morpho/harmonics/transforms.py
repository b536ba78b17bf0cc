"""Transforms between real coefficients and values on the sphere. Only this module uses ducc0."""

from __future__ import annotations

from functools import lru_cache

import ducc0
import numpy as np

from morpho.arrays import Floats, Ints
from morpho.harmonics.basis import degree_of
from morpho.runtime.resources import workers


@lru_cache(maxsize=256)
def _layout(degree: int) -> tuple[Ints, Ints, Floats]:
    order, ell = np.triu_indices(degree + 1)
    factor = np.where(order == 0, 1, (-1.0) ** order / np.sqrt(2))
    return ell * (ell + 1) + order, ell * (ell + 1) - order, factor


def _to_alm(coefficients: Floats) -> np.ndarray:
    degree = degree_of(len(coefficients))
    cosine, sine, factor = _layout(degree)
    columns = coefficients.reshape(len(coefficients), -1).T
    alm = (columns[:, cosine] - 1j * columns[:, sine]) * factor
    alm.imag[:, : degree + 1] = 0
    return np.ascontiguousarray(alm)


def _from_alm(alm: np.ndarray, degree: int) -> Floats:
    cosine, sine, factor = _layout(degree)
    coefficients = np.empty(((degree + 1) ** 2, len(alm)))
    coefficients[sine] = (-alm.imag / factor).T
    coefficients[cosine] = (alm.real / factor).T
    return coefficients


def _angles(points: Floats) -> Floats:
    x, y, z = np.asarray(points, dtype=np.float64).T
    return np.column_stack([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x) % (2 * np.pi)])


def synthesize(coefficients: Floats, points: Floats) -> Floats:
    """(n, c) values of a (K, c) series at (n, 3) points of the sphere; (n,) for a (K,) series."""
    options = {"lmax": degree_of(len(coefficients)), "loc": _angles(points), "nthreads": workers()}
    values = [
        ducc0.sht.synthesis_general(alm=alm[None], spin=0, epsilon=1e-10, **options)[0]
        for alm in _to_alm(coefficients)
    ]
    return np.column_stack(values).reshape(len(points), *coefficients.shape[1:])


def project(values: Floats, points: Floats, degree: int) -> Floats:
    """(K, c) sums of each harmonic times (n, c) values: the transpose of `synthesize`."""
    options = {"lmax": degree, "loc": _angles(points), "nthreads": workers()}
    alm = [
        ducc0.sht.adjoint_synthesis_general(map=column[None], spin=0, epsilon=1e-10, **options)[0]
        for column in values.T
    ]
    return _from_alm(np.array(alm), degree)


def gauss_grid(rings: int) -> tuple[Floats, Floats]:
    """(rings, longitudes, 3) points and (rings, 1) weights, exact below degree 2 · rings."""
    count = ducc0.fft.good_size(2 * rings, True)
    theta, phi = ducc0.misc.GL_thetas(rings)[:, None], 2 * np.pi / count * np.arange(count)
    xyz = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)
    return np.stack(np.broadcast_arrays(*xyz), axis=-1), ducc0.misc.GL_weights(rings, count)[
        :, None
    ]


def to_grid(coefficients: Floats, rings: int) -> Floats:
    """(c, rings, longitudes) values of a (K, c) series on the `gauss_grid`."""
    alm = _to_alm(coefficients)
    maps = np.empty((len(alm), rings, ducc0.fft.good_size(2 * rings, True)))
    options = {"lmax": degree_of(len(coefficients)), "geometry": "GL", "nthreads": workers()}
    for one, out in zip(alm, maps, strict=True):
        ducc0.sht.synthesis_2d(alm=one[None], map=out[None], spin=0, **options)
    return maps


def from_grid(maps: Floats, degree: int) -> Floats:
    """The transpose of `to_grid`."""
    options = {"lmax": degree, "geometry": "GL", "nthreads": workers()}
    alm = [ducc0.sht.adjoint_synthesis_2d(map=one[None], spin=0, **options)[0] for one in maps]
    return _from_alm(np.array(alm), degree)


def rotate_by_angles(coefficients: Floats, first: float, tilt: float, last: float) -> Floats:
    """Turn a series' pattern about the fixed z, y and z axes, in that order."""
    degree = degree_of(len(coefficients))
    alm = [
        ducc0.sht.rotate_alm(one, degree, first, tilt, last, nthreads=workers())
        for one in _to_alm(coefficients)
    ]
    return _from_alm(np.array(alm), degree).reshape(coefficients.shape)
