"""Writing records: immutable files that each hold a batch of items of one kind."""

import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from morpho_store import disk, hdf
from morpho_store.errors import NotAStore, StoreError
from morpho_store.items import Item, Row, prepare, to_json

HEADER_COLUMNS = ("key", "kind", "version", "owner", "meta", "depends", "sha256")

_CHUNK_BYTES = 64 << 20


@dataclass(frozen=True)
class Capacity:
    """Where a record is full. A record is built in memory, and rewritten whole by a purge."""

    items: int
    size: int


WITH_ARRAYS = Capacity(items=250, size=192 << 20)
WITHOUT_ARRAYS = Capacity(items=20_000, size=16 << 20)


@dataclass(frozen=True)
class Staged:
    """Records that are on the disk, but no part of the store until they are committed.

    Attributes
    ----------
    files : tuple of str
        The records' names.
    places : tuple of (key, file, row)
        Where each item is, in the order in which the items were given.
    """

    files: tuple[str, ...] = ()
    places: tuple[tuple[str, str, int], ...] = ()

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(key for key, _, _ in self.places)

    def only(self, keys: Collection[str]) -> "Staged":
        return Staged(self.files, tuple(place for place in self.places if place[0] in keys))

    def __repr__(self) -> str:
        return f"<Staged: {len(self.places)} items in {len(self.files)} files>"


def write_records(path: str | os.PathLike[str], items: Iterable[Item]) -> Staged:
    """Write items into the store at `path`, for some process to commit.

    Takes no lock and reads no catalog. `items` may be a generator; its arrays must stay as they
    are until the call returns.
    """
    root = Path(path).absolute()
    if not os.path.isfile(root / disk.CATALOG):
        raise NotAStore(
            f"Cannot write records to {root}: it is not a store folder. On a cluster, every "
            "worker must see the store at the same path."
        )
    return write_rows(root, map(prepare, items))


def write_rows(root: Path, rows: Iterable[Row]) -> Staged:
    files: list[str] = []
    places: dict[int, tuple[str, str, int]] = {}
    try:
        for batch in batches(rows):
            name = disk.new_record_name()
            files.append(name)
            fill = partial(fill_record, rows=list(batch.values()))
            with disk.reporting(f"write a record in {root}"):
                disk.publish(root, name, hdf.image("record", fill))
            for row, position in enumerate(batch):
                places[position] = (batch[position].header.key, name, row)
            del fill
            batch.clear()  # frees the arrays before the next batch is made
    except BaseException:
        discard(root, files)
        raise
    return Staged(tuple(files), tuple(places[position] for position in range(len(places))))


def discard(root: Path, files: Iterable[str]) -> None:
    """Delete records that no commit refers to. What cannot be deleted now is left to gc."""
    with suppress(OSError, StoreError):
        disk.delete(root, list(files))


def batches(rows: Iterable[Row]) -> Iterator[dict[int, Row]]:
    """Rows by their position in the input, gathered by kind into a record's worth."""
    open_batches: dict[tuple[str, bool], dict[int, Row]] = defaultdict(dict)
    sizes: dict[tuple[str, bool], int] = defaultdict(int)
    for position, row in enumerate(rows):
        group = (row.header.kind, bool(row.arrays))
        capacity = WITH_ARRAYS if row.arrays else WITHOUT_ARRAYS
        open_batches[group][position] = row
        sizes[group] += len(row.header.meta_json) + sum(a.nbytes for a in row.arrays.values())
        if len(open_batches[group]) >= capacity.items or sizes[group] >= capacity.size:
            del sizes[group]
            yield open_batches.pop(group)
    yield from open_batches.values()


def fill_record(group: h5py.Group, rows: Sequence[Row]) -> None:
    """Write the table of items, and stack the arrays that agree in name, dtype and shape."""
    stacks: dict[tuple[str, str, tuple[int, ...]], tuple[str, list[np.ndarray]]] = {}
    places = []
    for row in rows:
        place = {}
        for name, array in row.arrays.items():
            form = (name, array.dtype.str, array.shape)
            path, stack = stacks.setdefault(form, (f"arrays/{len(stacks)}", []))
            place[name] = (path, len(stack))
            stack.append(array)
        places.append(to_json(place) if place else "{}")
    columns = hdf.transposed(HEADER_COLUMNS, [row.header for row in rows])
    columns |= {"arrays": [row.manifest for row in rows], "places": places}
    hdf.write_columns(group.create_group("items"), columns)
    for path, stack in stacks.values():
        _write_stack(group, path, stack)


def _write_stack(group: h5py.Group, path: str, stack: list[np.ndarray]) -> None:
    first = stack[0]
    shape = (len(stack), *first.shape)
    if first.size == 0:
        group.create_dataset(path, shape, first.dtype)
        return
    chunk = list(first.shape)
    while np.prod(chunk) * first.itemsize > _CHUNK_BYTES:
        axis = next(axis for axis, length in enumerate(chunk) if length > 1)
        chunk[axis] = -(-chunk[axis] // 2)
    dataset = group.create_dataset(path, shape, first.dtype, chunks=(1, *chunk), fletcher32=True)
    for index, array in enumerate(stack):
        dataset[index] = array
