"""A store as one HDF5 file, to share or archive, and a folder made from one."""

import io
import os
import shutil
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import h5py

from morpho_store import commits, disk, hdf, journal
from morpho_store.catalog import Catalog, Page, fill_catalog, successor
from morpho_store.items import Entry, Row
from morpho_store.records import batches, fill_record, write_rows


class _Output(io.FileIO):
    """A file whose writes never fail in HDF5's sight, since it would not survive that.

    After the first error, writes are kept in memory until the file can be closed.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "x+")
        self.error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        start, done = self.tell(), 0
        try:
            while self.error is None and done < len(view):
                done += super().write(view[done:])
        except OSError as error:
            self.error = error.with_traceback(None)
        if self.error is not None:
            self._unwritten.append((start, bytes(view)))
            self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        start = self.tell()
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for offset, data in self._unwritten:
            low, high = max(start, offset), min(start + len(view), offset + len(data))
            if low < high:
                view[low - start : high - start] = data[low - offset : high - offset]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error.with_traceback(None)
            return size or 0


def pack(
    target: Path, catalog: Catalog, entries: list[Entry], fetch: Callable[[Entry], Row]
) -> None:
    """Write `entries` to `target`, which appears complete or not at all."""
    temporary = target.with_name(f".{disk.unique()}.tmp")
    stop = threading.Event()

    def rows(output: _Output) -> Iterator[Row]:
        for entry in entries:
            if output.error is not None or stop.is_set():
                raise output.error or InterruptedError()
            yield fetch(entry)

    def write() -> None:
        with _Output(temporary) as output:
            with h5py.File(output, "w", libver=hdf.LIBVER) as file:
                _fill(file, catalog, entries, rows(output))
            if output.error is not None:
                raise output.error
            os.fsync(output.fileno())

    with disk.reporting(f"write {target}"):
        try:
            # In a thread, because Ctrl-C would otherwise be raised inside HDF5's calls to write.
            with ThreadPoolExecutor(1) as pool:
                try:
                    pool.submit(write).result()
                finally:
                    stop.set()
            os.replace(temporary, target)
            disk.sync_folder(target.parent)
        finally:
            temporary.unlink(missing_ok=True)


def _fill(file: h5py.File, catalog: Catalog, entries: list[Entry], rows: Iterator[Row]) -> None:
    hdf.label(file, "pack")
    packed = list(entries)
    for batch in batches(rows):
        name = disk.new_record_name()
        fill_record(file.create_group(name), list(batch.values()))
        for row, position in enumerate(batch):
            packed[position] = entries[position]._replace(file=name, row=row)
        batch.clear()
    by_key = {entry.key: entry for entry in packed}
    newest = Page(disk.CATALOG, packed)
    fill_catalog(file, Catalog(catalog.generation, catalog.next_sequence, (), newest, by_key))


def unpack(
    target: Path, catalog: Catalog, entries: list[Entry], fetch: Callable[[Entry], Row]
) -> None:
    """Write `entries` as a store in `target`, which appears complete or not at all."""
    temporary = target.with_name(f".{disk.unique()}.tmp")
    try:
        disk.make_folder(temporary, shared=False)
        places = write_rows(temporary, map(fetch, entries)).places
        copies = [e._replace(file=f, row=r) for e, (_, f, r) in zip(entries, places, strict=True)]
        start = Catalog(catalog.generation, catalog.next_sequence)
        copied = successor(temporary, start, copies, [], [])
        commits.install(temporary, copied, journal.snapshot_of(copied))
        if target.exists():
            target.rmdir()
        os.replace(temporary, target)
        disk.sync_folder(target.parent)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
