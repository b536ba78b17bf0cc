"""A sparse LDLᵀ factorisation of the mixed-model equations, compiled, at many points at once.

All points share one pattern of nonzero entries. So the pattern is walked once for a run of points,
which lie along the last axis, and the innermost loops use vector instructions.
"""

import math

import numpy as np
from numba import njit

from morpho.arrays import Floats, Ints

_LANES = 64


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
def eliminate(
    starts: Ints, rows: Ints, recipe: Ints, weights: Floats, value_recipe: Ints,
    roots: Floats, products: Floats, logs: Floats, factors: Floats, modes: Floats,
) -> None:  # fmt: skip
    """Factorise ``Wᵀ W + diag(I, 0, 0)`` for ``W = [Z Λ, X, y]``; X and y are the last w columns.

    Parameters
    ----------
    starts, rows : the factor's pattern by column, each column starting with its diagonal
    recipe, weights : (k, 3) and (k,): entry ``recipe[:, 0]`` gains the weight times two roots
    value_recipe : (k, 3): an entry of the last row gains a root times one of the products
    roots : (r² + 1, m) the entries of Λ, and 1
    products : (columns, m) ``[Z, X, y]ᵀ y``
    logs : (m,), filled with ``log |V| + log |Xᵀ V⁻¹ X|``
    factors : (m, w, w), filled with the lower Cholesky factor of ``[X, y]ᵀ V⁻¹ [X, y]``
    modes : (random effects, w - 1, m), filled with the random effects that best fit each column
        of X; or empty
    """
    lanes = min(_LANES, max(len(logs), 1))  # were it a constant, loops would unroll, not vectorise
    size, width = len(starts) - 1, factors.shape[1]
    random = size - width
    entries = np.empty((len(rows), lanes))
    longest = np.diff(starts).max()
    # The last four columns, as they are and over their pivots, flush with the end.
    columns, scaled = np.zeros((4, longest, lanes)), np.zeros((4, longest, lanes))
    root, given = np.empty((len(roots), lanes)), np.empty((size, lanes))
    product, share = np.empty(lanes), np.empty(lanes)
    for first in range(0, len(logs), lanes):
        used = min(lanes, len(logs) - first)
        for a in range(len(roots)):
            for i in range(lanes):
                root[a, i] = roots[a, first + min(i, used - 1)]
        for a in range(size):
            for i in range(lanes):
                given[a, i] = products[a, first + min(i, used - 1)]
        entries[:] = 0.0
        for k in range(len(recipe)):
            at, a, b, weight = recipe[k, 0], recipe[k, 1], recipe[k, 2], weights[k]
            for i in range(lanes):
                entries[at, i] += weight * root[a, i] * root[b, i]
        for k in range(len(value_recipe)):
            at, a, b = value_recipe[k, 0], value_recipe[k, 1], value_recipe[k, 2]
            for i in range(lanes):
                entries[at, i] += root[a, i] * given[b, i]

        product[:] = 1.0
        logs[first : first + used] = 0.0
        for j in range(size - 1):
            top, length = starts[j], starts[j + 1] - starts[j]
            for i in range(lanes):
                product[i] *= entries[top, i]
                share[i] = 1 / entries[top, i]
            if j % 16 == 15 or j == size - 2:  # a logarithm costs as much as a column
                for i in range(used):
                    logs[first + i] += math.log(product[i]) if product[i] > 0 else np.inf
                product[:] = 1.0
            slot, end = j % 4, longest - length
            for a in range(1, length):
                for i in range(lanes):
                    columns[slot, end + a, i] = entries[top + a, i]
                    scaled[slot, end + a, i] = entries[top + a, i] * share[i]
            # Every random column updates the same dense corner, so four do that in one pass.
            together = j < random - random % 4
            for b in range(1, length - width if together else length):
                at = starts[rows[top + b]]
                for a in range(b, length):
                    while rows[at] != rows[top + a]:
                        at += 1
                    for i in range(lanes):
                        entries[at, i] -= columns[slot, end + a, i] * scaled[slot, end + b, i]
            if together and slot == 3:
                for b in range(longest - width, longest):
                    at = starts[size - longest + b] - b
                    for a in range(b, longest):
                        for i in range(lanes):
                            entries[at + a, i] -= (
                                columns[0, a, i] * scaled[0, b, i]
                                + columns[1, a, i] * scaled[1, b, i]
                                + columns[2, a, i] * scaled[2, b, i]
                                + columns[3, a, i] * scaled[3, b, i]
                            )

        for b in range(width):
            top = starts[random + b]
            for i in range(used):
                share[i] = 1 / math.sqrt(entries[top, i]) if entries[top, i] > 0 else np.nan
            for a in range(b, width):
                for i in range(used):
                    factors[first + i, a, b] = entries[top + a - b, i] * share[i]
        for j in range(len(modes) - 1, -1, -1):
            top, fixed = starts[j], starts[j + 1] - width
            for a in range(width - 1):
                for i in range(used):
                    share[i] = entries[fixed + a, i]
                for at in range(top + 1, fixed):
                    for i in range(used):
                        share[i] -= entries[at, i] * modes[rows[at], a, first + i]
                for i in range(used):
                    modes[j, a, first + i] = share[i] / entries[top, i]
