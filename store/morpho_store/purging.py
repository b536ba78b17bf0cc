"""Making removed items leave the disk.

A purge first writes down what it is after, and deletes that note last. Whoever finds the note
can finish the job.
"""

import json
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from morpho_store import disk, hdf, scratch
from morpho_store.commits import Writer
from morpho_store.errors import Damaged
from morpho_store.items import Entry, to_json
from morpho_store.reading import OpenRecords, Record
from morpho_store.records import Staged, write_rows

_NOTE = re.compile(r"purges/[0-9a-f]{32}\.json")


@dataclass
class _Targets:
    keys: set[str]
    owners: set[str]
    files: set[str]  # records known to hold them, should their tables be unreadable


def purge(writer: Writer, keys: Collection[str], owner: str | None, staged: Staged) -> list[Entry]:
    """Commit the removal together with `staged`, then erase. Returns the entries removed."""
    doomed = [entry for entry in writer.catalog if entry.key in keys or entry.owner == owner]
    note = {
        "keys": sorted(keys),
        "owners": [] if owner is None else [owner],
        "files": sorted({entry.file for entry in doomed}),
    }
    disk.publish(writer.root, f"{disk.PURGES}/{disk.unique()}.json", to_json(note).encode())
    writer.commit([staged], remove=[entry.key for entry in doomed])
    finish(writer)
    return doomed


def pending(root: Path) -> list[str]:
    return disk.listing(root, disk.PURGES, _NOTE)


def finish(writer: Writer) -> int:
    """Erase every uncommitted or removed copy of what the notes name. Returns the notes' number."""
    root = writer.root
    notes = pending(root)
    if not notes:
        return 0
    targets = _read_notes(root, notes)
    # Half-written files cannot say whose they are. They go first: one that is renamed before
    # this is found among the records.
    disk.delete(root, disk.listing(root, disk.TEMPORARY, disk.TEMPORARY_NAME))
    live = writer.catalog.by_file()
    for name in disk.record_files(root):
        entries = live.get(name, [])
        if _holds_remains(root, name, entries, targets):
            writer.move(write_rows(root, map(OpenRecords(root).salvage, entries)))
            disk.delete(root, [name])
    writer.delete_unused_pages()
    scratch.reclaim(root, grace=24 * 3600)
    disk.delete(root, [disk.SET_ASIDE])
    disk.delete(root, notes)
    return len(notes)


def _read_notes(root: Path, notes: list[str]) -> _Targets | None:
    """None if a note is unreadable: then all that is not committed has to go."""
    targets = _Targets(set(), set(), set())
    for name in notes:
        try:
            with hdf.parsing(name):
                note = json.loads(disk.inside(root, name).read_bytes())
                targets.keys.update(note["keys"])
                targets.owners.update(note["owners"])
                targets.files.update(note["files"])
        except Damaged:
            return None
    return targets


def _holds_remains(root: Path, name: str, live: list[Entry], targets: _Targets | None) -> bool:
    try:
        keys, owners = Record(root, name).columns("key", "owner")
    except Damaged:
        if targets is None or not live or name in targets.files:
            return True
        content = disk.inside(root, name).read_bytes()
        lines = (f"{to_json(text)}\n".encode() for text in targets.keys | targets.owners)
        return any(line in content for line in lines)
    dead = set(range(len(keys))) - {entry.row for entry in live}
    return any(
        targets is None or keys[row] in targets.keys or owners[row] in targets.owners
        for row in dead
    )
