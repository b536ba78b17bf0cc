"""The store as its users see it."""

import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from morpho_store import catalog as catalogs
from morpho_store import (
    collecting,
    commits,
    disk,
    folder,
    packing,
    purging,
    rebuilding,
    scratch,
    strays,
    verifying,
)
from morpho_store.catalog import Catalog, Versions
from morpho_store.errors import (
    Conflict,
    Damaged,
    InvalidItem,
    Missing,
    ReadOnly,
    StoreError,
)
from morpho_store.items import Entry, Item
from morpho_store.reading import OpenRecords, Record
from morpho_store.records import Staged, discard, write_records

T = TypeVar("T")
StrPath = str | os.PathLike[str]


class Store:
    """A folder of immutable HDF5 records under one catalog, or a pack of one. Use `Store.open`.

    It shows the catalog as of the last `refresh` or commit. Threads may share it, and processes
    may each open the same folder. Readers take no lock and write nothing.
    """

    def __init__(self, path: Path, catalog: Catalog, versions: Versions, read_only: bool) -> None:
        catalog.check_versions(path, versions)
        self.path = path
        self.read_only = read_only
        self._packed = path.is_file()
        self._catalog = catalog
        self._versions = None if versions is None else dict(versions)
        self._records = OpenRecords(path, self._packed)
        self._unreported = False  # others' commits were loaded, and `refresh` has not said so
        self._loading = threading.Lock()
        self._committing = threading.RLock()
        self._holds_lock = False

    @classmethod
    def open(
        cls, path: StrPath, create: bool = False, versions: Versions = None, read_only: bool = False
    ) -> "Store":
        """Open a store folder, or a pack.

        Parameters
        ----------
        create : bool
            Make a store if the folder is absent or empty.
        versions : mapping of kind to int, optional
            The highest version of each kind that the caller can read. Anything else is refused.
        read_only : bool
            Refuse changes even where the folder is writable.
        """
        with disk.reporting(f"open {path}"):
            root = _resolved(path)
            if root.is_file():
                return cls(root, catalogs.load_pack(root), versions, read_only=True)
            folder.ensure_store(root, create and not read_only)
            read_only = read_only or not folder.writable(root)
            return cls(root, folder.load_catalog(root), versions, read_only)

    @classmethod
    def rebuild(
        cls, path: StrPath, versions: Versions = None, on_loss: Callable[[str], None] | None = None
    ) -> "Store":
        """Restore a lost, damaged or outdated catalog, which is kept under `damaged/`.

        If files that this needs are damaged too, it raises `Damaged` and changes nothing, unless
        `on_loss` is given: that is told of each loss, and the rest is restored.
        """
        with disk.reporting(f"rebuild {path}"):
            rebuilding.rebuild(_resolved(path), on_loss)
        return cls.open(path, versions=versions)

    def __reduce__(self) -> tuple[Any, ...]:
        return Store.open, (self.path, False, self._versions, self.read_only)

    def __repr__(self) -> str:
        return f"<Store {self.path.name}: {len(self._catalog.by_key)} items>"

    def __contains__(self, key: object) -> bool:
        return key in self._catalog.by_key

    @property
    def generation(self) -> int:
        """A number that rises with each commit that changes something."""
        return self._catalog.generation

    @property
    def next_sequence(self) -> int:
        """The sequence number that the next committed item gets."""
        return self._catalog.next_sequence

    def refresh(self) -> bool:
        """Catch up with other writers. True if they have committed since the last call."""
        self._reload()
        with self._loading:
            changed, self._unreported = self._unreported, False
        return changed

    def entry(self, key: str) -> Entry:
        try:
            return self._catalog.by_key[key]
        except KeyError:
            raise Missing(f"{self.path} has no item {key!r}; it may have been removed.") from None

    def entries(self, kind: str | None = None, after: int = -1) -> list[Entry]:
        """The entries whose sequence is above `after`, in order. See `metas` for bulk parsing."""
        if kind is None and after < 0:
            return list(self._catalog)
        return [
            entry
            for entry in self._catalog.after(after)
            if (kind is None or entry.kind == kind) and entry.sequence > after
        ]

    def read(self, key: str, names: Iterable[str] | None = None) -> dict[str, np.ndarray]:
        """An item's arrays, or those named, each checked against its hash."""
        wanted = None if names is None else _texts(names)
        if key not in self:
            self._reload()
        return self._fetch(self.entry(key), lambda record, entry: record.arrays(entry, wanted))

    def write(self, items: Iterable[Item]) -> Staged:
        """Write items to records, without a lock. They count once they are committed."""
        self._require_writable()
        return write_records(self.path, items)

    def vanished(self, *staged: Staged) -> set[str]:
        """The keys whose staged records a purge or gc has deleted."""
        places = [place for each in staged for place in each.places]
        gone = {file for file in {file for _, file, _ in places} if not (self.path / file).exists()}
        return {key for key, file, _ in places if file in gone}

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Keep other writers out, so that what is read inside still holds when it is committed.

        It may be nested. Readers go on as usual.
        """
        with self._writing():
            yield

    def commit(
        self, *staged: Staged, remove: Iterable[str] = (), if_generation: int | None = None
    ) -> None:
        """Remove keys and then add staged items: all of it, or nothing.

        A key that is present is left as it is, and removing an absent one does nothing. With
        `if_generation`, raises `Conflict` unless the store is still at that generation.
        """
        keys = _texts(remove)
        with self._writing(if_generation) as writer:
            writer.commit(staged, keys)

    def put(
        self, items: Iterable[Item], remove: Iterable[str] = (), if_generation: int | None = None
    ) -> None:
        """`write`, then `commit`."""
        keys = _texts(remove)
        with self._staging(items, if_generation) as (writer, staged):
            writer.commit([staged], keys)

    def revise(self, items: Sequence[Item]) -> None:
        """Give other content to those items that are present. Their sequences and times stay."""
        with self._writing():
            items = [item for item in items if item.key in self]
            with self._staging(items, None) as (writer, staged):
                writer.commit([staged], staged.keys, in_place=True)

    def purge(
        self,
        keys: Iterable[str] = (),
        owner: str | Iterable[str] | None = None,
        put: Iterable[Item] = (),
        if_generation: int | None = None,
    ) -> list[Entry]:
        """Remove `keys` and all items of `owner`, and erase every copy of them in the folder.

        `put` is added in the same commit; an item of it whose key is removed takes that one's
        place in the order. If the process is killed, the next writer finishes the job. Returns
        the entries removed.
        """
        owners = [] if owner is None else _texts(owner)
        if not all(isinstance(each, str) and each for each in owners):
            raise InvalidItem(f"The owner to purge must be text that is not empty, not {owner!r}.")
        doomed = set(_texts(keys))
        with self._writing(if_generation), self._staging(put, None) as (writer, staged):
            self._records.clear()
            return purging.purge(writer, doomed, owners, staged)

    def strays(self) -> list[strays.Stray]:
        """The files in the store's folder that are not its own. A purge deletes only the copies."""
        with disk.reporting(f"list {self.path}"):
            return [] if self._packed else strays.find(self.path, self._catalog)

    def scratch_folders(self) -> list[str]:
        """Those of analyses that are running, or that died on another machine within a day."""
        with disk.reporting(f"list {self.path}"):
            return scratch.folders(self.path)

    def verify(self, progress: Callable[[int, int], None] | None = None) -> list[verifying.Damage]:
        """Read everything and check every hash. `progress` gets (items done, all items)."""
        self._records.clear()
        with disk.reporting(f"verify {self.path}"):
            return verifying.verify(self.path, self._catalog, self._packed, progress)

    def gc(
        self,
        drop_kinds: Iterable[str] = (),
        grace: float = collecting.GRACE_SECONDS,
        compact: bool = True,
    ) -> collecting.GcReport:
        """Reclaim disk space, while others go on reading and writing.

        Parameters
        ----------
        drop_kinds : iterable of str
            Kinds whose items are all removed first, such as caches.
        grace : float
            Seconds for which an uncommitted record is taken to be waiting for its commit.
        compact : bool
            Merge small records, and rewrite those that hold removed items.
        """
        self._records.clear()
        return collecting.collect(self.path, self._writing, set(_texts(drop_kinds)), grace, compact)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A temporary folder: in the store, or the system's if the store is read-only."""
        if self.read_only:
            with tempfile.TemporaryDirectory(prefix="morpho-", ignore_cleanup_errors=True) as name:
                yield Path(name)
        else:
            with scratch.scratch_folder(self.path) as path:
                yield path

    def free_bytes(self) -> int:
        """The free space on the disk that `scratch` uses."""
        with disk.reporting(f"measure the free space of {self.path}"):
            return shutil.disk_usage(tempfile.gettempdir() if self.read_only else self.path).free

    def pack(self, file: StrPath, skip_kinds: Iterable[str] = ()) -> Path:
        """Write the committed items, each verified, to one HDF5 file that `open` reads."""
        target = _resolved(file)
        if target.is_relative_to(self.path) or os.path.isdir(target):
            raise StoreError(f"Cannot pack to {target}. Name a file outside the store.")
        skipped = set(_texts(skip_kinds))
        catalog = self._reload()
        entries = [entry for entry in catalog if entry.kind not in skipped]
        packing.pack(target, catalog, entries, lambda entry: self._fetch(entry, Record.row))
        return target

    def unpack(self, path: StrPath, skip_kinds: Iterable[str] = ()) -> Path:
        """Write the committed items, each verified, to a new folder. Sequences and times stay."""
        target = _resolved(path)
        with disk.reporting(f"write {target}"):
            taken = target.exists() and (not target.is_dir() or any(target.iterdir()))
            if taken or target.is_relative_to(self.path):
                raise StoreError(f"Cannot unpack to {target}. Name a new folder outside the store.")
            skipped, catalog = set(_texts(skip_kinds)), self._reload()
            entries = [entry for entry in catalog if entry.kind not in skipped]
            packing.unpack(target, catalog, entries, lambda entry: self._fetch(entry, Record.row))
        return target

    def _reload(self) -> Catalog:
        with self._loading:
            if not self._packed:
                catalog = catalogs.load(self.path, self._catalog)
                if catalog is not self._catalog:
                    catalog.check_versions(self.path, self._versions)
                    self._catalog, self._unreported = catalog, True
                    self._records.clear()
            return self._catalog

    def _fetch(self, entry: Entry, take: Callable[[Record, Entry], T]) -> T:
        """Read from an entry's record, following the item if another process has moved it."""
        while True:
            try:
                return take(self._records.get(entry.file), entry)
            except Damaged as error:
                self._records.clear()
                self._reload()
                current = self.entry(entry.key)
                if current.sha256 != entry.sha256:
                    raise Conflict(
                        f"{self.path}: the {entry.kind} item {entry.key!r} was replaced while it "
                        "was being read. Try again."
                    ) from error
                if current == entry:
                    whose = f" of {entry.owner}" if entry.owner else ""
                    raise Damaged(
                        f"{self.path}: cannot read the {entry.kind} item {entry.key!r}{whose}: "
                        f"{error}. `morpho verify` lists what is affected; restore the file from "
                        "a backup, or add the data again."
                    ) from error
                entry = current

    def _require_writable(self) -> None:
        if self.read_only:
            why = "a packed store, which is" if self._packed else "opened as"
            raise ReadOnly(
                f"{self.path} is {why} read-only. Work on a store folder that you may write to."
            )

    @contextmanager
    def _writing(
        self, if_generation: int | None = None, finish_purges: bool = True
    ) -> Iterator[commits.Writer]:
        self._require_writable()
        with self._committing, nullcontext() if self._holds_lock else commits.locked(self.path):
            nested, self._holds_lock = self._holds_lock, True
            try:
                writer = commits.Writer(self.path, self._reload(), self._versions)
                try:
                    if finish_purges and not nested and purging.finish(writer):
                        self._reload()
                    if if_generation not in (None, writer.catalog.generation):
                        raise Conflict(
                            f"{self.path} was changed by another writer (generation "
                            f"{writer.catalog.generation}, not {if_generation}), so nothing was "
                            "committed. Try again."
                        )
                    yield writer
                finally:
                    with self._loading:
                        if writer.catalog.generation > self._catalog.generation:
                            self._catalog = writer.catalog
                    self._records.clear()
            finally:
                self._holds_lock = nested

    @contextmanager
    def _staging(
        self, items: Iterable[Item], if_generation: int | None
    ) -> Iterator[tuple[commits.Writer, Staged]]:
        """Write items that no one else can commit, and delete the records that go unused."""
        staged = self.write(items)
        try:
            with self._writing(if_generation) as writer:
                yield writer, staged
        finally:
            # Only the disk knows whether a commit that raised took effect.
            with suppress(StoreError):
                present = catalogs.load(self.path, self._catalog).by_key
                used = {present[key].file for key in staged.keys if key in present}
                discard(self.path, set(staged.files) - used)


def _resolved(path: StrPath) -> Path:
    """`Path.expanduser` and `resolve` would raise on an unknown ``~name`` and a loop of links."""
    return Path(os.path.realpath(os.path.expanduser(path)))


def _texts(values: Iterable[str]) -> list[str]:
    """One name is taken as itself, not as its letters."""
    return [values] if isinstance(values, str) else list(values)
