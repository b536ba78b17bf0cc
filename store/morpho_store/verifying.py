"""Checking every hash of a store, and naming what depends on what is damaged."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from morpho_store import catalog as catalogs
from morpho_store import disk, journal, purging
from morpho_store.catalog import Catalog
from morpho_store.errors import Damaged, DamagedCatalog, DiskError
from morpho_store.items import Entry
from morpho_store.reading import Record


@dataclass(frozen=True)
class Damage:
    """One fault. For the store's own files, `key` is "" and `kind` is "catalog" or "journal".

    The kind "purge" is one that is not finished; its `owner` says whose.
    `dependents` has the keys of all items computed from this one, directly or not.
    """

    key: str
    kind: str
    owner: str
    file: str
    problem: str
    dependents: tuple[str, ...] = ()


def verify(
    root: Path, known: Catalog, packed: bool, progress: Callable[[int, int], None] | None
) -> list[Damage]:
    catalog, faults = (known, []) if packed else _check_bookkeeping(root)
    faults += [] if packed else _unfinished(root)
    if any(fault.kind == "catalog" for fault in faults):
        return faults  # it no longer says where the items are
    problems: dict[Entry, str] = {}
    todo, done = list(catalog), 0
    while todo:
        files: dict[str, list[Entry]] = {}
        for entry in todo:
            files.setdefault(entry.file, []).append(entry)
        for name, entries in files.items():
            problems.update(_check_record(root, name, entries, packed))
            done = min(done + len(entries), len(catalog.by_key))
            if progress:
                progress(done, len(catalog.by_key))
        if packed or not problems:
            break
        # What another process moved meanwhile is checked in its new place.
        catalog = catalogs.load(root, catalog)
        gone = [entry for entry in problems if catalog.by_key.get(entry.key) != entry]
        todo = [catalog.by_key[entry.key] for entry in gone if entry.key in catalog.by_key]
        for entry in gone:
            del problems[entry]
    users: dict[str, list[Entry]] = {}
    for entry in catalog if problems else ():
        for key in entry.depends:
            users.setdefault(key, []).append(entry)
    return faults + [
        Damage(e.key, e.kind, e.owner, e.file, problems[e], _dependents(e.key, users))
        for e in sorted(problems, key=lambda entry: entry.sequence)
    ]


def _unfinished(root: Path) -> list[Damage]:
    problem = "A purge is under way, or was interrupted. The next writer finishes it."
    return [
        Damage("", "purge", ", ".join(note.owners) if note else "", name, problem)
        for name, note in purging.pending(root).items()
    ]


def _check_record(
    root: Path, name: str, entries: Sequence[Entry], packed: bool
) -> Iterator[tuple[Entry, str]]:
    try:
        record = Record(root, name, packed, thorough=True)
        headers = record.headers()
    except (Damaged, DiskError) as error:
        yield from ((entry, str(error)) for entry in entries)
        return
    for entry in entries:
        try:
            record.arrays(entry)
            if headers[entry.row : entry.row + 1] != [entry.header]:
                yield entry, f"{name} is damaged (row {entry.row} is not what the catalog lists)"
        except (Damaged, DiskError) as error:
            yield entry, str(error)


def _check_bookkeeping(root: Path) -> tuple[Catalog, list[Damage]]:
    """Read the catalog afresh, and check that the journal could rebuild it."""
    while True:
        try:
            catalog = catalogs.load(root)
        except DamagedCatalog as error:
            return Catalog(), [Damage("", "catalog", "", disk.CATALOG, str(error))]
        faults = _check_journal(root, catalog)
        if not faults:
            return catalog, []
        # Without a lock, a commit or a gc in progress can look like damage, but not twice alike.
        if faults == _check_journal(root, catalog) and catalogs.load(root, catalog) is catalog:
            return catalog, faults


def _check_journal(root: Path, catalog: Catalog) -> list[Damage]:
    faults = []

    def report(file: str, problem: str) -> None:
        remedy = "No item is affected; `morpho gc` writes the journal anew."
        faults.append(Damage("", "journal", "", file, f"{problem}. {remedy}"))

    if max(journal.landed(root), default=0) > catalog.generation:
        problem = f"The catalog is older than the store's last commit. {catalogs.REBUILD}"
        return [Damage("", "catalog", "", disk.CATALOG, problem)]
    commits = journal.history(root, catalog.generation, report)
    if not faults and journal.replay(commits) != journal.placed(catalog):
        report(disk.COMMITS, "The journal disagrees with the catalog")
    return faults


def _dependents(key: str, users: dict[str, list[Entry]]) -> tuple[str, ...]:
    found: dict[str, int] = {}
    queue = [key]
    while queue:
        for entry in users.get(queue.pop(), ()):
            if entry.key not in found and entry.key != key:
                found[entry.key] = entry.sequence
                queue.append(entry.key)
    return tuple(sorted(found, key=found.__getitem__))
