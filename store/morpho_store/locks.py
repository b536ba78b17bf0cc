"""File locks that the system releases when their holder dies."""

import errno
import os
import stat
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from morpho_store import disk
from morpho_store.errors import DiskError

if TYPE_CHECKING:
    from filelock import BaseFileLock

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL)


def file_lock(path: Path, timeout: float) -> "BaseFileLock":
    """A lock on `path`, not yet taken. Raises `DiskError` on a file system without locks.

    There filelock would wait in vain, or fall back on a marker file that outlives a dead holder.
    """
    import filelock  # slow to import, and readers never need it

    try:
        descriptor = os.open(path, os.O_RDWR)
    except FileNotFoundError:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        disk.share(path)
        mode = stat.S_IMODE(os.fstat(descriptor).st_mode)
        _try_locking(descriptor, path)
    finally:
        os.close(descriptor)
    return filelock.FileLock(path, timeout=timeout, mode=mode, thread_local=False)


def _try_locking(descriptor: int, path: Path) -> None:
    if sys.platform == "win32":
        return
    import fcntl

    try:
        with suppress(BlockingIOError, PermissionError):  # it is held, so locks work
            fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
            fcntl.flock(descriptor, fcntl.LOCK_UN)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        raise DiskError(
            f"The file system of {path.parent} has no locks ({error.strerror}), so a store on it "
            "can be read but not changed. Work on a copy on another disk, or have it mounted with "
            "locks: the option flock on Lustre, a lock daemon on NFS."
        ) from error
