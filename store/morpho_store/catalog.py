"""The catalog: the list of committed items, in commit order.

`catalog.h5` holds the newest entries and names the immutable pages that hold the older ones, so
that a commit writes, and a refresh reads, little more than what changed.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain, repeat
from pathlib import Path

import h5py

from morpho_store import disk, hdf
from morpho_store.errors import Damaged, DamagedCatalog, NewerVersion, NotAStore
from morpho_store.items import Entry
from morpho_store.records import HEADER_COLUMNS

ENTRY_COLUMNS = (*HEADER_COLUMNS, "file", "row", "sequence", "time")
PAGE_ENTRIES = 4096
PAGE_BYTES = 4 << 20
REBUILD = "Rebuild the catalog from the records with `morpho verify --rebuild`."

SIGNATURE = b"morpho-store catalog "  # how the file begins

_STAMP_BYTES = 64

Versions = Mapping[str, int] | None


@dataclass(frozen=True, eq=False)
class Page:
    name: str
    entries: Sequence[Entry]

    @cached_property
    def kinds(self) -> set[tuple[str, int]]:
        return {(entry.kind, entry.version) for entry in self.entries}


@dataclass(frozen=True, eq=False)
class Catalog:
    """The store's content after one commit. Never changed, so threads share it freely."""

    generation: int = 0
    next_sequence: int = 0
    pages: tuple[Page, ...] = ()
    newest: Page = Page(disk.CATALOG, ())
    by_key: Mapping[str, Entry] = field(default_factory=dict)
    stamp: bytes = b""  # the file's first bytes, which differ with each write

    def __iter__(self) -> Iterator[Entry]:
        return self.after(-1)

    def after(self, sequence: int) -> Iterator[Entry]:
        """The entries of the pages that reach past `sequence`."""
        return chain.from_iterable(
            page.entries
            for page in (*self.pages, self.newest)
            if page.entries and page.entries[-1].sequence > sequence
        )

    def by_file(self) -> dict[str, list[Entry]]:
        files: dict[str, list[Entry]] = {}
        for entry in self:
            files.setdefault(entry.file, []).append(entry)
        return files

    def check_versions(self, root: Path, versions: Versions) -> None:
        if versions is None:
            return
        for kind, version in sorted(self.newest.kinds.union(*(p.kinds for p in self.pages))):
            if version > versions.get(kind, 0):
                known = f"up to version {versions[kind]}" if kind in versions else "no such kind"
                raise NewerVersion(
                    f"{root} holds {kind!r} records of version {version}, but this release reads "
                    f"{known}: upgrade morpho."
                )


def load(root: Path, known: Catalog | None = None) -> Catalog:
    """The catalog on the disk: `known` itself if that is still current."""
    while True:
        try:
            with hdf.parsing(disk.CATALOG), open(disk.inside(root, disk.CATALOG), "rb") as file:
                stamp = file.read(_STAMP_BYTES)
                if known is not None and known.stamp and stamp == known.stamp:
                    return known
                content = stamp + file.read()
            try:
                return _parse(root, content, known.pages if known else ())
            except Damaged:
                # A commit may have replaced a page since the catalog was read.
                with hdf.parsing(disk.CATALOG), open(root / disk.CATALOG, "rb") as file:
                    if file.read(_STAMP_BYTES) == stamp:
                        raise
        except Damaged as error:
            raise DamagedCatalog(f"{root}: {str(error).rstrip('.')}. {REBUILD}") from error


def load_copy(root: Path, name: str, known: Catalog) -> Catalog:
    """A catalog that lies in the store under another name."""
    with hdf.parsing(name):
        return _parse(root, disk.inside(root, name).read_bytes(), known.pages)


def _parse(root: Path, content: bytes, known: Sequence[Page]) -> Catalog:
    have = {page.name: page for page in known}
    with hdf.parsing(disk.CATALOG), hdf.open_file(content, "catalog", root) as file:
        names = hdf.read_column(file, "pages")
        if not all(map(disk.PAGE_NAME.fullmatch, names)):
            raise ValueError("it names a page outside the store")
        pages = tuple(have.get(name) or _load_page(root, name) for name in names)
        return _assemble(file, pages, content[:_STAMP_BYTES])


def _load_page(root: Path, name: str) -> Page:
    with hdf.parsing(name), hdf.open_file(disk.inside(root, name), "page", root / name) as file:
        return Page(name, _read_entries(file))


def load_pack(path: Path) -> Catalog:
    try:
        with hdf.parsing(path):
            file = hdf.open_file(path, "pack", path)
    except Damaged as error:
        raise NotAStore(
            f"{path} is not a morpho store, or is a damaged copy of one ({error.__cause__}). "
            "Give a store's folder, or a file made by `morpho pack`."
        ) from error
    try:
        with hdf.parsing(path), file:
            return _assemble(file, (), b"")
    except Damaged as error:
        raise Damaged(f"{error}. Copy or pack it again.") from error


def _assemble(file: h5py.File, pages: tuple[Page, ...], stamp: bytes) -> Catalog:
    newest = Page(disk.CATALOG, _read_entries(file))
    by_key = {entry.key: entry for page in (*pages, newest) for entry in page.entries}
    if len(by_key) != file.attrs["count"]:
        raise ValueError(f"it lists {len(by_key)} items, but should list {file.attrs['count']}")
    generation, next_sequence = int(file.attrs["generation"]), int(file.attrs["next_sequence"])
    return Catalog(generation, next_sequence, pages, newest, by_key, stamp)


def _read_entries(file: h5py.File) -> list[Entry]:
    columns = hdf.read_columns(hdf.member(file, "entries"), ENTRY_COLUMNS)
    for name in set(columns[ENTRY_COLUMNS.index("file")]):
        if not disk.RECORD_NAME.fullmatch(name):
            raise ValueError(f"it names {name!r}, which is not a record inside the store")
    return list(map(tuple.__new__, repeat(Entry), zip(*columns, strict=True)))  # `_make`, faster


def _write_entries(file: h5py.File, entries: Sequence[Entry]) -> None:
    hdf.write_columns(file.create_group("entries"), hdf.transposed(ENTRY_COLUMNS, entries))


def fill_catalog(file: h5py.File, catalog: Catalog) -> None:
    file.attrs["generation"] = catalog.generation
    file.attrs["next_sequence"] = catalog.next_sequence
    file.attrs["count"] = len(catalog.by_key)
    hdf.write_columns(file, {"pages": [page.name for page in catalog.pages]})
    _write_entries(file, catalog.newest.entries)


def image(catalog: Catalog) -> memoryview:
    return hdf.image("catalog", partial(fill_catalog, catalog=catalog), catalog.stamp)


def new_stamp() -> bytes:
    return (SIGNATURE + f"{disk.unique()}\n".encode()).ljust(_STAMP_BYTES, b"\0")


def successor(
    root: Path,
    catalog: Catalog,
    added: Sequence[Entry],
    moved: Sequence[Entry],
    removed: Sequence[Entry],
) -> Catalog:
    """The next generation. Writes the pages that it needs, but not `catalog.h5`."""
    by_key = dict(catalog.by_key)
    for entry in removed:
        del by_key[entry.key]
    by_key.update((entry.key, entry) for entry in chain(moved, added))
    changes: dict[int, Entry | None] = {entry.sequence: entry for entry in moved}
    changes.update((entry.sequence, None) for entry in removed)

    def revised(page: Page) -> list[Entry]:
        return [new for old in page.entries if (new := changes.get(old.sequence, old))]

    pages = []
    for page in catalog.pages:
        first, last = page.entries[0].sequence, page.entries[-1].sequence
        if not any(first <= sequence <= last for sequence in changes):
            pages.append(page)
        elif entries := revised(page):
            pages.append(_write_page(root, entries))
    newest: list[Entry] = []
    size = 0
    for entry in chain(revised(catalog.newest), added):
        newest.append(entry)
        size += len(entry.meta_json) + len(entry.depends_json)
        if len(newest) >= PAGE_ENTRIES or size >= PAGE_BYTES:
            pages.append(_write_page(root, newest))
            newest, size = [], 0
    return Catalog(
        catalog.generation + 1,
        max(catalog.next_sequence, added[-1].sequence + 1 if added else 0),
        tuple(pages),
        Page(disk.CATALOG, newest),
        by_key,
        new_stamp(),
    )


def _write_page(root: Path, entries: list[Entry]) -> Page:
    name = f"{disk.PAGES}/{disk.unique()}.h5"
    disk.publish(root, name, hdf.image("page", partial(_write_entries, entries=entries)))
    return Page(name, entries)
