"""The sparse mixed-model equations of any random terms: their pattern, worked out once.

The random effects are ``Λ u`` with independent u, so a singular covariance ``D = Λ Λᵀ`` is no
special case. Terms with many groups are eliminated first, which leaves nested terms no fill.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from morpho.arrays import Floats, Ints
from morpho.stats.mixed.terms import RandomTerm


class Equations:
    """The equations for `terms` and the (n, p) fixed columns `basis`.

    Attributes
    ----------
    spans : each term's rows of Λ, which is (r, r) and block diagonal
    random : Z, sparse (n, random effects), in the order of elimination
    """

    def __init__(self, terms: Sequence[RandomTerm], basis: Floats) -> None:
        ends = np.cumsum([term.width for term in terms]).tolist()
        self.spans = [slice(end - term.width, end) for term, end in zip(terms, ends, strict=True)]
        self._order = sorted(zip(terms, self.spans, strict=True), key=lambda each: -each[0].count)
        self.random = sparse.hstack([term.expanded() for term, _ in self._order], format="csr")
        self._columns = sparse.hstack([self.random, basis], format="csr")
        n_random, self._width = self.random.shape[1], basis.shape[1] + 1
        size, one = n_random + self._width, ends[-1] ** 2

        # Column `source` of [Z, X, y] enters column `target` of [Z Λ, X, y], times entry `root`.
        links, offset = [], 0
        for term, span in self._order:
            level, a, b = np.indices((term.count, term.width, term.width)).reshape(3, -1)
            base = offset + level * term.width
            links.append([base + a, base + b, (span.start + a) * ends[-1] + span.start + b])
            offset += term.count * term.width
        fixed = np.arange(n_random, size)
        source, target, root = np.hstack([*links, [fixed, fixed, np.full_like(fixed, one)]])
        spread = self._columns[:, source[:-1]]
        gram = (spread.T @ spread).tocoo()
        lower = target[gram.row] >= target[gram.col]
        row, column, diagonal = gram.row[lower], gram.col[lower], np.arange(n_random)

        self._starts, self._rows = _pattern(target[row], target[column], n_random, size)
        codes = np.repeat(np.arange(size), np.diff(self._starts)) * size + self._rows
        places = np.searchsorted(codes, target[column] * size + target[row])
        identity = np.c_[self._starts[diagonal], np.full((n_random, 2), one)]
        self._recipe = np.vstack([np.c_[places, root[row], root[column]], identity])
        self._weights = np.r_[gram.data[lower], np.ones(n_random)]
        order = np.argsort(self._recipe[:, 0], kind="stable")
        self._recipe, self._weights = self._recipe[order], self._weights[order]
        self._value_recipe = np.c_[self._starts[target + 1] - 1, root, source]

    def products(self, values: Floats) -> Floats:
        """``[Z, X, y]ᵀ y`` for (n, m) values: all that `factorise` needs of them."""
        return np.vstack([self._columns.T @ values, np.einsum("ij,ij->j", values, values)])

    def factorise(self, roots: Floats, products: Floats) -> tuple[Floats, Floats]:
        """``log |V| + log |Xᵀ V⁻¹ X|`` and the factor of ``[X, y]ᵀ V⁻¹ [X, y]``, at roots Λ."""
        return self._eliminate(roots, products, np.empty((0, 0, 0)))

    def weighted(self, roots: Floats) -> Floats:
        """``V⁻¹ X``, (n, p, m)."""
        count, rank, n_random = len(roots), self._width - 1, self.random.shape[1]
        modes = np.empty((n_random, rank, count))
        self._eliminate(roots, np.zeros((len(self._starts) - 1, count)), modes)
        offset = 0
        for term, span in self._order:
            own = modes[offset : offset + term.count * term.width]
            own = own.reshape(term.count, term.width, rank, count)
            own[:] = np.einsum("mab,gbpm->gapm", roots[:, span, span], own)
            offset += term.count * term.width
        explained = self.random @ modes.reshape(n_random, rank * count)
        basis = self._columns[:, n_random:].toarray()
        return basis[:, :, None] - explained.reshape(len(basis), rank, count)

    def _eliminate(self, roots: Floats, products: Floats, modes: Floats) -> tuple[Floats, Floats]:
        from morpho.stats.mixed.elimination import eliminate

        count = len(roots)
        entries = np.ones((roots.shape[1] ** 2 + 1, count))
        entries[:-1] = roots.reshape(count, len(entries) - 1).T
        logs, factors = np.empty(count), np.zeros((count, self._width, self._width))
        eliminate(
            self._starts, self._rows, self._recipe, self._weights, self._value_recipe,
            entries, np.ascontiguousarray(products), logs, factors, modes,
        )  # fmt: skip
        return logs, factors


def _pattern(rows: Ints, columns: Ints, n_random: int, size: int) -> tuple[Ints, Ints]:
    """The Cholesky factor's starts and rows by column. Rows past `n_random` are dense."""
    below: list[set[int]] = [set() for _ in range(n_random)]
    sparse_part = (rows > columns) & (rows < n_random)
    for row, column in zip(rows[sparse_part].tolist(), columns[sparse_part].tolist(), strict=True):
        below[column].add(row)
    pattern = []
    for column, filled in enumerate(below):
        ordered = sorted(filled)
        if ordered:
            below[ordered[0]].update(ordered[1:])
        pattern.append([column, *ordered, *range(n_random, size)])
    pattern += [list(range(column, size)) for column in range(n_random, size)]
    return np.cumsum([0, *map(len, pattern)]), np.concatenate(pattern)
