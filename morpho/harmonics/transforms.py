"""Transforms between real coefficients and values on the sphere. Only this module uses ducc0.

Continued over the poles, a series is a two-dimensional Fourier series in θ and φ. Scattered
points are reached through that, by non-uniform FFTs that carry two real columns each.
"""

from __future__ import annotations

from functools import lru_cache

import ducc0
import numpy as np

from morpho.arrays import Floats, Ints
from morpho.errors import InputError
from morpho.harmonics.basis import degree_of, mirror
from morpho.runtime.resources import workers
from morpho.runtime.threads import thread_map

# Non-uniform FFTs get one thread each: with more, their kernel and order of summation change.
_NUFFT = {"epsilon": 1e-9, "fft_order": True, "nthreads": 1}


def angles(points: Floats) -> Floats:
    """(n, 2) θ in [0, π] and φ in [−π, π] of (n, 3) points of any length."""
    if not np.isfinite(points).all():
        raise InputError("The sphere's points hold NaN or infinity; all must be finite.")
    x, y, z = np.array(points.T, dtype=np.float64, order="C")
    return np.column_stack([np.arctan2(np.sqrt(x * x + y * y), z), np.arctan2(y, x)])


def project(values: Floats, places: Floats, degree: int) -> Floats:
    """(K, c) sums of each harmonic times (n, c) values, at (n, 2) `angles`."""
    half = _half_turn(degree)
    rows, sizes = _levelled(values)

    def pair(start: int) -> Floats:
        spectrum = np.empty((2 * half, 2 * half), dtype=np.complex128)
        both = _paired(rows[start : start + 2])
        ducc0.nufft.nu2u(points=both, coord=places, forward=True, out=spectrum, **_NUFFT)
        torus = ducc0.fft.c2c(spectrum, forward=False, inorm=2, out=spectrum)
        torus[1:half] += np.roll(torus[:half:-1], half, axis=1)
        maps = np.array([torus[: half + 1].real, torus[: half + 1].imag])
        return from_grid(maps[: len(rows) - start], degree, "CC")

    return np.hstack(list(thread_map(pair, range(0, len(rows), 2)))) * sizes


def scattered_values(coefficients: Floats, places: Floats) -> Floats:
    half = _half_turn(degree_of(len(coefficients)))
    rows, sizes = _levelled(coefficients)

    def pair(start: int) -> Floats:
        sphere = _paired(_maps(rows[start : start + 2].T, "CC", half + 1, 2 * half))
        torus = np.vstack([sphere, np.roll(sphere[-2:0:-1], half, axis=1)])
        spectrum = ducc0.fft.c2c(torus, forward=True, inorm=2, out=torus)
        both = ducc0.nufft.u2nu(grid=spectrum, coord=places, forward=False, **_NUFFT)
        return both.view(np.float64).reshape(-1, 2)

    return np.hstack(list(thread_map(pair, range(0, len(rows), 2))))[:, : len(rows)] * sizes


def _half_turn(degree: int) -> int:
    return ducc0.fft.good_size(max(degree + 1, 8))


def _levelled(columns: Floats) -> tuple[Floats, Floats]:
    """Columns as rows of one size, so that a large one's error does not swamp its partner."""
    rows = np.array(columns.T, dtype=np.float64, order="C")
    sizes = np.maximum(rows.max(axis=1), -rows.min(axis=1))
    rows /= np.where(sizes > 0, sizes, 1)[:, None]
    return rows, sizes


def _paired(parts: Floats) -> np.ndarray:
    both = parts[0].astype(np.complex128)
    if len(parts) > 1:
        both.imag = parts[1]
    return both


def gauss_rings(rings: int) -> tuple[Floats, Floats, int]:
    """θ of each Gauss–Legendre ring, the weight of a point on it, and the points per ring.

    The rule integrates every series of degree below 2 · rings exactly.
    """
    count = ducc0.fft.good_size(2 * rings, True)
    return ducc0.misc.GL_thetas(rings), ducc0.misc.GL_weights(rings, count), count


def to_grid(coefficients: Floats, rings: int) -> Floats:
    """(c, rings, longitudes) values of a (K, c) series on `gauss_rings`."""
    return _maps(coefficients, "GL", rings, ducc0.fft.good_size(2 * rings, True))


def from_grid(maps: Floats, degree: int, geometry: str = "GL") -> Floats:
    """The transpose of `to_grid`."""
    options = {"lmax": degree, "geometry": geometry, "nthreads": workers()}
    alm = [ducc0.sht.adjoint_synthesis_2d(map=one[None], spin=0, **options)[0] for one in maps]
    return _from_alm(np.array(alm), degree)


def _maps(coefficients: Floats, geometry: str, rings: int, longitudes: int) -> Floats:
    alm = _to_alm(coefficients)
    maps = np.empty((len(alm), rings, longitudes))
    options = {"lmax": degree_of(len(coefficients)), "geometry": geometry, "nthreads": workers()}
    for one, out in zip(alm, maps, strict=True):
        ducc0.sht.synthesis_2d(alm=one[None], map=out[None], spin=0, **options)
    return maps


def ring_spectra(coefficients: Floats, theta: Floats) -> np.ndarray:
    """(c, rings, degree + 1) complex Fourier coefficients in φ of a (K, c) series, at each θ."""
    degree, alm = degree_of(len(coefficients)), _to_alm(coefficients)
    spectra = np.empty((len(alm), len(theta), degree + 1), dtype=np.complex128)
    for one, out in zip(alm, spectra, strict=True):
        ducc0.sht.alm2leg(alm=one[None], lmax=degree, theta=theta, leg=out[None])
    return spectra


def real_fft(array: Floats, axis: int, to_values: bool) -> None:
    """An unnormalised FFT in place; the spectrum is packed as r0, r1, i1, r2, i2, …"""
    ducc0.fft.r2r_fftpack(
        array, axes=(axis,), real2hermitian=not to_values, forward=not to_values, out=array
    )


def rotate(coefficients: Floats, rotation: Floats) -> Floats:
    """The series of p ↦ f(Rᵀp): the pattern is carried along by the orthogonal (3, 3) matrix R.

    R may include a reflection. The columns are not mixed.
    """
    rotation = np.asarray(rotation, dtype=np.float64)
    if rotation.shape != (3, 3) or not np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-6):
        raise InputError(f"The rotation is {rotation.tolist()}; give an orthogonal 3 × 3 matrix.")
    if np.linalg.det(rotation) < 0:
        coefficients, rotation = mirror(coefficients), rotation * [1, -1, 1]
    tilt = np.arctan2(np.hypot(*rotation[:2, 2]), rotation[2, 2])
    last = np.arctan2(rotation[1, 2], rotation[0, 2])
    # The first angle makes up for the last, which is arbitrary when there is no tilt.
    x, y = (np.array([-np.sin(last), np.cos(last), 0]) @ rotation)[:2]
    first = np.arctan2(x, y)
    degree = degree_of(len(coefficients))
    alm = [ducc0.sht.rotate_alm(one, degree, first, tilt, last) for one in _to_alm(coefficients)]
    return _from_alm(np.array(alm), degree).reshape(coefficients.shape)


@lru_cache(maxsize=256)
def _layout(degree: int) -> tuple[Ints, Ints, Floats]:
    """For each of ducc0's complex coefficients: its cosine row, its sine row, and a factor."""
    order, ell = np.triu_indices(degree + 1)
    factor = np.where(order == 0, 1, (-1.0) ** order / np.sqrt(2))
    return ell * (ell + 1) + order, ell * (ell + 1) - order, factor


def _to_alm(coefficients: Floats) -> np.ndarray:
    degree = degree_of(len(coefficients))
    cosine, sine, factor = _layout(degree)
    columns = coefficients.reshape(len(coefficients), -1)
    alm = np.empty((columns.shape[1], len(factor)), dtype=np.complex128)
    np.multiply(columns.take(cosine, axis=0).T, factor, out=alm.real)
    np.multiply(columns.take(sine, axis=0).T, -factor, out=alm.imag)
    alm.imag[:, : degree + 1] = 0
    return alm


def _from_alm(alm: np.ndarray, degree: int) -> Floats:
    cosine, sine, factor = _layout(degree)
    coefficients = np.empty(((degree + 1) ** 2, len(alm)))
    coefficients[sine] = (-alm.imag / factor).T
    coefficients[cosine] = (alm.real / factor).T  # after the sines, which share the rows of m = 0
    return coefficients
