"""What a mixed model may resample: the sets of scans that its random terms leave independent."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from morpho.arrays import Floats, Ints
from morpho.stats.mixed.terms import RandomTerm, nested_share, numbered
from morpho.stats.models.base import residuals_of
from morpho.stats.models.partition import Partition, span

TOO_FEW_UNITS = 6  # with no more, flipping their signs gives no two-sided p much below 0.05
ENOUGH_UNITS = 20
_LARGE_GROUP = 5  # subjects per site: smaller groups, such as families, are flipped whole
_WITHIN = 0.05  # the least share of a contrast's information that must lie inside the groups


@dataclass(frozen=True, eq=False)
class Units:
    """The independent units of a mixed model, once the terms with few groups are held fixed.

    Attributes
    ----------
    codes : (n,) each scan's unit, from 0
    name : what a unit is, such as "subject"
    terms : the random terms that remain, all nested in the units
    fixed : the names of the groups that are held fixed
    matrix, contrast : the design and contrast, with columns added for those groups
    """

    codes: Ints
    name: str
    terms: list[RandomTerm]
    fixed: list[str]
    matrix: Floats
    contrast: Floats

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def first_scans(self) -> Ints:
        return np.unique(self.codes, return_index=True)[1]

    @property
    def plural(self) -> str:
        known = {"subject": "subjects", "site": "sites", "family": "families"}
        return known.get(self.name, f"the groups of {self.name}")

    def subset(self, rows: Ints) -> Units:
        """The same units on some of the scans."""
        terms = [term.subset(rows) for term in self.terms]
        return replace(
            self, codes=numbered(self.codes[rows]), terms=terms, matrix=self.matrix[rows]
        )


def choose_units(
    matrix: Floats, contrast: Floats, terms: Sequence[RandomTerm], subjects: Ints
) -> Units:
    """The smallest sets of scans that no random term joins.

    A few sites would be too few units. But a contrast that varies inside sites can be tested
    given their effects, so they become fixed terms, and what they hold is resampled.
    """
    units = _joined(list(terms), subjects, [], matrix, contrast)
    tested = Partition(matrix, contrast).tested
    for term in sorted(terms, key=lambda term: term.count):
        if units.count >= ENOUGH_UNITS:
            break
        if term not in units.terms or nested_share(term.groups, subjects) == 1:
            continue
        held = [each for each in units.terms if each.factor == term.factor]
        wider = np.hstack([units.matrix, *(each.expanded().toarray() for each in held)])
        weights = np.pad(contrast, [(0, 0), (0, wider.shape[1] - contrast.shape[1])])
        rest = [each for each in units.terms if each not in held]
        finer = _joined(rest, subjects, [*units.fixed, term.factor], wider, weights)
        worthwhile = units.count <= TOO_FEW_UNITS or finer.count >= _LARGE_GROUP * units.count
        if worthwhile and _survives(tested, matrix, wider):
            units = finer
    return units


def _survives(tested: Floats, matrix: Floats, wider: Floats) -> bool:
    """Whether the tested columns keep enough information beside the added ones."""
    nuisance = np.hstack([residuals_of(span(matrix), tested), wider[:, matrix.shape[1] :]])
    left, sizes, _ = np.linalg.svd(nuisance, full_matrices=False)
    basis = left[:, sizes > 1e-9 * sizes[0]]
    least = np.linalg.svd(residuals_of(tested, basis), compute_uv=False).min()
    return bool(least**2 >= _WITHIN) and basis.shape[1] + tested.shape[1] < len(matrix) - 1


def _joined(
    terms: list[RandomTerm], subjects: Ints, fixed: list[str], matrix: Floats, contrast: Floats
) -> Units:
    from scipy.sparse.csgraph import connected_components

    groupings = [*((term.groups, term.factor) for term in terms), (subjects, "subject")]
    scans = np.arange(len(subjects))
    firsts = [np.unique(groups, return_index=True)[1][groups] for groups, _ in groupings]
    links = np.tile(scans, len(firsts)), np.concatenate(firsts)
    graph = sparse.csr_array((np.ones(len(links[0])), links), (len(scans),) * 2)
    count, codes = connected_components(graph, directed=False)
    for groups, name in groupings:
        if groups.max() + 1 == count:
            return Units(groups, name, terms, fixed, matrix, contrast)
    names = dict.fromkeys(term.factor for term in terms)
    return Units(codes.astype(np.int64), " and ".join(names), terms, fixed, matrix, contrast)
