"""Garbage collection: deleting what nothing refers to, and merging small records."""

import time
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path

from morpho_store import disk, journal, purging, scratch
from morpho_store.catalog import Catalog
from morpho_store.commits import Writer
from morpho_store.errors import Damaged
from morpho_store.reading import OpenRecords, Record
from morpho_store.records import WITH_ARRAYS, WITHOUT_ARRAYS, Capacity, write_rows

GRACE_SECONDS = 7 * 24 * 3600.0

_TEMPORARY_SECONDS = 3600.0
_SMALL_BYTES = 16 << 20


@dataclass
class GcReport:
    """What `Store.gc` did."""

    dropped: int = 0  # entries of the kinds to drop
    compacted: int = 0  # records whose items were moved to new ones
    deleted_files: int = 0  # records and temporary files, the compacted ones included
    freed_bytes: int = 0  # net of the records written
    scratch_folders: int = 0
    finished_purges: int = 0
    kept_staged: int = 0  # uncommitted records that are young enough to be waiting for a commit


def collect(
    root: Path,
    writing: Callable[..., AbstractContextManager[Writer]],
    drop_kinds: Collection[str],
    grace: float,
    compact: bool,
) -> GcReport:
    """Collect in steps, releasing the writer lock between them so that others can commit."""
    report = GcReport()
    with writing(finish_purges=False) as writer:
        # Space is freed before anything is written, since the disk may be full.
        report.scratch_folders, report.freed_bytes = scratch.reclaim(root, grace)
        _sweep(writer, grace, report)
        report.finished_purges = purging.finish(writer)
        dropped = [entry.key for entry in writer.catalog if entry.kind in drop_kinds]
        writer.commit(remove=dropped)
        report.dropped = len(dropped)
        if dropped:
            _sweep(writer, grace, report)
        catalog = writer.catalog
    for files in _plan(root, catalog) if compact else ():
        with writing() as writer:
            _merge(writer, files, report)
    with writing() as writer:
        _sweep(writer, grace, report)
        journal.condense(root, writer.catalog)
    return report


def _sweep(writer: Writer, grace: float, report: GcReport) -> None:
    root = writer.root
    unused = set(disk.record_files(root)) - {entry.file for entry in writer.catalog}
    unused -= purging.awaited(root)
    commits = journal.history(root, writer.catalog.generation, lambda *_: None) if unused else []
    once_committed = {place.file for commit in commits for place in commit.placed}
    garbage = [name for name in unused if name in once_committed or _older(root / name, grace)]
    report.kept_staged = len(unused) - len(garbage)
    garbage += [
        name
        for name in disk.listing(root, disk.TEMPORARY, disk.TEMPORARY_NAME)
        if _older(root / name, min(grace, _TEMPORARY_SECONDS))
    ]
    report.deleted_files += len(garbage)
    report.freed_bytes += disk.delete(root, garbage) + writer.delete_unused_pages()


def _older(path: Path, seconds: float) -> bool:
    try:
        return seconds <= 0 or time.time() - path.lstat().st_mtime >= seconds
    except FileNotFoundError:
        return False


def _plan(root: Path, catalog: Catalog) -> Iterator[set[str]]:
    """Sets of records to rewrite as one: those with removed rows, and small ones of a kind."""
    small: dict[tuple[str, Capacity], list[tuple[str, int, int, bool]]] = {}
    for name, entries in catalog.by_file().items():
        with suppress(Damaged, FileNotFoundError):  # evidence for verify, or already rewritten
            (manifests,) = Record(root, name).columns("arrays")
            size = (root / name).stat().st_size
            capacity = WITHOUT_ARRAYS if set(manifests) == {"{}"} else WITH_ARRAYS
            holed = len(entries) < len(manifests)
            roomy = 2 * len(entries) < capacity.items and 2 * size < capacity.size
            if holed or (roomy and size < _SMALL_BYTES):
                group = small.setdefault((entries[0].kind, capacity), [])
                group.append((name, len(entries), size, holed))
    for (_, capacity), records in small.items():
        runs: list[dict[str, bool]] = [{}]
        items = total = 0
        for name, count, size, holed in records:
            if items + count > capacity.items or total + size > WITH_ARRAYS.size:
                runs.append({})
                items = total = 0
            runs[-1][name] = holed
            items, total = items + count, total + size
        yield from (set(run) for run in runs if len(run) > 1 or any(run.values()))


def _merge(writer: Writer, files: set[str], report: GcReport) -> None:
    root = writer.root
    records = OpenRecords(root)
    rows, damaged = [], set()
    for entry in writer.catalog:
        if entry.file in files:
            try:
                rows.append((entry.file, records.get(entry.file).row(entry)))
            except Damaged:
                damaged.add(entry.file)
    records.clear()
    merged = sorted({file for file, _ in rows} - damaged)
    copies = write_rows(root, (row for file, row in rows if file not in damaged))
    writer.move(copies)
    written = sum((root / name).stat().st_size for name in copies.files)
    report.freed_bytes += disk.delete(root, merged) - written
    report.compacted += len(merged)
    report.deleted_files += len(merged)
