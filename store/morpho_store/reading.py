"""Reading records, with every value checked against the hash in the catalog."""

import hashlib
import json
import threading
from collections import OrderedDict
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from morpho_store import disk, hdf
from morpho_store.errors import Damaged, Missing
from morpho_store.items import Entry, Header, Row, content_hash, raw_bytes
from morpho_store.records import HEADER_COLUMNS

_FLETCHER_BYTES = 4
_OPEN_RECORDS = 32


class Record:
    """One open record of a store folder or a pack. It closes when it is no longer referred to.

    With `thorough`, arrays pass through HDF5's own checksum too, as they do for other readers.
    """

    def __init__(self, root: Path, name: str, packed: bool = False, thorough: bool = False) -> None:
        self.name = name
        self._thorough = thorough
        self._stacks: dict[str, tuple[Any, np.dtype, tuple[int, ...], bool]] = {}
        with hdf.parsing(name):
            if not disk.RECORD_NAME.fullmatch(name):
                raise ValueError("that is not the name of a record")
            if packed:
                self._group = hdf.member(hdf.open_file(root, "pack", root), name)
            else:
                self._group = hdf.open_file(disk.inside(root, name), "record", root / name)

    def columns(self, *names: str) -> list[list[Any]]:
        with hdf.parsing(self.name):
            return hdf.read_columns(hdf.member(self._group, "items"), names)

    def headers(self) -> list[Header]:
        return list(map(Header._make, zip(*self.columns(*HEADER_COLUMNS), strict=True)))

    @cached_property
    def _contents(self) -> list[list[str]]:
        return self.columns("arrays", "places")

    def manifest(self, entry: Entry) -> str:
        """The description of an entry's arrays, which the entry's hash vouches for."""
        with hdf.parsing(self.name):
            manifest = self._contents[0][entry.row]
            if content_hash(entry, manifest) != entry.sha256:
                raise ValueError(f"row {entry.row} is not what the catalog lists")
        return manifest

    def arrays(self, entry: Entry, names: Iterable[str] | None = None) -> dict[str, np.ndarray]:
        with hdf.parsing(self.name):
            manifest = json.loads(self.manifest(entry))
            places = json.loads(self._contents[1][entry.row])
        arrays = {}
        for name in manifest if names is None else names:
            if name not in manifest:
                raise Missing(
                    f"The {entry.kind} item {entry.key!r} has no array {name!r}; "
                    f"it has {sorted(manifest)}."
                )
            with hdf.parsing(self.name):
                if name not in places:
                    raise ValueError(f"array {name!r} was lost before the record was rewritten")
                array = self._load(*places[name])
                found = {
                    "dtype": array.dtype.str,
                    "shape": list(array.shape),
                    "sha256": hashlib.sha256(raw_bytes(array)).hexdigest(),
                }
                if found != manifest[name]:
                    raise ValueError(f"array {name!r} fails its checksum")
            arrays[name] = array
        return arrays

    def row(self, entry: Entry) -> Row:
        """An entry's whole content, to be written elsewhere."""
        return Row(entry.header, self.manifest(entry), self.arrays(entry))

    def _load(self, path: str, index: int) -> np.ndarray:
        if path not in self._stacks:
            dataset = hdf.member(self._group, path)
            shape = dataset.shape[1:]
            whole = dataset.chunks == (1, *shape) and dataset.fletcher32
            self._stacks[path] = (dataset, dataset.dtype, shape, whole and not self._thorough)
        dataset, dtype, shape, direct = self._stacks[path]
        if not direct:
            return np.asarray(dataset[index])
        # h5py's global lock is held for one copy only. The SHA-256, which runs outside that
        # lock, makes Fletcher's weaker sum redundant.
        size = int(np.prod(shape)) * dtype.itemsize
        chunk = np.empty(size + _FLETCHER_BYTES, np.uint8)
        dataset.id.read_direct_chunk((index, *[0] * len(shape)), out=chunk)
        return chunk[:size].view(dtype).reshape(shape)


class OpenRecords:
    """The records used last, kept open. Safe to share between threads."""

    def __init__(self, root: Path, packed: bool = False) -> None:
        self._root = root
        self._packed = packed
        self._records: OrderedDict[str, Record] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, name: str) -> Record:
        with self._lock:
            if name not in self._records:
                self._records[name] = Record(self._root, name, self._packed)
                if len(self._records) > _OPEN_RECORDS:
                    self._records.popitem(last=False)
            self._records.move_to_end(name)
            return self._records[name]

    def clear(self) -> None:
        """Let go of all files: a deleted one keeps its disk space while it is open."""
        with self._lock:
            self._records.clear()

    def salvage(self, entry: Entry) -> Row:
        """What can still be read of an entry. The rest stays damaged wherever it is written."""
        try:
            record = self.get(entry.file)
            manifest = record.manifest(entry)
        except Damaged:
            # Right for an item without arrays; any other keeps failing its hash.
            return Row(entry.header, "{}", {})
        arrays: dict[str, np.ndarray] = {}
        for name in json.loads(manifest):
            try:
                arrays |= record.arrays(entry, [name])
            except Damaged:
                continue
        return Row(entry.header, manifest, arrays)
