"""Random terms, how their groups nest, and whether data can identify them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from morpho.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """Correlated random effects: each of `groups` (n,) has its own weights of `columns` (n, r).

    The groups are numbered from 0. `factor` names them, and `text` the term, in messages.
    """

    groups: Ints = field(repr=False)
    columns: Floats = field(repr=False)
    factor: str = "subject"
    text: str = "(1 | subject)"

    @classmethod
    def of(cls, groups: Ints, slopes: Floats | None = None, factor: str = "subject") -> RandomTerm:
        """A random intercept, with a correlated slope if (n,) `slopes` are given."""
        columns = np.column_stack([np.ones(len(groups)), *([] if slopes is None else [slopes])])
        text = f"({'1' if slopes is None else '1 + slope'} | {factor})"
        return cls(numbered(groups), columns, factor, text)

    @property
    def count(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def width(self) -> int:
        return self.columns.shape[1]

    @property
    def has_intercept(self) -> bool:
        return bool((self.columns[:, 0] == 1).all())

    @cached_property
    def standard(self) -> tuple[Floats, Floats]:
        """(n, r) uncorrelated columns with a mean square of 1, and T: they are ``columns @ T``."""
        triangle = np.linalg.qr(self.columns / np.sqrt(len(self.groups)), mode="r")
        transform = np.linalg.pinv(triangle)
        return self.columns @ transform, transform

    def expanded(self) -> sparse.csr_array:
        """Z, (n, count r): each group's standardised columns, group after group."""
        scans = np.repeat(np.arange(len(self.groups)), self.width)
        places = self.width * self.groups[:, None] + np.arange(self.width)
        shape = (len(self.groups), self.count * self.width)
        return sparse.csr_array((self.standard[0].ravel(), (scans, places.ravel())), shape)

    def subset(self, kept: np.ndarray) -> RandomTerm:
        return replace(self, groups=numbered(self.groups[kept]), columns=self.columns[kept])


def numbered(labels: np.ndarray) -> Ints:
    """Labels as numbers from 0, in sorted order."""
    return np.unique(labels, return_inverse=True)[1]


def nested_share(inner: Ints, outer: Ints) -> float:
    """The share of the inner groups that lie wholly in one outer group."""
    base = int(outer.max()) + 1
    return float(np.mean(np.bincount(np.unique(inner * base + outer) // base) == 1))


def one_term(terms: Sequence[RandomTerm]) -> tuple[Ints, Floats | None] | None:
    """The groups and slopes, if the terms are a single intercept with at most one slope."""
    if len(terms) != 1 or terms[0].width > 2 or not terms[0].has_intercept:
        return None
    return terms[0].groups, terms[0].columns[:, 1] if terms[0].width == 2 else None


def unidentified(terms: Sequence[RandomTerm], basis: Floats) -> list[RandomTerm]:
    """The terms whose variances cannot be told from each other, the error or the fixed effects.

    Each parameter adds a matrix to the covariance of the residuals from the orthonormal `basis`.
    Those matrices are linearly dependent just if their products with random vectors are.
    """
    probes = np.random.default_rng(0).standard_normal((len(basis), 12))
    probes -= basis @ (basis.T @ probes)
    images, owners = [probes.ravel() / np.linalg.norm(probes)], [-1]
    for index, term in enumerate(terms):
        expanded = term.expanded()
        columns = [expanded[:, a :: term.width] for a in range(term.width)]
        for a, b in zip(*np.tril_indices(term.width), strict=True):
            image = columns[a] @ (columns[b].T @ probes) + columns[b] @ (columns[a].T @ probes)
            size = max(np.linalg.norm(image), np.linalg.norm(probes))
            images.append((image - basis @ (basis.T @ image)).ravel() / size)
            owners.append(index)
    sizes, directions = np.linalg.svd(np.linalg.qr(np.transpose(images), mode="r"))[1:]
    null = directions[np.count_nonzero(sizes > 1e-7) :]
    involved = np.array(owners)[np.linalg.norm(null, axis=0) > 1e-4]
    return [term for index, term in enumerate(terms) if index in involved]
