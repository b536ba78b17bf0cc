"""Reading (n_scans, n_points) data a block of points at a time, within the memory limit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from morpho.arrays import Bools, Ints, Matrix
from morpho.runtime.resources import memory
from morpho.runtime.threads import thread_map

R = TypeVar("R")


class Stream:
    """Data cut into *blocks* that fit in memory, and those into *chunks* that fit in the cache.

    All arithmetic is done by chunk. A chunk's points depend on the data's shape alone, so no
    rounding, and hence no result, depends on the memory limit or the number of threads.
    """

    def __init__(self, measures: Sequence[Matrix], footprint: int) -> None:
        self._measures = measures
        self.n_scans, self.n_points = measures[0].shape
        values = self.n_scans * len(measures)
        self._chunk = 256 * int(np.clip(1024 // values, 1, 16))
        # A block as read, and `footprint` bytes a point as prepared, get a third of the limit.
        width = self._chunk * max(1, memory() // (3 * (8 * values + footprint) * self._chunk))
        self.blocks = _cut(0, self.n_points, width)

    def map(self, block: slice, function: Callable[[slice, list[np.ndarray]], R]) -> Iterator[R]:
        """Read a block, and yield ``function(points, values of each measure)`` for its chunks."""
        held = [np.asarray(measure[:, block]) for measure in self._measures]

        def run(points: slice) -> R:
            inside = slice(points.start - block.start, points.stop - block.start)
            return function(points, [values[:, inside] for values in held])

        return thread_map(run, _cut(block.start, block.stop, self._chunk))

    def take(self, points: Ints) -> list[np.ndarray]:
        """(n_scans, len(points)) values of each measure, at a few sorted points."""

        def inside(measure: Matrix, block: slice) -> np.ndarray:
            chosen = points[(points >= block.start) & (points < block.stop)]
            return np.asarray(measure[:, block])[:, chosen - block.start]

        return [
            np.hstack([inside(each, block) for block in self.blocks]) for each in self._measures
        ]


def _cut(start: int, stop: int, width: int) -> list[slice]:
    return [slice(first, min(first + width, stop)) for first in range(start, stop, width)]


def columns(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The chosen columns, in double precision and C order."""
    return np.ascontiguousarray(values if chosen.all() else values[:, chosen], np.float64)


def precision(values: np.ndarray) -> float:
    """The relative difference below which two stored values may differ by rounding alone."""
    return 2.5e-7 if values.dtype == np.float32 else 1e-13


def varies(values: np.ndarray) -> Bools:
    """(m,) whether the finite values of each column differ by more than rounding."""
    low, high = values.min(axis=0).astype(np.float64), values.max(axis=0).astype(np.float64)
    if (gaps := ~(np.isfinite(low) & np.isfinite(high))).any():
        part = np.ma.masked_invalid(values[:, gaps].astype(np.float64))
        low[gaps], high[gaps] = part.min(axis=0).filled(0), part.max(axis=0).filled(0)
    return high - low > precision(values) * np.maximum(-low, high)
