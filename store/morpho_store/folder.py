"""Telling a store's folder from any other, and making a new one."""

import os
import stat
from pathlib import Path

from morpho_store import catalog as catalogs
from morpho_store import commits, disk, journal
from morpho_store.errors import DamagedCatalog, NotAStore

_LEFT_BY_FILE_BROWSERS = {".DS_Store", "Thumbs.db", "desktop.ini"}


def holds_history(root: Path) -> bool:
    return bool(journal.generations(root) or disk.record_files(root))


def ensure_store(root: Path, create: bool) -> None:
    """Return once `root` has a catalog, making an empty store if that is allowed and safe."""
    if _has_catalog(root):
        return
    if not create:
        found = "is an empty folder, not a store" if root.exists() else "does not exist"
        raise NotAStore(f"{root} {found}. Check the path, or create a store there.")
    disk.make_folder(root, shared=False)
    with commits.locked(root):
        if not _has_catalog(root):
            commits.undo_unfinished(root)
            commits.install(root, catalogs.Catalog(stamp=catalogs.new_stamp()), None)


def _has_catalog(root: Path) -> bool:
    """False where a store could be made; raises if the folder holds something else."""
    if (root / disk.CATALOG).exists():
        return True
    if not root.exists():
        return False
    names = set(os.listdir(root)) - _LEFT_BY_FILE_BROWSERS - {disk.LOCK, journal.next_catalog(0)}
    used = holds_history(root)
    if (root / disk.CATALOG).exists():  # another process has just made it
        return True
    if used:
        raise DamagedCatalog(f"{root} has records but has lost {disk.CATALOG}. {catalogs.REBUILD}")
    if names:
        raise NotAStore(
            f"{root} is not a morpho store: it has no {disk.CATALOG}, and holds other files, such "
            f"as {min(names)!r}. Give a store's folder, or a new or empty one to create a store."
        )
    return False


def load_catalog(root: Path) -> catalogs.Catalog:
    """The catalog of a folder that is not yet known to be a store."""
    try:
        return catalogs.load(root)
    except DamagedCatalog as error:
        if holds_history(root) or (root / disk.LOCK).exists():
            raise
        raise NotAStore(
            f"{root} is not a morpho store: its {disk.CATALOG} is not a store's catalog, and it "
            "has no records. Check the path."
        ) from error


def writable(root: Path) -> bool:
    """Write protection is respected even for the superuser, whom the system would let through."""
    anyone = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
    return root.is_dir() and os.access(root, os.W_OK) and bool(root.stat().st_mode & anyone)
