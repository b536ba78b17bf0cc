"""The journal: a small file per commit, from which a lost catalog is rebuilt.

Records say what an item is; the journal says which of their rows were committed, in what order,
and which were removed. It holds no key, owner or content, so a purge need not touch it.
"""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import h5py

from morpho_store import disk, hdf
from morpho_store.catalog import Catalog
from morpho_store.errors import Damaged
from morpho_store.items import Entry

_NAME = re.compile(r"commits/[0-9]{12}\.h5")
_NEXT_CATALOG = re.compile(r"catalog\.([0-9]{12})\.next")


class Placed(NamedTuple):
    sequence: int
    time: str
    file: str
    row: int


@dataclass(frozen=True)
class Commit:
    generation: int
    next_sequence: int
    snapshot: bool  # `placed` is the whole catalog, so earlier commits are not needed
    placed: Sequence[Placed]
    removed: Sequence[int] = ()


def name_of(generation: int) -> str:
    return f"{disk.COMMITS}/{generation:012d}.h5"


def next_catalog(generation: int) -> str:
    """The name of a catalog before its commit. While it exists, that commit has not happened."""
    return f"catalog.{generation:012d}.next"


def generations(root: Path) -> list[int]:
    return [int(name[-15:-3]) for name in disk.listing(root, disk.COMMITS, _NAME)]


def unfinished(root: Path) -> list[int]:
    matches = map(_NEXT_CATALOG.fullmatch, os.listdir(root))
    return [int(match[1]) for match in matches if match]


def landed(root: Path) -> list[int]:
    """The generations whose commits took effect."""
    written = generations(root)
    return sorted(set(written) - set(unfinished(root)))


def placed(entries: Iterable[Entry]) -> list[Placed]:
    return [Placed(entry.sequence, entry.time, entry.file, entry.row) for entry in entries]


def snapshot_of(catalog: Catalog) -> Commit:
    return Commit(catalog.generation, catalog.next_sequence, True, placed(catalog))


def write(root: Path, commit: Commit) -> None:
    def fill(file: h5py.File) -> None:
        file.attrs["generation"] = commit.generation
        file.attrs["next_sequence"] = commit.next_sequence
        file.attrs["snapshot"] = int(commit.snapshot)
        hdf.write_columns(file, {"removed": commit.removed})
        columns = hdf.transposed(Placed._fields, commit.placed)
        hdf.write_columns(file.create_group("placed"), columns)

    disk.publish(root, name_of(commit.generation), hdf.image("commit", fill))


def read(root: Path, generation: int) -> Commit:
    name = name_of(generation)
    with hdf.parsing(name), hdf.open_file(disk.inside(root, name), "commit", root / name) as file:
        if file.attrs["generation"] != generation:
            raise ValueError(f"it is commit {file.attrs['generation']}")
        columns = hdf.read_columns(hdf.member(file, "placed"), Placed._fields)
        return Commit(
            generation,
            int(file.attrs["next_sequence"]),
            bool(file.attrs["snapshot"]),
            list(map(Placed._make, zip(*columns, strict=True))),
            hdf.read_column(file, "removed"),
        )


def history(root: Path, last: int, on_damage: Callable[[str, str], None]) -> list[Commit]:
    """The commits from the latest snapshot to `last`. `on_damage` gets (file, problem)."""
    commits = []
    expected = last
    for generation in [*(g for g in reversed(generations(root)) if 0 < g <= last), 0]:
        if generation < expected:
            earlier = expected - generation - 1
            more = f", with {earlier} before it" if earlier else ""
            on_damage(name_of(expected), f"{name_of(expected)} is missing{more}")
        if generation == 0:
            break
        expected = generation - 1
        try:
            commits.append(read(root, generation))
        except Damaged as error:
            on_damage(name_of(generation), str(error))
            continue
        if commits[-1].snapshot:
            break
    return commits[::-1]


def replay(commits: Iterable[Commit]) -> list[Placed]:
    """Where the committed items are after these commits, in sequence order."""
    live: dict[int, Placed] = {}
    for commit in commits:
        for sequence in commit.removed:
            live.pop(sequence, None)
        live.update((place.sequence, place) for place in commit.placed)
    return sorted(live.values())


def condense(root: Path, catalog: Catalog) -> int:
    """Replace the journal by one snapshot. Needs the writer lock; returns the bytes deleted."""
    if catalog.generation == 0:
        return 0
    write(root, snapshot_of(catalog))
    return disk.delete(root, [name_of(g) for g in generations(root) if g < catalog.generation])
