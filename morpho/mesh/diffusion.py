"""Gaussian smoothing on a mesh, by finite-element heat diffusion."""

from __future__ import annotations

from collections.abc import Callable
from threading import Lock

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse, special

from morpho.arrays import Bools, Floats, Ints
from morpho.mesh.laplacian import factorised, finite_elements
from morpho.mesh.masking import checked_mask, diffusion_time, smooth_inside

_TOLERANCE = 1e-6  # on the gain at every frequency
_MOST_PRODUCTS = 400  # beyond this many sparse products, a factorisation is cheaper
_IMPLICIT_STEP = 0.1  # as a share of the time: about the best for this tolerance
_IMPLICIT_DEGREE = 16


class MaskedSmoother:
    """Heat diffusion inside a mask, set up once and then called on any number of maps.

    Call it on (n_vertices,) or (n_vertices, c) values, from any thread. Nothing flows over the
    rim of the mask. Values outside it, and NaNs, enter nothing and come back NaN.

    The exponential of the Laplacian is a Chebyshev series, so there is no time step and no error
    from one. Slivers make that series long; it is then taken in an implicit step instead, whose
    spectrum is bounded on any mesh.

    Parameters
    ----------
    vertices : (n_vertices, 3), mm
    faces : (n_faces, 3)
    mask : (n_vertices,) bool, or None for all
    fwhm : full width at half maximum of the Gaussian, mm
    """

    def __init__(self, vertices: Floats, faces: Ints, mask: Bools | None, fwhm: float) -> None:
        time = diffusion_time(fwhm)
        self.fwhm = float(fwhm)
        self.mask = checked_mask(mask, len(vertices))
        stiffness, masses = finite_elements(vertices, faces, self.mask)
        self._series, self._step = _exponential(time * stiffness, masses)
        self._series /= self._series.sum()  # constants stay constant

    def __call__(self, values: Floats) -> Floats:
        return smooth_inside(values, self.mask, self._diffuse)

    def _diffuse(self, values: Floats) -> Floats:
        # Clenshaw's recurrence; `_step` is twice an operator whose spectrum lies in [-1, 1].
        current, previous = self._series[-1] * values, np.zeros_like(values)
        for coefficient in self._series[-2:0:-1]:
            following = self._step(current)
            following -= previous
            following += coefficient * values
            current, previous = following, current
        return self._series[0] * values + self._step(current) / 2 - previous


def _exponential(
    stiffness: sparse.csr_array, masses: Floats
) -> tuple[Floats, Callable[[Floats], Floats]]:
    """Chebyshev coefficients of exp(-stiffness / masses), and twice the operator they are in."""
    # Gershgorin's bound on the eigenvalues.
    reach = max((abs(stiffness).sum(axis=1) / masses).max(initial=0), 1e-12)
    if reach * np.log(1 / _TOLERANCE) < _MOST_PRODUCTS**2:
        series = special.ive(np.arange(2 * _MOST_PRODUCTS), reach / 2)
        series[1:] *= 2
        length = max(np.count_nonzero(np.cumsum(series[::-1]) > _TOLERANCE), 2)
        rates = sparse.diags_array(4 / (reach * masses)) @ stiffness
        return series[:length], sparse.csr_array(2 * sparse.eye_array(len(masses)) - rates).dot

    mass = sparse.diags_array(masses)
    solve = factorised(mass + _IMPLICIT_STEP * stiffness)
    lock = Lock()  # SuperLU does not promise that one factorisation can serve two threads

    def step(values: Floats) -> Floats:
        with lock:
            return 4 * solve(mass @ values) - 2 * values

    series = chebyshev.chebinterpolate(
        lambda x: np.exp((x - 1) / (x + 1) / _IMPLICIT_STEP), _IMPLICIT_DEGREE
    )
    return series, step
