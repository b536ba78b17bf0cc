"""Newton's method on the profiled REML deviance, compiled, one point after another.

D is kept as (D00, D01, D11). The values are the last column of the design, so one Cholesky
factor gives the fixed effects, their covariance and the residual sum of squares. Subjects run
along the last axis of every array, which lets the inner loops use vector instructions.

Each step is taken in the Cholesky factor of D, in the basis of D's own eigenvectors. Zero
variance and a correlation of ±1 are then ordinary minima, which are reached as fast as any other.

The functions share a file because numba's cache does not notice a change to a callee in another.
"""

import math

import numpy as np
from numba import njit

from morpho.arrays import Bools, Floats

_compiled = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})

_MOST_STEPS = 200
_TOLERANCE = 1e-12  # twice the fall in deviance that a further step promises
_FLAT = 1e-7  # curvature below which the data say nothing about a direction
_ZERO = 1e-7  # a variance below this share of the error's is on the boundary
_LARGEST_RATIO = 1e13  # of a variance to the error's; beyond it, the data have no error


@_compiled
def _deviance(
    ratio: Floats, triangles: Floats, between: Floats, within: Floats, df: int,
    weighted: Floats, inverse: Floats, factor: Floats,
) -> float:  # fmt: skip
    """The deviance up to a constant. Fills the last three arguments for `_derivatives`."""
    width, count = between.shape[1:]
    d00, d01, d11 = ratio[0], ratio[1], ratio[2]
    minor = max(d00 * d11 - d01 * d01, 0.0)
    for i in range(count):
        r00, r01, r11 = triangles[0, i], triangles[1, i], triangles[2, i]
        v00 = r00 * (r00 * d00 + 2 * r01 * d01) + r01 * r01 * d11
        v01 = r11 * (r00 * d01 + r01 * d11)
        v11 = r11 * r11 * d11
        determinant = 1 + v00 + v11 + minor * (r00 * r11) ** 2
        share = 1 / determinant
        inverse[0, i] = (1 + v11) * share
        inverse[1, i] = -v01 * share
        inverse[2, i] = (1 + v00) * share
        inverse[3, i] = determinant
    deviance, product = 0.0, 1.0
    for i in range(count):  # a logarithm costs more than all the rest of a subject
        product *= inverse[3, i]
        if product > 1e200:
            deviance += math.log(product)
            product = 1.0
    deviance += math.log(product)
    for a in range(width):
        for i in range(count):
            mean, slope = between[0, a, i], between[1, a, i]
            weighted[0, a, i] = inverse[0, i] * mean + inverse[1, i] * slope
            weighted[1, a, i] = inverse[1, i] * mean + inverse[2, i] * slope
        for b in range(a + 1):
            total = within[a, b]
            for i in range(count):
                total += weighted[0, a, i] * between[0, b, i] + weighted[1, a, i] * between[1, b, i]
            for c in range(b):
                total -= factor[a, c] * factor[b, c]
            if b < a:
                factor[a, b] = total / factor[b, b]
            elif total > 0:
                factor[a, a] = math.sqrt(total)
                deviance += math.log(total) * (df if a == width - 1 else 1)
            else:
                return np.inf
    return deviance


@_compiled
def _derivatives(
    triangles: Floats, df: int, weighted: Floats, inverse: Floats, factor: Floats,
    leverage: Floats, moments: Floats, gradient: Floats, hessian: Floats,
) -> None:  # fmt: skip
    """The deviance's gradient and Hessian in D, after `_deviance` at the same D.

    ``moments[j]`` becomes the lower triangle of ``L⁻¹ Xᵀ V⁻¹ (∂V/∂D_j) V⁻¹ X L⁻ᵀ``, with L the
    factor.
    """
    width, count = weighted.shape[1:]
    last = width - 1
    for j in range(3):
        for k in range(3):
            hessian[j, k] = 0.0
        for i in range(count):
            leverage[j, i] = 0.0
    for a in range(width):
        for i in range(count):  # weighted becomes Zᵀ V⁻¹ X L⁻ᵀ
            mean, slope = weighted[0, a, i], weighted[1, a, i]
            weighted[0, a, i] = triangles[0, i] * mean
            weighted[1, a, i] = triangles[1, i] * mean + triangles[2, i] * slope
        for row in range(2):
            own = weighted[row, a]
            for b in range(a):
                other, share = weighted[row, b], factor[a, b]
                for i in range(count):
                    own[i] -= share * other[i]
            share = 1 / factor[a, a]
            for i in range(count):
                own[i] *= share
        times = float(df) if a == last else 1.0
        for i in range(count):
            mean, slope = weighted[0, a, i], weighted[1, a, i]
            leverage[0, i] += times * mean * mean
            leverage[1, i] += times * mean * slope
            leverage[2, i] += times * slope * slope
        for b in range(a + 1):
            m0 = m1 = m2 = 0.0
            for i in range(count):
                m0 += weighted[0, a, i] * weighted[0, b, i]
                m1 += weighted[0, a, i] * weighted[1, b, i] + weighted[1, a, i] * weighted[0, b, i]
                m2 += weighted[1, a, i] * weighted[1, b, i]
            moments[0, a, b], moments[1, a, b], moments[2, a, b] = m0, m1, m2
            repeats = times if a == b else 2 * times
            for j in range(3):
                for k in range(j + 1):
                    hessian[j, k] -= repeats * moments[j, a, b] * moments[k, a, b]
    g0 = g1 = g2 = h00 = h10 = h11 = h20 = h21 = h22 = 0.0
    for i in range(count):
        r00, r01, r11 = triangles[0, i], triangles[1, i], triangles[2, i]
        upper = inverse[0, i] * r01 + inverse[1, i] * r11
        s0 = inverse[0, i] * r00 * r00  # Zᵀ V⁻¹ Z
        s1 = upper * r00
        s2 = upper * r01 + (inverse[1, i] * r01 + inverse[2, i] * r11) * r11
        g0 += s0 - leverage[0, i]
        g1 += s1 - leverage[1, i]
        g2 += s2 - leverage[2, i]
        t0, t1, t2 = 2 * leverage[0, i] - s0, 2 * leverage[1, i] - s1, 2 * leverage[2, i] - s2
        h00 += s0 * t0
        h10 += s0 * t1 + s1 * t0
        h11 += 2 * s1 * t1 + s0 * t2 + s2 * t0
        h20 += s1 * t1
        h21 += s1 * t2 + s2 * t1
        h22 += s2 * t2
    gradient[0], gradient[1], gradient[2] = g0, 2 * g1, g2
    hessian[0, 0] += h00
    hessian[1, 1] += h11
    hessian[2, 2] += h22
    hessian[0, 1] = hessian[1, 0] = hessian[1, 0] + h10
    hessian[0, 2] = hessian[2, 0] = hessian[2, 0] + h20
    hessian[1, 2] = hessian[2, 1] = hessian[2, 1] + h21


@_compiled
def _diagonalise(matrix: Floats, vectors: Floats) -> None:
    """Jacobi rotations of a symmetric 3 × 3 matrix, in place; LAPACK's call costs more."""
    for j in range(3):
        for k in range(3):
            vectors[j, k] = 1.0 if j == k else 0.0
    for turn in range(30):
        a, b, c = turn % 3, (turn + 1) % 3, (turn + 2) % 3
        off = abs(matrix[0, 1]) + abs(matrix[0, 2]) + abs(matrix[1, 2])
        if off <= 1e-12 * (abs(matrix[0, 0]) + abs(matrix[1, 1]) + abs(matrix[2, 2])):
            return
        if matrix[a, b] == 0:
            continue
        half = (matrix[b, b] - matrix[a, a]) / 2
        tan = matrix[a, b] / (half + math.copysign(math.sqrt(half**2 + matrix[a, b] ** 2), half))
        cos = 1 / math.sqrt(1 + tan * tan)
        matrix[a, a] -= tan * matrix[a, b]
        matrix[b, b] += tan * matrix[a, b]
        matrix[a, b] = matrix[b, a] = 0.0
        first, second = matrix[c, a], matrix[c, b]
        matrix[c, a] = matrix[a, c] = cos * (first - tan * second)
        matrix[c, b] = matrix[b, c] = cos * (second + tan * first)
        for j in range(3):
            first, second = vectors[j, a], vectors[j, b]
            vectors[j, a], vectors[j, b] = (
                cos * (first - tan * second),
                cos * (second + tan * first),
            )


@_compiled
def _chart(ratio: Floats, floor: float, root: Floats, tangents: Floats) -> tuple[float, float]:
    """Write D + floor I as root rootᵀ, and fill the three (2, 2) directions that move root.

    Each is scaled to its variance, so that a step of length 1 is large but not absurd. Returns
    D's eigenvalues.
    """
    half = (ratio[0] - ratio[2]) / 2
    radius = math.sqrt(half * half + ratio[1] * ratio[1])
    major = ratio[0] - half + radius
    minor = max(ratio[0] * ratio[2] - ratio[1] * ratio[1], 0.0) / major if major > 0 else 0.0
    x, y = (half + radius, ratio[1]) if half >= 0 else (ratio[1], radius - half)
    length = math.sqrt(x * x + y * y)
    x, y = (x / length, y / length) if length > 0 else (1.0, 0.0)
    long, short = math.sqrt(major + floor), math.sqrt(minor + floor)
    root[0, 0], root[1, 0], root[0, 1], root[1, 1] = long * x, long * y, -short * y, short * x
    long, short = math.sqrt(major + 0.25), math.sqrt(minor + 0.25)
    tangents[0, 0, 0], tangents[0, 1, 0] = long * x, long * y
    tangents[1, 0, 0] = tangents[2, 0, 1] = -short * y
    tangents[1, 1, 0] = tangents[2, 1, 1] = short * x
    return major, minor


@_compiled
def _product(first: Floats, second: Floats) -> tuple[float, float, float]:
    """``first secondᵀ + second firstᵀ`` of (2, 2) matrices, kept as D is."""
    p0 = p1 = p2 = 0.0
    for c in range(2):
        p0 += 2 * first[0, c] * second[0, c]
        p1 += first[0, c] * second[1, c] + first[1, c] * second[0, c]
        p2 += 2 * first[1, c] * second[1, c]
    return p0, p1, p2


@_compiled
def _newton_step(
    root: Floats, tangents: Floats, gradient: Floats, hessian: Floats,
    scratch: Floats, step: Floats, covariance: Floats,
) -> float:  # fmt: skip
    """Fill a descending step along the tangents, and D's covariance. Returns the promised fall."""
    jacobian, curvature, vectors = scratch[0], scratch[1], scratch[2]
    for j in range(3):
        jacobian[j, 0], jacobian[j, 1], jacobian[j, 2] = _product(root, tangents[j])
        step[j] = 0.0
        for k in range(j + 1):
            p0, p1, p2 = _product(tangents[j], tangents[k])
            total = gradient[0] * p0 + gradient[1] * p1 + gradient[2] * p2
            for a in range(3):
                for b in range(3):
                    total += jacobian[j, a] * hessian[a, b] * jacobian[k, b]
            curvature[j, k] = curvature[k, j] = total
            covariance[j, k] = covariance[k, j] = 0.0
    _diagonalise(curvature, vectors)
    promise = 0.0
    change = scratch[3, 0]
    for k in range(3):
        slope = 0.0
        for a in range(3):
            change[a] = 0.0
            for j in range(3):
                change[a] += vectors[j, k] * jacobian[j, a]
            slope += gradient[a] * change[a]
        bend = max(abs(curvature[k, k]), _FLAT)
        length = min(abs(slope) / bend, 1.0)
        if curvature[k, k] < -1e-4:  # a saddle has no slope to leave it by
            length = min(max(length, 0.2), 0.5)
            promise += bend * length * length
        promise += abs(slope) * length
        for j in range(3):
            step[j] -= math.copysign(length, slope) * vectors[j, k]
            for a in range(3):
                covariance[j, a] += 2 * change[j] * change[a] / bend
    return promise


@_compiled
def minimise(
    triangles: Floats, between: Floats, within: Floats, df: int,
    has_slopes: bool, point_between: Floats, point_within: Floats,
    ratios: Floats, deviances: Floats, converged: Bools,
    factors: Floats, tails: Floats, covariances: Floats,
) -> None:  # fmt: skip
    """Fit m points; N is the number of subjects and w the number of design columns plus one.

    Parameters
    ----------
    triangles : (3, N)
    between, within : (2, w, N) and (w, w), the design's; the last row of each is overwritten
    point_between, point_within : (m, 2, N) and (m, w), each point's last rows
    ratios : (m, 3), the starts, replaced by the estimates
    deviances, converged : (m,), filled
    factors : (m, w, w), filled with the lower Cholesky factors
    tails : (m, 3, k, k), filled with the last k rows and columns of the moments
    covariances : (m, 3, 3), filled with the inverse information of D. It is the observed
        information inside the boundary, and the expected one on it, where the deviance still slopes
    """
    width, count = between.shape[1:]
    weighted, inverse = np.zeros((2, width, count)), np.zeros((4, count))
    leverage, moments = np.zeros((3, count)), np.zeros((3, width, width))
    gradient, hessian, scratch = np.zeros(3), np.zeros((3, 3)), np.zeros((4, 3, 3))
    root, moved, tangents, step = (
        np.zeros((2, 2)),
        np.zeros((2, 2)),
        np.zeros((3, 2, 2)),
        np.zeros(3),
    )
    first = width - tails.shape[2]
    slack = 1e-13 * (df + 100)
    for point in range(len(ratios)):
        for row in range(2):
            for i in range(count):
                between[row, width - 1, i] = point_between[point, row, i]
        for a in range(width):
            within[width - 1, a] = point_within[point, a]
        ratio, factor = ratios[point], factors[point]
        best = _deviance(ratio, triangles, between, within, df, weighted, inverse, factor)
        promise, stuck = np.inf, False
        for steps in range(_MOST_STEPS + 1):
            if not best < np.inf:
                break
            _derivatives(
                triangles, df, weighted, inverse, factor, leverage, moments, gradient, hessian
            )
            _chart(ratio, 0.0, root, tangents)
            promise = _newton_step(
                root, tangents, gradient, hessian, scratch, step, covariances[point]
            )
            if ratio[0] + ratio[2] > _LARGEST_RATIO:
                break
            if promise < _TOLERANCE or stuck or steps == _MOST_STEPS:
                break
            for halvings in range(25):
                stuck = halvings == 24  # go back to the start of the step, and stop there
                length = 0.0 if stuck else 0.5**halvings
                for a in range(2):
                    for b in range(2):
                        moved[a, b] = root[a, b]
                        for j in range(3):
                            moved[a, b] += length * step[j] * tangents[j, a, b]
                p0, p1, p2 = _product(moved, moved)
                ratio[0], ratio[1], ratio[2] = p0 / 2, p1 / 2, p2 / 2
                trial = _deviance(ratio, triangles, between, within, df, weighted, inverse, factor)
                if stuck or trial <= best - 1e-3 * length * promise + slack:
                    best = trial
                    break
            if steps > 8 and steps % 2 and not stuck:
                # An error variance of zero lies at infinite D, which Newton's steps only creep to.
                for growth in (32.0, 1 / 32):
                    for j in range(3):
                        ratio[j] *= growth
                    trial = _deviance(
                        ratio, triangles, between, within, df, weighted, inverse, factor
                    )
                    if trial < best:
                        best = trial
                        break
        deviances[point] = best
        converged[point] = promise < 1e-6 and best < np.inf  # rounding may stop it short
        major, minor = _chart(ratio, 0.25, root, tangents)
        if (minor if has_slopes else major) < _ZERO + 1e-14 * major:
            # With no weight on the values, the derivatives are tr(P Vj) and -tr(P Vj P Vk).
            _deviance(ratio, triangles, between, within, df, weighted, inverse, factor)
            _derivatives(
                triangles, 0 * df, weighted, inverse, factor, leverage, moments, gradient, hessian
            )
            for j in range(3):
                moments[j, width - 1, width - 1] = gradient[j] / df
                for k in range(3):
                    hessian[j, k] = -hessian[j, k] - gradient[j] * gradient[k] / df
            for j in range(3):
                gradient[j] = 0.0
            _newton_step(root, tangents, gradient, hessian, scratch, step, covariances[point])
        for j in range(3):
            for a in range(first, width):
                for b in range(first, a + 1):
                    tails[point, j, a - first, b - first] = moments[j, a, b]
                    tails[point, j, b - first, a - first] = moments[j, a, b]
