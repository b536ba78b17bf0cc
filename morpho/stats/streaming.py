"""Reading (n_scans, n_points) data a block of points at a time, within the memory limit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from morpho.arrays import Matrix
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


def _cut(start: int, stop: int, width: int) -> list[slice]:
    return [slice(first, min(first + width, stop)) for first in range(start, stop, width)]


def columns(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The chosen columns, in double precision and C order."""
    return np.ascontiguousarray(values if chosen.all() else values[:, chosen], np.float64)
