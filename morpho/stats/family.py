"""One correction over several tests, each of which is already corrected over its own points.

Tests whose relabellings were the same draws are joined by the least of their p-values in each
draw (Westfall and Young), which gains power where they correlate. Anything else adds its chance,
as in Bonferroni's bound.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from morpho.arrays import Floats

_ROUNDING = 1 + 1e-6  # p-values may have been kept in single precision


@dataclass(frozen=True, eq=False)
class Member:
    """One test of a family.

    Attributes
    ----------
    p
        Its least corrected p.
    null : (n_draws,), optional
        The largest evidence under each relabelling; None if it was not resampled.
    draws
        Equal for tests that relabelled the same units in the same order.
    """

    p: float
    null: Floats | None = None
    draws: Hashable = None

    def null_p(self) -> Floats:
        """The least p that each draw would have had, among the others and the observed one."""
        assert self.null is not None
        count = len(self.null)
        reached = count - np.searchsorted(np.sort(self.null) * (1 + 1e-9), self.null)
        beaten = reached >= round(self.p * (count + 1))  # by the observed labelling too
        return (reached + beaten) / (count + 1)


class Family:
    """Turns a test's own corrected p into the chance of one so small in any of the tests."""

    def __init__(self, members: Sequence[Member]) -> None:
        alike = defaultdict(list)
        for member in members:
            if member.null is not None:
                alike[member.draws, len(member.null)].append(member)
        self._least = [
            np.sort(np.min([np.r_[each.p, each.null_p()] for each in group], axis=0))
            for group in alike.values()
        ]
        self._others = sum(member.null is None for member in members)

    @property
    def n_groups(self) -> int:
        """How many chances are added."""
        return len(self._least) + self._others

    def __call__(self, p: Floats) -> Floats:
        chance = self._others * np.asarray(p, np.float64)
        for least in self._least:
            chance = chance + np.searchsorted(least, p * _ROUNDING, side="right") / len(least)
        return np.clip(chance, p, 1)

    def level(self, level: float) -> float:
        """The largest p of a single test that passes this level of the family."""
        steps = np.concatenate([np.linspace(0, level, 2001), *self._least])
        return float(steps[self(steps) <= level * _ROUNDING].max())
