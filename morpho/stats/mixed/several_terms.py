"""The solver for any random terms, nested or crossed: Newton's method on the REML deviance.

The deviance is one compiled sparse factorisation, and its derivatives are differences of that.
As for one term, each step is taken in the Cholesky factor of D, in the basis of D's own
eigenvectors, where zero variance and a correlation of ±1 are ordinary minima.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from morpho.arrays import Bools, Floats, Ints
from morpho.stats.mixed.equations import Equations
from morpho.stats.mixed.layout import Layout, Optimum, Scores
from morpho.stats.mixed.terms import RandomTerm, nested_share

_MOST_STEPS = 60
_STEP = 2e-4  # of the differences: rounding and truncation then both stay near 1e-4 of a curvature
_TOLERANCE = 1e-6  # twice the fall in deviance that the last step promises
_FLAT = 1e-3  # curvature below which differences are mostly rounding
_ZERO = 1e-6  # a variance below this share of what the data resolve is on the boundary
_LARGEST_RATIO = 1e9  # of a variance to the error's; beyond it, the data have no error
_GRID = (1 / 4, 2.0, 16.0, 128.0)  # multiples of each variance that are tried for a start


class SeveralTerms(Layout):
    """A design with `terms`, all nested in `units` (n,) if its scores are to be independent.

    Ratios are (m, r, r): a root Λ of D, for the terms' standardised columns.
    """

    def __init__(
        self, matrix: Floats, contrast: Floats, terms: Sequence[RandomTerm], units: Ints
    ) -> None:
        super().__init__(matrix, contrast, units, *(c for term in terms for c in term.columns.T))
        self.terms = list(terms)
        self.n_random = sum(term.width for term in terms)
        self.ratio_shape = (self.n_random, self.n_random)
        self._equations = {
            rank: Equations(terms, self.basis[:, :rank])
            for rank in (self.rank, self.rank - self.tested)
        }
        self.spans = self._equations[self.rank].spans
        owners = [term for term in terms for _ in range(term.width)]
        self._noise = np.array([term.count / self.scans for term in owners])
        self._leaks = np.array([[_leak(inner, outer) for outer in owners] for inner in owners])
        self.finest_first = np.argsort(-self._noise, kind="stable")

    def resolution(self, variances: Floats) -> Floats:
        """(m, r) the variance that the error and the nested terms give to a group's mean."""
        return self._noise + variances @ self._leaks

    def estimate(self, residuals: Floats, rank: int) -> Optimum:
        return _Search(self, self._equations[rank], residuals, rank).optimum()

    def scores(self, ratios: Floats) -> Scores:
        return _UnitScores(self, self._equations[self.rank].weighted(ratios))

    def covariance(self, ratios: Floats) -> Floats:
        roots = block_diag(*(term.standard[1] for term in self.terms)) @ ratios
        return roots @ roots.mT

    def total_variance(self, ratios: Floats) -> Floats:
        return 1 + np.sum(ratios**2, axis=(1, 2))


def _leak(inner: RandomTerm, outer: RandomTerm) -> float:
    if inner.count <= outer.count:
        return 0.0
    return nested_share(inner.groups, outer.groups) * outer.count / inner.count / inner.width


class _UnitScores(Scores):
    def __init__(self, layout: Layout, weighted: Floats) -> None:
        super().__init__(layout, np.tensordot(layout.basis, weighted, (0, 0)).transpose(2, 0, 1))
        places = layout.groups, np.arange(layout.scans)
        self._weighted, self._sum = weighted, sparse.csr_array((np.ones(layout.scans), places))

    def __call__(self, values: Floats) -> Floats:
        scans, rank, points = self._weighted.shape
        sums = self._sum @ (self._weighted * values[:, None]).reshape(scans, rank * points)
        return self.whitener @ np.ascontiguousarray(sums.reshape(len(sums), rank, points).T)


class _Search:
    """The minimisation at m points together. A parameter is an entry of a term's lower triangle."""

    def __init__(self, layout: SeveralTerms, equations: Equations, values: Floats, rank: int):
        self._layout, self._equations = layout, equations
        self._products = equations.products(values)
        self._df, self._tail = layout.scans - rank, min(layout.tested, rank) + 1
        blocks = block_diag(*(np.tri(term.width) for term in layout.terms))
        self._rows, self._columns = np.nonzero(blocks)

    def _deviance(self, roots: Floats, products: Floats) -> Floats:
        logs, factors = self._equations.factorise(roots, products)
        deviances = logs + 2 * self._df * np.log(factors[:, -1, -1])
        return np.where(np.isfinite(deviances), deviances, np.inf)

    def _start(self) -> tuple[Floats, Floats]:
        """The best of a coarse grid, one variance after another."""
        layout, products = self._layout, self._products
        identity = np.eye(layout.n_random)
        variances = np.ones((products.shape[1], layout.n_random))
        best = np.full(len(variances), np.inf)
        for column in layout.finest_first:
            unit = layout.resolution(variances)[:, column]
            for multiple in _GRID:
                trial = variances.copy()
                trial[:, column] = multiple * unit
                found = self._deviance(np.sqrt(trial)[:, None] * identity, products)
                better = found < best
                variances[better], best[better] = trial[better], found[better]
        return np.sqrt(variances)[:, None] * identity, best

    def _chart(self, roots: Floats) -> tuple[Floats, Floats, Floats]:
        """D's eigenvectors and eigenvalues by term, largest first, and the length of a step."""
        axes, variances = np.zeros_like(roots), np.empty(roots.shape[:2])
        for span in self._layout.spans:
            values, vectors = np.linalg.eigh(roots[:, span, span] @ roots[:, span, span].mT)
            variances[:, span], axes[:, span, span] = values[:, ::-1], vectors[:, :, ::-1]
        variances = np.maximum(variances, 0)
        return axes, variances, np.sqrt(variances + self._layout.resolution(variances))

    def _step(self, roots: Floats, best: Floats, products: Floats) -> tuple[Floats, Floats, Floats]:
        """One Newton step: the new roots, their deviances, and the fall that was promised."""
        axes, variances, lengths = self._chart(roots)
        origin = axes * np.sqrt(variances)[:, None]
        tangents = axes * lengths[:, None]
        basis = np.zeros((len(self._rows), *roots.shape))
        for k, (row, column) in enumerate(zip(self._rows, self._columns, strict=True)):
            basis[k, :, :, column] = tangents[:, :, row]
        gradient, hessian = _differences(
            lambda step: self._deviance(origin + np.tensordot(step, basis, 1), products),
            best,
            len(basis),
        )
        sound = np.isfinite(hessian).all(axis=(1, 2))
        gradient[~sound], hessian[~sound] = 0, np.eye(len(basis))
        bends, directions = np.linalg.eigh(hessian)
        slopes = np.einsum("mjk,mj->mk", directions, gradient)
        sizes = np.minimum(np.abs(slopes) / np.maximum(np.abs(bends), _FLAT), 1)
        saddle = bends < -10 * _FLAT  # it has no slope to leave it by
        sizes[saddle] = np.clip(sizes[saddle], 0.2, 0.5)
        promise = np.sum(np.abs(slopes) * sizes - saddle * bends * sizes**2, axis=1)
        step = -np.einsum("mjk,mk->mj", directions, np.copysign(sizes, slopes))
        move = np.einsum("mk,kmab->mab", step, basis)
        waiting = np.flatnonzero(sound)
        for halvings in range(14):
            if not len(waiting):
                break
            trial = origin[waiting] + 0.5**halvings * move[waiting]
            found = self._deviance(trial, products[:, waiting])
            better = found <= best[waiting] - 1e-3 * 0.5**halvings * promise[waiting]
            origin[waiting[better]], best[waiting[better]] = trial[better], found[better]
            waiting = waiting[~better & (promise[waiting] > _TOLERANCE)]
        promise[waiting] *= -1  # marks a point that is stuck
        return origin, best, np.where(sound, promise, -np.inf)

    def optimum(self) -> Optimum:
        roots, deviances = self._start()
        promises = np.full(len(roots), np.inf)
        active = np.flatnonzero(np.isfinite(deviances))
        for _ in range(_MOST_STEPS):
            if not len(active):
                break
            found = self._step(roots[active], deviances[active], self._products[:, active])
            roots[active], deviances[active], promises[active] = found
            bounded = np.sum(roots[active] ** 2, axis=(1, 2)) < _LARGEST_RATIO
            active = active[(promises[active] > _TOLERANCE) & bounded]
        converged: Bools = np.abs(promises) < 1e-4  # rounding may stop it short
        factors = self._equations.factorise(roots, self._products)[1]
        tails, covariances = self._uncertainty(roots, factors)
        deviances[~np.isfinite(tails).all(axis=(1, 2, 3))] = np.inf
        return Optimum(roots, deviances, converged, factors, tails, covariances)

    def _uncertainty(self, roots: Floats, factors: Floats) -> tuple[Floats, Floats]:
        """`Optimum.tails` and `covariances`, along directions in which D stays a covariance.

        The information is the observed one inside the boundary, and the expected one on it.
        """
        axes, variances, lengths = self._chart(roots)
        count, size = variances.shape
        identity, df, tail = np.eye(size), self._df, self._tail
        vectors = np.maximum(identity[self._rows], identity[self._columns])
        start = identity * (variances / lengths**2 + 1e-13)[:, None]
        whiten = np.linalg.inv(np.nan_to_num(factors[:, -tail:, -tail:]) + 1e-150 * np.eye(tail))

        def parts(step: Floats) -> Floats:
            moved = np.linalg.cholesky(start + (vectors.T * step) @ vectors)
            logs, found = self._equations.factorise(axes * lengths[:, None] @ moved, self._products)
            corner = whiten @ found[:, -tail:, -tail:]
            moments = (corner @ corner.mT).reshape(count, tail * tail)
            return np.c_[logs, logs + 2 * df * np.log(found[:, -1, -1]), moments].T

        gradient, hessian = _differences(parts, parts(np.zeros(len(vectors))), len(vectors))
        expected = -hessian[0] - gradient[0][:, :, None] * gradient[0][:, None] / df
        boundary = np.min(variances / lengths**2, axis=1) < _ZERO
        information = np.where(boundary[:, None, None], expected, hessian[1])
        bends, directions = np.linalg.eigh(np.nan_to_num(information, posinf=0, neginf=0))
        covariances = 2 * directions / np.maximum(np.abs(bends), _FLAT)[:, None] @ directions.mT
        tails = -gradient[2:].transpose(1, 2, 0).reshape(count, len(vectors), tail, tail)
        tails[boundary, :, -1, -1] = gradient[0][boundary] / df
        return tails, covariances


def _differences(
    function: Callable[[Floats], Floats], value: Floats, size: int
) -> tuple[Floats, Floats]:
    """The gradient (..., size) and Hessian at 0, by forward differences from the (...) value."""
    steps = _STEP * np.eye(size)
    with np.errstate(invalid="ignore"):
        rises = np.stack([function(step) - value for step in steps], axis=-1)
        hessian = np.empty((*rises.shape, size))
        for j, k in zip(*np.tril_indices(size), strict=True):
            bend = function(steps[j] + steps[k]) - value - rises[..., j] - rises[..., k]
            hessian[..., j, k] = hessian[..., k, j] = bend / _STEP**2
        return rises / _STEP - _STEP / 2 * np.einsum("...jj->...j", hessian), hessian
