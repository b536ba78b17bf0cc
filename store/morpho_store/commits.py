"""Changing the catalog: the writer lock, the steps of a commit, and recovery after a crash."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from morpho_store import catalog as catalogs
from morpho_store import disk, journal, locks
from morpho_store.catalog import REBUILD, Catalog, Versions
from morpho_store.errors import Damaged, DamagedCatalog, DiskError, InvalidItem, Vanished
from morpho_store.items import Entry, Header
from morpho_store.reading import Record
from morpho_store.records import Staged

LOCK_SECONDS = 1800.0


@contextmanager
def locked(root: Path) -> Iterator[None]:
    """Hold the writer lock. The system releases it when its holder dies."""
    import filelock  # slow to import, and readers never need it

    with disk.reporting(f"write to {root}"):
        lock = locks.file_lock(disk.inside(root, disk.LOCK), LOCK_SECONDS)
        try:
            lock.acquire(poll_interval=0.01)
        except filelock.Timeout as error:
            raise DiskError(
                f"Another process has been writing to {root} for over {LOCK_SECONDS:.0f} s. "
                "Let it finish, or end it if it is suspended, then try again."
            ) from error
        try:
            yield
        finally:
            lock.release()


def install(root: Path, catalog: Catalog, commit: journal.Commit | None) -> None:
    """Make `catalog` the store's. The rename is the commit; all before it can be undone."""
    pending = root / journal.next_catalog(catalog.generation)
    try:
        disk.write_new(pending, catalogs.image(catalog))
        disk.sync_folder(root)
        if commit is not None:
            journal.write(root, commit)
        os.replace(pending, root / disk.CATALOG)
    except BaseException:
        with suppress(OSError):
            undo_unfinished(root)
        raise
    disk.sync_folder(root)


def undo_unfinished(root: Path, committed: int = -1) -> None:
    """Take back commits that stopped before their rename: first the journal, then its marker."""
    for generation in journal.unfinished(root):
        if generation > committed:
            disk.delete(root, [journal.name_of(generation)])
        disk.delete(root, [journal.next_catalog(generation)])


class Writer:
    """The right to commit, for as long as the writer lock is held."""

    def __init__(self, root: Path, catalog: Catalog, versions: Versions = None) -> None:
        self.root = root
        self.catalog = catalog
        self._versions = versions
        undo_unfinished(root, catalog.generation)
        latest = max(journal.generations(root), default=0)
        if latest > catalog.generation:
            raise DamagedCatalog(
                f"{root}: the catalog is from commit {catalog.generation}, but the store has "
                f"reached commit {latest}; it may be an old copy. {REBUILD}"
            )

    def commit(
        self, staged: Iterable[Staged] = (), remove: Iterable[str] = (), in_place: bool = False
    ) -> None:
        """Remove keys, then add the staged items whose keys are not present.

        With `in_place`, a key that is removed and added again keeps its sequence and its time.
        """
        present = self.catalog.by_key
        removed = {key: present[key] for key in remove if key in present}
        time = datetime.now(UTC).isoformat(timespec="microseconds")
        headers: dict[str, list[Header]] = {}
        added: dict[str, Entry] = {}
        revised = []
        for key, file, row in (place for batch in staged for place in batch.places):
            if key in added or (key in present and key not in removed):
                continue
            if file not in headers:
                headers[file] = self._staged_headers(file)
            if in_place and (old := removed.pop(key, None)):
                revised.append(Entry(*headers[file][row], file, row, old.sequence, old.time))
                continue
            sequence = self.catalog.next_sequence + len(added)
            added[key] = Entry(*headers[file][row], file, row, sequence, time)
        self._apply(list(added.values()), revised, list(removed.values()))

    def move(self, copies: Staged) -> None:
        """Point entries at copies of their content."""
        present = self.catalog.by_key
        moved = [present[key]._replace(file=file, row=row) for key, file, row in copies.places]
        self._apply([], moved, [])

    def delete_unused_pages(self) -> int:
        used = {page.name for page in self.catalog.pages}
        names = disk.listing(self.root, disk.PAGES, disk.PAGE_NAME)
        return disk.delete(self.root, [name for name in names if name not in used])

    def _staged_headers(self, file: str) -> list[Header]:
        if not (self.root / file).exists():
            raise Vanished(
                f"{self.root}: the staged record {file} is gone, so nothing was committed. A purge "
                "or gc deleted it, or it was written to another store. Write its items again."
            )
        try:
            headers = Record(self.root, file).headers()
        except Damaged as error:
            raise Damaged(
                f"{self.root}: {error}, so nothing was committed. Write its items again."
            ) from error
        if self._versions is not None:
            for kind, version in {(header.kind, header.version) for header in headers}:
                if version > self._versions.get(kind, 0):
                    raise InvalidItem(
                        f"Cannot commit {kind!r} items of version {version}: the store was opened "
                        f"for {dict(self._versions)}, and could not be opened so again."
                    )
        return headers

    def _apply(
        self, added: Sequence[Entry], moved: Sequence[Entry], removed: Sequence[Entry]
    ) -> None:
        if not (added or moved or removed):
            return
        catalog = catalogs.successor(self.root, self.catalog, added, moved, removed)
        commit = journal.Commit(
            catalog.generation,
            catalog.next_sequence,
            snapshot=False,
            placed=journal.placed([*moved, *added]),
            removed=[entry.sequence for entry in removed],
        )
        install(self.root, catalog, commit)
        self.catalog = catalog
        with suppress(OSError):  # the commit stands; the next one tries again
            self.delete_unused_pages()
