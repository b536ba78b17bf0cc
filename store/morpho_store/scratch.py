"""Temporary folders inside a store, and reclaiming those whose process has died."""

import hashlib
import platform
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from morpho_store import disk, locks

_NAME = re.compile(r"scratch/[0-9a-f]{8}-[0-9a-f]{32}")


def _host() -> str:
    return hashlib.sha256(platform.node().encode()).hexdigest()[:8]


@contextmanager
def scratch_folder(root: Path) -> Iterator[Path]:
    """A new folder, marked as in use by a lock that ends with this process."""
    folder = disk.inside(root, disk.SCRATCH) / f"{_host()}-{disk.unique()}"
    marker = folder.with_suffix(".lock")
    with ExitStack() as stack:
        with disk.reporting(f"make a scratch folder in {root}"):
            disk.make_folder(folder.parent)
            stack.callback(marker.unlink, missing_ok=True)
            stack.enter_context(locks.file_lock(marker, timeout=-1))
            disk.make_folder(folder)
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        yield folder


def folders(root: Path) -> list[str]:
    return disk.listing(root, disk.SCRATCH, _NAME)


def reclaim(root: Path, grace: float) -> tuple[int, int]:
    """Delete abandoned folders. Returns their number and their bytes.

    Some network file systems keep locks to one machine, so another machine's folder must also
    have been left alone for `grace` seconds.
    """
    import filelock

    count = size = 0
    for name in folders(root):
        with suppress(filelock.Timeout, FileNotFoundError, PermissionError):
            ours = name.startswith(f"{disk.SCRATCH}/{_host()}-")
            if not ours and time.time() - (root / name).lstat().st_mtime < grace:
                continue
            with locks.file_lock(disk.inside(root, f"{name}.lock"), timeout=0):
                size += disk.delete(root, [name])
            disk.delete(root, [f"{name}.lock"])
            count += 1
    return count, size
