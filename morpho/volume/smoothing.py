"""Gaussian smoothing of volumes."""

from __future__ import annotations

import numpy as np
from numba import njit

from morpho.arrays import Bools, Floats
from morpho.errors import InputError
from morpho.runtime.threads import thread_map
from morpho.volume.grid import slabs

_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
_SIGMAS = 4  # where the kernel is cut


def smooth(
    volume: Floats, voxel_size: Floats | float, fwhm: float, mask: Bools | None = None
) -> Floats:
    """Smooth with a Gaussian of `fwhm` mm along each voxel axis; the result is float32.

    Without a mask, space beyond the grid counts as zero. With a mask, or if some voxels are not
    finite, each voxel becomes the weighted mean of the finite voxels in the mask; all other
    voxels enter nothing and are NaN in the result.
    """
    volume = np.ascontiguousarray(volume, dtype=np.float32)
    if volume.ndim != 3 or (mask is not None and np.shape(mask) != volume.shape):
        masked = "" if mask is None else f" and its mask {np.shape(mask)}"
        raise InputError(
            f"A volume has shape {volume.shape}{masked}; give three axes, the same for both."
        )
    sizes = np.broadcast_to(np.asarray(voxel_size, dtype=np.float64), 3)
    if not (0 <= fwhm < np.inf and (sizes > 0).all()):
        raise InputError(
            f"Cannot smooth voxels of {sizes.tolist()} mm by {fwhm} mm; give positive voxel sizes "
            "and a FWHM of 0 or more."
        )
    kernels = [_half_kernel(fwhm / _FWHM_PER_SIGMA / size) for size in sizes]
    known = np.isfinite(volume)
    if mask is not None:
        known &= np.asarray(mask, dtype=bool)
    elif known.all():
        return _convolved(volume, kernels)
    total = _convolved(np.where(known, volume, np.float32(0)), kernels)
    weight = _convolved(known.astype(np.float32), kernels)
    return np.divide(total, weight, out=np.full_like(total, np.nan), where=known)


def _half_kernel(sigma: float) -> Floats:
    """Weights at 0, 1, 2, … voxels of a symmetric kernel that sums to 1."""
    steps = np.arange(1, int(_SIGMAS * sigma + 0.5) + 1)
    side = np.exp(-0.5 * (steps / sigma) ** 2)
    return (np.r_[1, side] / (1 + 2 * side.sum())).astype(np.float32)


def _convolved(volume: Floats, kernels: list[Floats]) -> Floats:
    result = np.empty_like(volume)
    along_x, along_y, along_z = kernels

    def fill(slab: tuple[int, int]) -> None:
        _convolve_planes(volume, result, slab[0], slab[1], along_x, along_y, along_z)

    list(thread_map(fill, slabs(len(volume))))
    return result


@njit(cache=True, nogil=True)
def _convolve_planes(
    volume: Floats,
    result: Floats,
    start: int,
    stop: int,
    along_x: Floats,
    along_y: Floats,
    along_z: Floats,
) -> None:
    """Take each plane through all three passes while it is in the cache."""
    _, ny, nz = volume.shape
    source = volume.reshape(-1)
    gap = min(len(along_z), nz)  # zeros between rows, so that a plane is one long line
    plane, smoothed = np.empty(ny * nz, np.float32), np.empty(ny * nz, np.float32)
    spaced = np.zeros(ny * (nz + gap), np.float32)
    finished = np.empty(len(spaced), np.float32)
    for i in range(start, stop):
        _convolve_line(source, i * ny * nz, ny * nz, along_x, plane)
        _convolve_line(plane, 0, nz, along_y, smoothed)
        for j in range(ny):
            row, spaced_row = smoothed[j * nz :], spaced[j * (nz + gap) :]
            for k in range(nz):
                spaced_row[k] = row[k]
        _convolve_line(spaced, 0, 1, along_z[:gap], finished)
        for j in range(ny):
            row = finished[j * (nz + gap) :]
            for k in range(nz):
                result[i, j, k] = row[k]


@njit(cache=True, nogil=True)
def _convolve_line(line: Floats, start: int, step: int, kernel: Floats, out: Floats) -> None:
    """``out[n]`` is the sum over taps of ``kernel[abs(tap)] * line[start + n + tap * step]``."""
    out[:] = 0
    for tap in range(1 - len(kernel), len(kernel)):
        shift, weight = start + tap * step, kernel[abs(tap)]
        source, target = line[max(shift, 0) :], out[max(-shift, 0) :]
        for n in range(min(len(source), len(target))):
            target[n] += weight * source[n]
