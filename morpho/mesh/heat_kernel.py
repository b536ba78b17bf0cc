"""Iterated heat kernel smoothing: repeated Gaussian-weighted means over each vertex's ring."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import InputError
from morpho.mesh.basics import edges
from morpho.mesh.masking import checked_mask, diffusion_time, is_number, smooth_inside


class HeatKernelSmoother:
    """Call it on (n_vertices,) or (n_vertices, c) values; masked and NaN values enter nothing.

    Each iteration replaces a value by the mean of itself and its neighbours in the mask, weighted
    by exp(−distance² / 2·sigma²). A ring is not a whole Gaussian, so the result is narrower than
    sqrt(iterations)·sigma. The attribute `fwhm` is the width really reached, in mm, from the
    variance of the steps. It is a mean over the surface: long edges smooth further than short ones.
    """

    def __init__(
        self, vertices: Floats, faces: Ints, mask: Bools | None, sigma: float, iterations: int
    ) -> None:
        if not (is_number(sigma) and sigma > 0):
            raise InputError(f"sigma is {sigma!r}. Give the width of one step in mm, above 0.")
        if not isinstance(iterations, int | np.integer) or iterations < 0:
            raise InputError(f"iterations is {iterations!r}. Give a whole number, 0 or more.")
        self.sigma, self.iterations = float(sigma), int(iterations)
        self.mask = checked_mask(mask, len(vertices))
        pairs, squares = _links(vertices, faces, self.mask)
        count = int(self.mask.sum())
        weights = np.exp(-squares / (2 * self.sigma**2))
        kernel = sparse.csr_array((weights, tuple(pairs.T)), shape=(count, count))
        kernel = kernel + kernel.T + sparse.eye_array(count)
        self._step = sparse.csr_array(sparse.diags_array(1 / kernel.sum(axis=1)) @ kernel)
        time = self.iterations * _step_time(squares, count, self.sigma)
        self.fwhm = float(4 * np.sqrt(time * np.log(2)))

    @classmethod
    def reaching(
        cls, vertices: Floats, faces: Ints, mask: Bools | None, fwhm: float
    ) -> HeatKernelSmoother:
        """The smoother whose sigma, about an edge long, and iterations really reach this FWHM."""
        time, mask = diffusion_time(fwhm), checked_mask(mask, len(vertices))
        squares, count = _links(vertices, faces, mask)[1], int(mask.sum())
        if time == 0 or not squares.any():
            return cls(vertices, faces, mask, 1.0, 0)
        edge = np.sqrt(squares.mean())
        iterations = max(int(time / _step_time(squares, count, edge)) + 1, 4)
        sigma = brentq(
            lambda sigma: iterations * _step_time(squares, count, sigma) - time, 1e-9 * edge, edge
        )
        return cls(vertices, faces, mask, sigma, iterations)

    def __call__(self, values: Floats) -> Floats:
        return smooth_inside(values, self.mask, self._iterate)

    def _iterate(self, values: Floats) -> Floats:
        for _ in range(self.iterations):
            values = self._step @ values
        return values


def _links(vertices: Floats, faces: Ints, mask: Bools) -> tuple[Ints, Floats]:
    """The edges inside the mask, numbered by its vertices, and their squared lengths."""
    pairs = edges(faces)
    pairs = pairs[mask[pairs].all(axis=1)]
    offsets = np.subtract(vertices[pairs[:, 0]], vertices[pairs[:, 1]], dtype=np.float64)
    return (np.cumsum(mask) - 1)[pairs], (offsets**2).sum(axis=1)


def _step_time(squares: Floats, n_vertices: int, sigma: float) -> float:
    """The diffusion time of one iteration: a quarter of a random walker's mean squared step."""
    weights = 2 * np.exp(-squares / (2 * sigma**2))
    return float(weights @ squares / (4 * max(n_vertices + weights.sum(), 1)))
