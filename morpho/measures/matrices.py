"""Gather a measure's values into scans-by-points matrices, on disk where memory is short."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from morpho.arrays import Floats, Matrix
from morpho.errors import StoreError
from morpho.measures.reader import Reader
from morpho.runtime.progress import track
from morpho.runtime.resources import memory
from morpho.runtime.threads import thread_map
from morpho.schema.batches import produce, require_disk
from morpho.schema.connection import Archive, store_errors
from morpho.schema.ledger import Row

_IN_MEMORY = 1 / 3  # of the memory setting: larger matrices spill
_SLAB = 1 / 16  # of it, for the scans on their way to disk


def fill_stages(archive: Archive, reader: Reader, rows: Sequence[Row]) -> None:
    """Compute and commit the per-scan steps that the store lacks."""
    if archive.store.read_only:
        return
    for stage in reader.stages:
        missing = [row for row in rows if stage.key(row) not in archive]
        require_disk(archive, 4 * stage.size * len(missing), stage.description)
        produce(archive, stage.make, missing, len(missing), stage.description)


class _Spilled:
    """A matrix in one file, as slabs of scans in which each point's values are adjacent."""

    def __init__(self, path: Path, shape: tuple[int, int], dtype: Any) -> None:
        self.shape, self.dtype, self._path = shape, np.dtype(dtype), path
        self._heights: list[int] = []

    def append(self, slab: Floats) -> None:
        try:
            with open(self._path, "ab") as stream:
                for start in range(0, slab.shape[1], 4096):
                    stream.write(slab[:, start : start + 4096].T.tobytes())
        except OSError as error:
            raise StoreError(f"{self._path} cannot be written: {error.strerror}.") from error
        self._heights.append(len(slab))

    def __getitem__(self, index: Any, /) -> Floats:
        start, stop, _ = index[1].indices(self.shape[1])
        block, row = np.empty((self.shape[0], stop - start), self.dtype), 0
        with open(self._path, "rb") as stream:
            for height in self._heights:
                stream.seek((row * self.shape[1] + start * height) * self.dtype.itemsize)
                values = np.fromfile(stream, self.dtype, (stop - start) * height)
                block[row : row + height] = values.reshape(stop - start, height).T
                row += height
        return block[index[0]]


@contextmanager
def matrices(
    archive: Archive, reader: Reader, units: Sequence[Row], scale: int
) -> Iterator[tuple[list[Matrix], Floats]]:
    """An (n_units, n_points) matrix for each component, and the (k, n_points) mean, gaps aside."""
    first = reader.read(units[0], scale)
    shape, total = (len(units), first.shape[1]), np.zeros(first.shape)
    counts = np.zeros(first.shape, np.int32)
    spills = first.nbytes * len(units) > _IN_MEMORY * memory()
    height = max(1, int(_SLAB * memory() / first.nbytes)) if spills else len(units)
    slab = np.empty((len(first), height, shape[1]), first.dtype)
    with ExitStack() as stack:
        files = []
        if spills:
            require_disk(archive, first.nbytes * len(units), "Spilling the values")
            with store_errors():
                folder = stack.enter_context(archive.store.scratch())
            files = [_Spilled(folder / f"{k}.raw", shape, first.dtype) for k in range(len(first))]
        values = thread_map(lambda row: reader.read(row, scale), units)
        for i, each in enumerate(track(values, "Gathering values", len(units))):
            slab[:, i % height] = each
            finite = np.isfinite(each)
            total += each if finite.all() else np.where(finite, each, 0)
            counts += finite
            if (i + 1) % height == 0 or i + 1 == len(units):
                for file, rows in zip(files, slab, strict=False):
                    file.append(rows[: i % height + 1])
        data: list[Matrix] = list(files or slab)
        del slab
        yield data, total / np.where(counts, counts, np.nan)
