"""Making removed items leave the disk.

A purge first writes down what it is after, and deletes that note last. Whoever finds the note
can finish the job.
"""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec

from morpho_store import catalog as catalogs
from morpho_store import disk, hdf, scratch, strays
from morpho_store.commits import Writer
from morpho_store.errors import Damaged, StoreError, Vanished
from morpho_store.items import Entry, from_json, to_json
from morpho_store.reading import OpenRecords, Record
from morpho_store.records import Staged, write_rows

_NOTE = re.compile(r"purges/[0-9a-f]{32}\.json")


class _Note(msgspec.Struct):
    keys: list[str]
    owners: list[str]
    files: list[str]  # records known to hold them, should their tables be unreadable
    generation: int = -1  # of the catalog that the purge's commit is to follow
    put: list[tuple[str, str, int]] = []  # the staged items of that commit

    def doomed(self, writer: Writer) -> list[Entry]:
        keys, owners = set(self.keys), set(self.owners)
        return [entry for entry in writer.catalog if entry.key in keys or entry.owner in owners]

    def commit(self, writer: Writer) -> None:
        remove = [entry.key for entry in self.doomed(writer)]
        writer.commit([Staged(places=tuple(self.put))], remove, in_place=True)


@dataclass
class _Targets:
    keys: set[str]
    owners: set[str]
    files: set[str]


def purge(
    writer: Writer, keys: Collection[str], owners: Collection[str], staged: Staged
) -> list[Entry]:
    """Commit the removal together with `staged`, then erase. Returns the entries removed."""
    root, name = writer.root, f"{disk.PURGES}/{disk.unique()}.json"
    note = _Note(sorted(keys), sorted(owners), [], writer.catalog.generation, list(staged.places))
    doomed = note.doomed(writer)
    note.files = sorted({entry.file for entry in doomed})
    try:
        disk.publish(root, name, to_json(msgspec.structs.asdict(note)).encode())
        note.commit(writer)
    except BaseException:
        # The caller learns that it failed, so no one else is to commit it.
        with suppress(OSError, StoreError):
            if catalogs.load(root, writer.catalog).generation == note.generation:
                disk.delete(root, [name])
        raise
    _erase(writer, {name: note})
    return doomed


def pending(root: Path) -> dict[str, _Note | None]:
    """The notes of unfinished purges by name, with None for one that is unreadable."""
    notes: dict[str, _Note | None] = dict.fromkeys(disk.listing(root, disk.PURGES, _NOTE))
    for name in notes:
        with suppress(Damaged), hdf.parsing(name), suppress(msgspec.ValidationError):
            notes[name] = msgspec.convert(from_json(disk.inside(root, name).read_text()), _Note)
    return notes


def awaited(root: Path) -> set[str]:
    """The records that unfinished purges may yet commit."""
    return {file for note in pending(root).values() if note for _, file, _ in note.put}


def finish(writer: Writer) -> int:
    """Carry out what killed purges left undone, their commits included. Returns their number."""
    notes = pending(writer.root)
    for note in notes.values():
        if note and note.generation == writer.catalog.generation:
            with suppress(Vanished, Damaged):  # then it never took place, nor claimed to
                note.commit(writer)
    if notes:
        _erase(writer, notes)
    return len(notes)


def _erase(writer: Writer, notes: dict[str, _Note | None]) -> None:
    """Erase every uncommitted or removed copy of what the notes name, and then the notes."""
    root, targets = writer.root, _targets(notes.values())
    # Half-written files cannot say whose they are. They go first: one that is renamed before
    # this is found among the records.
    disk.delete(root, disk.listing(root, disk.TEMPORARY))
    live = writer.catalog.by_file()
    strays.delete_copies(root, set(live))
    for name in disk.record_files(root):
        entries = live.get(name, [])
        if _holds_remains(root, name, entries, targets):
            writer.move(write_rows(root, map(OpenRecords(root).salvage, entries)))
            disk.delete(root, [name])
    writer.delete_unused_pages()
    scratch.reclaim(root, grace=24 * 3600)
    disk.delete(root, [disk.SET_ASIDE])
    disk.delete(root, list(notes))


def _targets(notes: Collection[_Note | None]) -> _Targets | None:
    """None if a note is unreadable: then all that is not committed has to go."""
    targets = _Targets(set(), set(), set())
    for note in notes:
        if note is None:
            return None
        targets.keys.update(note.keys)
        targets.owners.update(note.owners)
        targets.files.update(note.files)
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
