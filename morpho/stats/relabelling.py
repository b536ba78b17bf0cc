"""The relabellings of a permutation test, made a batch at a time and never all held at once."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.errors import DesignError, option

BATCH = 64  # part of what a seed means: changing it changes every Monte Carlo p
_SMALL_BLOCK = 5  # scans: blocks of up to this mean size are people or families, not sites


@dataclass(frozen=True)
class Plan:
    """What the user asked of a permutation test."""

    permutations: int
    seed: int
    blocks: Ints | None = None
    whole_blocks: bool = False

    def units(self, n_scans: int) -> Ints:
        """(n_scans,) numbers from 0 of what is independent: small or whole blocks, else scans."""
        if self.blocks is not None:
            blocks = _number(self.blocks)
            size = n_scans / (blocks.max() + 1)
            if self.whole_blocks or size <= min(_SMALL_BLOCK, blocks.max() + 1):
                return blocks
        return np.arange(n_scans)


class Relabellings(ABC):
    """`count` relabellings besides the observed one: all that exist if few, else random ones."""

    def __init__(self, plan: Plan, distinct: int, name: str) -> None:
        self.name = name
        self.exhaustive = distinct - 1 <= plan.permutations
        self.count = distinct - 1 if self.exhaustive else plan.permutations
        self.n_batches = -(-self.count // BATCH)
        self._seed = plan.seed

    def batch(self, index: int) -> np.ndarray:
        """One row per relabelling. A batch depends on nothing but the seed and its index."""
        ranks = np.arange(index * BATCH, min((index + 1) * BATCH, self.count)) + 1
        if self.exhaustive:
            return self._by_rank(ranks)
        return self._at_random(np.random.default_rng([self._seed, index]))[: len(ranks)]

    @abstractmethod
    def apply(self, columns: Floats, index: int) -> Floats:
        """(k, batch, n) relabelled copies of (n, k) columns."""

    @abstractmethod
    def moving_part(self, columns: Floats) -> Floats:
        """(n, k) columns less their mean over all relabellings."""

    @abstractmethod
    def _by_rank(self, ranks: Ints) -> np.ndarray:
        """The relabellings at these places in a full list that starts with the observed one."""

    @abstractmethod
    def _at_random(self, rng: np.random.Generator) -> np.ndarray: ...


class SignFlips(Relabellings):
    """Rows of ±1, one per unit; `units` gives each scan's unit, counting from 0."""

    def __init__(self, plan: Plan, units: Ints, name: str) -> None:
        self._units, self._n_units = units, int(units.max()) + 1
        super().__init__(plan, 2**self._n_units, name)

    def apply(self, columns: Floats, index: int) -> Floats:
        return columns.T[:, None, :] * self.batch(index).astype(columns.dtype)[:, self._units]

    def moving_part(self, columns: Floats) -> Floats:
        return columns

    def _by_rank(self, ranks: Ints) -> Floats:
        return 1.0 - 2.0 * (ranks[:, None] >> np.arange(self._n_units) & 1)

    def _at_random(self, rng: np.random.Generator) -> Floats:
        return 1.0 - 2.0 * rng.integers(2, size=(BATCH, self._n_units))


class Shuffles(Relabellings):
    """Orders of the scans: free, within blocks, or of whole blocks among those of equal size.

    Scans with equal rows of `design` are interchangeable, so orders that differ only in them
    count once.
    """

    def __init__(self, plan: Plan, design: Floats) -> None:
        self._n = len(design)
        self._pools: list[tuple[Ints, Ints]] = []  # (units, size) scans that swap; units' kinds
        rows = _number(design + 0.0)
        self._orbits = np.empty(self._n, np.int64)
        for units in _pools(self._n, plan):
            kinds = _number(rows[units])
            order = np.argsort(kinds, kind="stable")
            self._pools.append((units[order], kinds[order]))
            self._orbits[units] = units[0]
        self._ways = [_arrangements(kinds) for _, kinds in self._pools]
        name = "permutations"
        if plan.blocks is not None:
            name += " of whole blocks" if plan.whole_blocks else " within blocks"
        super().__init__(plan, math.prod(self._ways), name)
        # Pools of one shape are shuffled in one call: a paired design has one per subject.
        shapes: dict[tuple[int, ...], list[Ints]] = {}
        for units, _ in self._pools:
            shapes.setdefault(units.shape, []).append(units[np.argsort(units[:, 0])])
        self._stacks = [np.stack(pools) for pools in shapes.values()]

    def apply(self, columns: Floats, index: int) -> Floats:
        return columns.T.take(self.batch(index), axis=1)

    def moving_part(self, columns: Floats) -> Floats:
        sums = np.zeros(columns.shape)
        np.add.at(sums, self._orbits, columns)
        return columns - sums[self._orbits] / np.bincount(self._orbits)[self._orbits, None]

    def _by_rank(self, ranks: Ints) -> Ints:
        orders = np.empty((len(ranks), self._n), np.int64)
        for (units, kinds), ways in zip(self._pools, self._ways, strict=True):
            ranks, own = np.divmod(ranks, ways)
            orders[:, units] = units[_arrangement(kinds, ways, own)]
        return orders

    def _at_random(self, rng: np.random.Generator) -> Ints:
        orders = np.empty((BATCH, self._n), np.int64)
        for stack in self._stacks:
            pools, units, size = stack.shape
            places = np.tile(np.arange(pools * units).reshape(pools, units), (BATCH, 1, 1))
            orders[:, stack] = stack.reshape(-1, size)[rng.permuted(places, axis=2)]
        return orders


def untestable(plan: Plan) -> DesignError:
    """The error for blocks that leave a contrast nothing to be compared with."""
    if plan.whole_blocks:
        return DesignError(
            "The contrast cannot be tested by moving whole blocks: what it compares is the same "
            "in all blocks of equal size. Permute within blocks if it varies inside them, as in a "
            "paired design; otherwise use a mixed model."
        )
    return DesignError(
        "The contrast cannot be tested by permuting within blocks: what it compares does not vary "
        f"inside any block. Move whole blocks ({option('whole_blocks', True)}), or use a "
        "mixed model."
    )


def _pools(n: int, plan: Plan) -> list[Ints]:
    if plan.blocks is None:
        return [np.arange(n)[:, None]]
    counts = np.unique(plan.blocks, return_counts=True)[1]
    members = np.split(np.argsort(plan.blocks, kind="stable"), np.cumsum(counts)[:-1])
    members.sort(key=lambda scans: scans[0])  # so that the blocks' names do not matter
    if not plan.whole_blocks:
        return [scans[:, None] for scans in members]
    return [np.stack([m for m in members if len(m) == size]) for size in np.unique(counts)]


def _number(rows: np.ndarray) -> Ints:
    """Equal rows get equal numbers, in order of first appearance."""
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(row.tobytes(), len(seen)) for row in rows])


def _arrangements(kinds: Ints) -> int:
    repeats = math.prod(math.factorial(count) for count in np.bincount(kinds))
    return math.factorial(len(kinds)) // repeats


def _arrangement(kinds: Ints, ways: int, ranks: Ints) -> Ints:
    """(len(ranks), n) orders: the distinct arrangements of sorted kinds, by lexical rank."""
    counts, rows = np.bincount(kinds), np.arange(len(ranks))
    left, total = np.tile(counts, (len(ranks), 1)), np.full(len(ranks), ways)
    ends, orders = np.cumsum(counts), np.empty((len(ranks), len(kinds)), np.int64)
    for place in range(len(kinds)):
        beginning_with = total[:, None] * left // (len(kinds) - place)
        passed = np.cumsum(beginning_with, axis=1)
        kind = (passed <= ranks[:, None]).sum(axis=1)
        total = beginning_with[rows, kind]
        ranks = ranks - passed[rows, kind] + total
        orders[:, place] = ends[kind] - left[rows, kind]
        left[rows, kind] -= 1
    return orders
