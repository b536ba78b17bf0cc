"""Whose folds each scan has: two subjects may be one person, and a visit may be another's.

People share their main folds, and differ in the rest about as much as they share. What is left
after the cohort's mean folds are taken out is a person's own, and returns in each of their scans.
The likeness of two scans is 1 where that is the same, and near 0 for unrelated people.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri

from morpho.arrays import Bools, Floats, Ints
from morpho.harmonics.basis import degrees
from morpho.harmonics.folding import FOLD_DEGREE

# Unrelated real hemispheres are alike at 0 ± 0.07; one whose sphere is 3° astray is like itself at
# 0.6. See docs/validation.md.
_ONE_PERSON = 0.6
_TWO_PEOPLE = 0.4
_FALSE_PAIRS = 1e-3  # to be expected in a whole cohort, however large
_UNRELATED = 0.66  # the match of two real people's folds, where a cohort has no others to show it
_UNIFORM = 0.9  # a match above which scans hardly differ, as in a simulation
_COPIES = 0.999  # and one that leaves nothing to tell them by
_LOWEST = 6  # degree; broader shapes are much the same in everyone
_SAMPLE = 500  # scans, whose pairs show how alike unrelated people are
_BLOCK = 512  # scans that are compared with all others at once


class Identities(NamedTuple):
    """By scan."""

    twin: Ints  # a scan of another subject that has its folds, or -1
    twin_likeness: Floats  # with the most alike scan of another subject
    stray_likeness: Floats  # with its subject's other visits, where it is not theirs; else NaN


def identities(outlines: Floats, subjects: Ints) -> Identities:
    """Compare every scan with every other.

    Parameters
    ----------
    outlines
        (n_scans, n_parts, K, 3) middle surfaces to `FOLD_DEGREE`, each in any pose.
    subjects
        (n_scans,) numbers from 0.
    """
    n = len(outlines)
    twin, best, stray = np.full(n, -1), np.full(n, np.nan), np.full(n, np.nan)
    if n < 2:
        return Identities(twin, best, stray)
    folds = _Folds(_aligned(outlines), subjects)
    if folds.usual > _COPIES:
        return Identities(twin, best, stray)
    for start in range(0, n, _BLOCK) if subjects.any() else ():
        block = slice(start, start + _BLOCK)
        likeness = folds.likeness(block, slice(None))
        likeness[subjects[block, None] == subjects] = -np.inf
        twin[block], best[block] = likeness.argmax(axis=1), likeness.max(axis=1)
    twin[~(best > folds.threshold())] = -1
    repeats = [(own, folds.likeness(own, own)) for own in _repeated(subjects)]
    usual = [np.median(each[np.triu_indices(len(each), 1)]) for _, each in repeats]
    if folds.usual < _UNIFORM or (len(usual) > 2 and np.median(usual) > _ONE_PERSON):
        for own, likeness in repeats:
            stray[own] = _strays(likeness, twin[own] >= 0)
    # Where a misnamed visit has someone's folds, that someone's own scans are not in doubt.
    twin[np.isnan(stray) & np.isfinite(stray[twin])] = -1
    return Identities(twin, best, stray)


def _aligned(outlines: Floats) -> Floats:
    """(n, D) unit vectors: each part's folds, turned in space to lie on the cohort's."""
    weights = degrees(FOLD_DEGREE)[_LOWEST**2 :, None].astype(np.float32)
    folds = outlines[:, :, _LOWEST**2 :].astype(np.float32) * weights
    folds /= np.linalg.norm(folds, axis=(2, 3), keepdims=True) * np.sqrt(folds.shape[1]) + 1e-30
    mean = folds[0]
    for _ in range(2):
        left, _, right = np.linalg.svd(folds.swapaxes(2, 3) @ mean)
        folds = folds @ (left @ right)
        mean = folds.mean(axis=0)
    return folds.reshape(len(folds), -1)


class _Folds:
    def __init__(self, folds: Floats, subjects: Ints) -> None:
        self._n_subjects = int(subjects.max()) + 1
        weights = 1 / (np.bincount(subjects)[subjects] * self._n_subjects)
        self._own = folds - weights.astype(np.float32) @ folds
        self._squares = np.einsum("ij,ij->i", self._own, self._own)
        self._sample = np.arange(0, len(folds), -(-len(folds) // _SAMPLE))
        self._unrelated = subjects[self._sample, None] < subjects[self._sample]
        matches = (folds[self._sample] @ folds[self._sample].T)[self._unrelated]
        self.usual = float(np.median(matches)) if len(matches) else _UNRELATED

    def likeness(self, rows: slice | Ints, columns: slice | Ints) -> Floats:
        """The lesser of two figures, since each alone can mislead.

        Nearness, against that of unrelated people, is high between any two very ordinary brains.
        The correlation of what is their own is high between two that are odd in the same way, and
        means nothing among very few people.
        """
        products = self._own[rows] @ self._own[columns].T
        one, other = self._squares[rows, None], self._squares[columns]
        nearness = 1 - (one + other - 2 * products) / (2 * (1 - self.usual))
        if self._n_subjects < 3:
            return nearness
        return np.minimum(nearness, products / np.sqrt(one * other + 1e-30))

    def threshold(self) -> float:
        """The likeness that chance does not reach among this many pairs of scans."""
        if self._n_subjects < 10:
            return _ONE_PERSON
        own = self._own[self._sample] / np.sqrt(self._squares[self._sample, None] + 1e-30)
        z = np.arctanh((own @ own.T)[self._unrelated].clip(-0.999, 0.999))
        spread = 1.4826 * np.median(np.abs(z - np.median(z)))
        pairs = len(self._own) ** 2 / 2
        return max(_ONE_PERSON, float(np.tanh(-ndtri(_FALSE_PAIRS / pairs) * spread)))


def _repeated(subjects: Ints) -> Iterator[Ints]:
    """The scans of each subject who has several."""
    groups = np.split(np.argsort(subjects, kind="stable"), np.cumsum(np.bincount(subjects))[:-1])
    return (own for own in groups if len(own) > 1)


def _strays(likeness: Floats, has_twin: Bools) -> Floats:
    """Of one subject's visits, the likeness of those that are not the subject's; else NaN.

    The subject is whom most visits show; in a tie, whom no other subject's scans show.
    """
    if likeness.min() >= _TWO_PEOPLE:
        return np.full(len(likeness), np.nan)
    person = connected_components(likeness >= _TWO_PEOPLE, directed=False)[1]
    standing = np.bincount(person) - 0.5 * (np.bincount(person, has_twin) > 0)
    (first,) = np.nonzero(standing == standing.max())
    across = np.where(person[:, None] == person, -np.inf, likeness).max(axis=1)
    return np.where((person == first[0]) & (len(first) == 1), np.nan, across)
