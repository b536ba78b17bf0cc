"""Files in a store's folder that morpho did not put there, such as a sync client's copies."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

from morpho_store import catalog as catalogs
from morpho_store import disk
from morpho_store.catalog import Catalog
from morpho_store.errors import StoreError
from morpho_store.items import Entry

Role = Literal["catalog", "data", "journal", "other"]

_OURS = re.compile(
    r"catalog\.h5|catalog\.[0-9]{12}\.next|commits/[0-9]{12}\.h5|purges/[0-9a-f]{32}\.json"
    rf"|{disk.RECORD_NAME.pattern}|{disk.PAGE_NAME.pattern}"
)
_WORKING_FOLDERS = (disk.TEMPORARY, disk.SCRATCH, disk.SET_ASIDE)
# Left by file browsers and sync clients, and free of any content.
_LITTER = re.compile(
    r"\.DS_Store|Thumbs\.db|desktop\.ini|Icon\r|\._.*|\.dropbox|\.stignore|morpho.*\.lock.*"
)
# Every client keeps a file's stem in the name of its copy.
_DATA = re.compile(r"(?<![0-9a-f])([0-9a-f]{32})(?![0-9a-f]).*\.(?:h5|json|tmp)")
_JOURNAL = re.compile(r"[0-9]{12}(?![0-9a-f]).*\.h5.*")


class Stray(NamedTuple):
    """A copy of the catalog, of "data" (a record or a page) or of the journal; or an "other" file.

    `lost` has the entries that a copy of the catalog lists and the store's own does not.
    """

    name: str
    role: Role
    lost: tuple[Entry, ...] = ()


def find(root: Path, catalog: Catalog) -> list[Stray]:
    return [
        Stray(name, role, _lost(root, name, catalog) if role == "catalog" else ())
        for name, role in sorted(_walk(root))
    ]


def _walk(root: Path) -> Iterator[tuple[str, Role]]:
    for folder, inner, files in os.walk(root):
        here = Path(folder).relative_to(root)
        if not here.parts:
            inner[:] = [name for name in inner if name not in _WORKING_FOLDERS]
        elif disk.CATALOG in files:  # a backup, or a store in its own right
            inner.clear()
            yield here.as_posix(), "other"
            continue
        for file in files:
            name = (here / file).as_posix()
            if not _OURS.fullmatch(name) and not _LITTER.fullmatch(file):
                yield name, _role(root / name)


def _role(path: Path) -> Role:
    if path.is_symlink() or not path.is_file():
        return "other"
    if _DATA.search(path.name):
        return "data"
    if _JOURNAL.fullmatch(path.name) and path.parent.name.startswith(disk.COMMITS):
        return "journal"
    with suppress(OSError), open(path, "rb") as file:
        if file.read(len(catalogs.SIGNATURE)) == catalogs.SIGNATURE:
            return "catalog"
    return "other"


def _lost(root: Path, name: str, catalog: Catalog) -> tuple[Entry, ...]:
    """What was removed on purpose has lost its record too, or will at the next gc."""
    try:
        copy = catalogs.load_copy(root, name, catalog)
    except StoreError:
        return ()
    lacking = (entry for entry in copy if entry.key not in catalog.by_key)
    return tuple(entry for entry in lacking if (root / entry.file).exists())


def delete_copies(root: Path, needed: set[str]) -> None:
    """Delete the copies that may hold items. One that stands for a missing record becomes it."""
    for name, role in list(_walk(root)):
        if role == "data" and (match := _DATA.search(os.path.basename(name))):
            original = disk.record_name(match[1])
            if original in needed and not (root / original).exists():
                disk.make_folder((root / original).parent)
                os.replace(root / name, root / original)
        if role in ("catalog", "data"):
            disk.delete(root, [name])
