"""The normal equations of a fit, solved without forming their matrix.

G = Yᵀ W Y depends on the mesh only through its weights' spectrum up to twice the degree. So G is
applied exactly by multiplying with that density on a Gauss–Legendre grid, whatever the mesh's size.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.harmonics.basis import SPHERE_AREA, degrees, orders
from morpho.harmonics.transforms import from_grid, gauss_rings, project, real_fft, to_grid

_MOST_ITERATIONS = 500
_DRIFT = 1e-6  # the error of single-precision steps, relative to the residual they start from
_REFRESH = 1e-3  # the residual is recomputed once it has fallen so far, if that error matters
# A pattern's mean square on the mesh, over that on the whole sphere. Below this, a brain's series
# still converges but swings by centimetres between the vertices.
_LEAST_SEEN = 3e-3
_ORDERS_AT_ONCE = 32


class Undetermined(ArithmeticError):
    """The points leave some pattern of this degree all but free."""


class Gram:
    """G for (n, 2) angles and (n,) weights that sum to 4π. Threads may share it."""

    def __init__(self, places: Floats, weights: Floats, degree: int) -> None:
        self.places, self.degree, self._rings = places, degree, 2 * degree + 2
        spectrum = project(weights[:, None], places, 2 * degree)
        self._density = to_grid(spectrum, self._rings)[0] * gauss_rings(self._rings)[1][:, None]
        halves = np.array([self._density[: degree + 1], self._density[:degree:-1]])
        # An FFT takes its imaginary parts as minus the sines, which is to run backwards in φ.
        halves = halves[:, :, -np.arange(halves.shape[2])]
        self._halves = np.ascontiguousarray(halves.transpose(2, 0, 1)[:, None], dtype=np.float32)

    def apply(self, coefficients: Floats) -> Floats:
        """G times (K, c) coefficients, in double precision."""
        maps = to_grid(coefficients, self._rings)
        maps *= self._density
        return from_grid(maps, self.degree)

    def solve(
        self, sums: Floats, goal: Floats, rows: slice = slice(None)
    ) -> tuple[Floats, Floats, int]:
        """Solve G x = sums by conjugate gradients, until each column's residual is within goal.

        Returns x, that residual and the number of steps.
        With ``rows``, only those coefficients and equations take part. The steps use G in single
        precision, and the residual is recomputed in double precision as it falls.
        """
        chosen = np.zeros((len(sums), 1))
        chosen[rows] = 1
        residual = sums * chosen
        solution, direction = np.zeros_like(residual), residual.copy()
        size = refreshed = _dots(residual, residual)
        for iteration in range(_MOST_ITERATIONS):
            active = size > goal**2
            if not active.any():
                return solution, residual, iteration
            length = np.sqrt(np.where(active, _dots(direction, direction), 1))
            image = self._apply_roughly(direction / length)
            image *= chosen
            seen = np.where(active, _dots(direction, image) / length, 1)
            if not seen.min() > _LEAST_SEEN:
                break
            step = active * size / (seen * length)
            solution += step / length * direction
            residual -= step * image
            before, size = size, _dots(residual, residual)
            drifted = (size < _REFRESH**2 * refreshed) & (_DRIFT**2 * refreshed > goal**2)
            if drifted.any():
                residual = (sums - self.apply(solution)) * chosen
                size = refreshed = _dots(residual, residual)
            direction *= active * size / np.where(active, before, 1)
            direction += residual
        raise Undetermined

    def _apply_roughly(self, coefficients: Floats) -> Floats:
        """G in single precision, all columns at once: about three times as fast as `apply`."""
        table, (order, part, parity, place) = _legendre(self.degree)
        count, columns = len(table), coefficients.shape[1]
        packed = np.zeros((count, 2, 2, columns, table.shape[2]), dtype=np.float32)
        packed[order, parity, part, :, place] = coefficients
        stacks = packed.reshape(count, 2, 2 * columns, -1)
        # Axes: cosine and sine of each order (later φ), column, parity (later hemisphere), ring.
        grid = np.zeros((len(self._halves) + 1, columns, 2, count), dtype=np.float32)
        spectra = grid[: 2 * count].reshape(count, 2 * columns, 2, count).swapaxes(1, 2)
        blocks = [
            (slice(low, low + _ORDERS_AT_ONCE), slice((count - low + 1) // 2))
            for low in range(0, count, _ORDERS_AT_ONCE)
        ]
        for some, used in blocks:
            np.matmul(stacks[some, :, :, used], table[some, :, used], out=spectra[some])
        _butterfly(spectra)
        grid[1] = 2 * grid[0]  # the FFT counts every order but 0 twice
        real_fft(grid[1:], axis=0, to_values=True)
        grid[1:] *= self._halves
        real_fft(grid[1:], axis=0, to_values=False)
        grid[0] = grid[1]
        _butterfly(spectra)
        for some, used in blocks:
            np.matmul(spectra[some], table[some, :, used].mT, out=stacks[some, :, :, used])
        return np.multiply(packed[order, parity, part, :, place], 0.5, dtype=np.float64)


def _dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->j", a, b)


def _butterfly(spectra: Floats) -> None:
    """Even and odd parts become north and south, or the reverse."""
    difference = spectra[:, 0] - spectra[:, 1]
    spectra[:, 0] += spectra[:, 1]
    spectra[:, 1] = difference


@lru_cache(maxsize=4)
def _legendre(degree: int) -> tuple[Floats, tuple[Ints, ...]]:
    """The harmonics' factors in θ on the northern rings, and each coefficient's place among them.

    The table's axes are |m|, the parity of l − |m|, half of l − |m|, and the ring.
    """
    count = degree + 1
    theta = gauss_rings(2 * count)[0][:count]
    m = np.arange(count)[:, None]
    growth = np.sqrt((2 * m[1:] + 1) / (2 * m[1:])) * np.sin(theta)
    current = np.cumprod(np.vstack([np.ones(count), growth]), axis=0)
    current *= np.sqrt(np.where(m == 0, 1, 2) / SPHERE_AREA)
    previous, below = np.zeros_like(current), np.zeros((count, 1))
    table = np.zeros((count, 2, (count + 1) // 2, count), dtype=np.float32)
    for above in range(count):
        live = count - above
        # Values too small to matter would make slow subnormal products.
        table[:live, above % 2, above // 2] = np.where(np.abs(current) > 1e-12, current, 0)
        ell = m[: live - 1] + above + 1
        factor = np.sqrt((ell**2 - m[: live - 1] ** 2) / (4 * ell**2 - 1))
        following = (np.cos(theta) * current[:-1] - below[:-1] * previous[:-1]) / factor
        previous, current, below = current[:-1], following, factor
    order = orders(degree)
    place, parity = np.divmod(degrees(degree) - np.abs(order), 2)
    return table, (np.abs(order), (order < 0).astype(np.intp), parity, place)
