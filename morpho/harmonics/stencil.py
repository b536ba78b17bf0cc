"""Evaluate many series at the same points.

This is a non-uniform FFT in which all that depends on the points is kept. A series is sharpened
and sampled on an even grid, and each point takes a Kaiser–Bessel mean of the nodes around it,
which undoes the sharpening. The data stay real, and the weights are computed once.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from scipy.special import i0

from morpho.arrays import Floats, Ints
from morpho.harmonics.basis import degree_of
from morpho.harmonics.recent import Recent
from morpho.harmonics.transforms import angles, real_fft, ring_spectra
from morpho.runtime.threads import thread_map
from morpho.runtime.vectors import vector_code

_WIDTH = 10  # nodes each way
_MARGIN = _WIDTH // 2
_OVERSAMPLING = 1.58  # at least; degree 120 just fits 192 rings
_SHAPE = np.pi * _WIDTH * (1 - 0.5 / _OVERSAMPLING) * 0.99
_COLUMNS = 3  # per pass; their grids stay in the processor's cache


class _Stencil(NamedTuple):
    order: Ints  # (n,) the points, in the order in which they lie on the grid
    corners: Ints  # (n,) each one's first node in the flattened grid
    weights: Floats  # (n, 2, width) along θ and φ


def stencil_values(coefficients: Floats, points: Floats) -> Floats:
    """(n, c) values of a (K, c) series at (n, 3) points."""
    degree = degree_of(len(coefficients))
    rings = 32 * int(np.ceil(_OVERSAMPLING * (degree + 1) / 32))
    stencil = _stencils(rings, points)
    values = np.empty((len(points), coefficients.shape[1]))

    def fill(start: int) -> None:
        grids = _sharpened(coefficients[:, start : start + _COLUMNS], rings)
        _gather(grids.reshape(len(grids), -1), grids.shape[2], *stencil, values, start)

    list(thread_map(fill, range(0, values.shape[1], _COLUMNS)))
    return values


def _build(rings: int, points: Floats) -> _Stencil:
    places = angles(points) % (2 * np.pi) * (rings / np.pi)
    cells = np.minimum(places.astype(np.int64), [rings - 1, 2 * rings - 1])
    corners = (cells[:, 0] + 1) * (2 * rings + _WIDTH) + cells[:, 1] + 1
    order = np.argsort(corners, kind="stable")
    offsets = (places - cells)[order, :, None] + (_MARGIN - 1 - np.arange(_WIDTH))
    weights = i0(_SHAPE * np.sqrt(np.maximum(1 - (offsets / _MARGIN) ** 2, 0))) - 1
    return _Stencil(order.astype(np.uint32), corners[order].astype(np.uint32), weights)


_stencils = Recent(_build, size=8)


@lru_cache(maxsize=16)
def _resampling(degree: int, rings: int) -> tuple[Floats, Floats, Floats]:
    """The few θ that determine a series, and what takes it from there to the sharpened grid.

    That is a matrix each for even and odd orders, which are cosine and sine series in θ, and a
    factor per order.
    """
    waves = np.arange(degree + 1)
    phase = np.pi * _MARGIN / rings * waves
    root = np.sqrt(_SHAPE**2 - phase**2)
    sharpen = 1 / (_WIDTH * (np.sinh(root) / root - np.sinc(phase / np.pi)))
    count = degree + 2 - degree % 2
    theta = (np.arange(count) + 0.5) * np.pi / count
    fine = np.arange(-_MARGIN, rings + _MARGIN) * np.pi / rings
    share = sharpen * np.where(waves == 0, 1, 2) / count
    matrices = [
        (wave(np.outer(fine, waves)) * share) @ wave(np.outer(waves, theta))
        for wave in (np.cos, np.sin)
    ]
    return theta, np.array(matrices), sharpen


def _sharpened(coefficients: Floats, rings: int) -> Floats:
    """(c, rings + width, 2 · rings + width) grids, with margins over the poles and the seam."""
    degree = degree_of(len(coefficients))
    theta, matrices, sharpen = _resampling(degree, rings)
    spectra = ring_spectra(coefficients, theta)
    grids = np.zeros((len(spectra), rings + _WIDTH, 2 * rings + _WIDTH))
    # One place early, complex numbers line up with the packed spectrum r0, r1, i1, …
    packed = grids[:, :, _MARGIN - 1 : _MARGIN + 2 * degree + 1].view(np.complex128)
    for parity, matrix in enumerate(matrices):
        part = np.ascontiguousarray(spectra[:, :, parity::2] * sharpen[parity::2])
        packed[:, :, parity::2] = (matrix @ part.view(np.float64)).view(np.complex128)
    grids[:, :, _MARGIN] = grids[:, :, _MARGIN - 1]
    real_fft(grids[:, :, _MARGIN:-_MARGIN], axis=2, to_values=True)
    grids[:, :, :_MARGIN] = grids[:, :, -_WIDTH:-_MARGIN]
    grids[:, :, -_MARGIN:] = grids[:, :, _MARGIN:_WIDTH]
    return grids


@njit
def _patch_sum(grid: Any, corner: int, stride: int, weights: Any) -> float:
    """The weighted sum of one patch of a flat grid, given its (2, width) weights."""
    total = 0.0
    for ring in range(_WIDTH):
        for node in range(_WIDTH):
            total += weights[0, ring] * weights[1, node] * grid[corner + ring * stride + node]
    return total


if _fast := vector_code("morpho.harmonics.stencil_llvm"):
    _patch_sum = _fast.patch_sum


@njit(cache=True, nogil=True, fastmath=True)
def _gather(
    grids: Floats, stride: int, order: Ints, corners: Ints, weights: Floats, out: Floats, start: int
) -> None:
    for column in range(len(grids)):
        for point in range(len(order)):
            value = _patch_sum(grids[column], corners[point], stride, weights[point])
            out[order[point], start + column] = value
