"""The names of a store's files, and writing them so that a crash leaves old or new, never half."""

import errno
import os
import re
import shutil
import stat
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from morpho_store.errors import Damaged, DiskError

CATALOG = "catalog.h5"
LOCK = "morpho.lock"
RECORDS = "records"
PAGES = "pages"
COMMITS = "commits"
PURGES = "purges"
SCRATCH = "scratch"
SET_ASIDE = "damaged"
TEMPORARY = "tmp"

RECORD_NAME = re.compile(r"records/[0-9a-f]{2}/[0-9a-f]{32}\.h5")
PAGE_NAME = re.compile(r"pages/[0-9a-f]{32}\.h5")
TEMPORARY_NAME = re.compile(r"tmp/[0-9a-f]{32}\.tmp")


def unique() -> str:
    return uuid.uuid4().hex


def new_record_name() -> str:
    return record_name(unique())


def record_name(stem: str) -> str:
    return f"{RECORDS}/{stem[:2]}/{stem}.h5"


def inside(root: Path, name: str) -> Path:
    """`root / name`, refused if a symbolic link takes it out of the store."""
    path = root / name
    if not Path(os.path.realpath(path)).is_relative_to(os.path.realpath(root)):
        raise Damaged(f"{path} leads outside the store. Replace the link by what it points to.")
    return path


def listing(root: Path, folder: str, pattern: re.Pattern[str] | None = None) -> list[str]:
    """The sorted names, from the root, of what a folder holds."""
    try:
        names = [f"{folder}/{name}" for name in os.listdir(inside(root, folder))]
    except (FileNotFoundError, NotADirectoryError):
        return []
    return sorted(name for name in names if pattern is None or pattern.fullmatch(name))


def record_files(root: Path) -> list[str]:
    folders = listing(root, RECORDS, re.compile(r"records/[0-9a-f]{2}"))
    return [name for folder in folders for name in listing(root, folder, RECORD_NAME)]


@contextmanager
def reporting(action: str) -> Iterator[None]:
    """Turn the system's refusals into `DiskError`."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some disk space" if full else "Check the disk and your permissions"
        if error.errno == errno.EACCES:
            remedy += " (to share a store with its group, its owner runs chmod -R g+rwX on it)"
        raise DiskError(
            f"Cannot {action}: {error}. {remedy}, then try again; earlier commits are intact."
        ) from error


def sync_folder(folder: Path) -> None:
    """Make renames and deletions in a folder survive a power cut, where the system can."""
    if os.name == "nt":
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


def share(path: Path) -> None:
    """In a folder that its group may write to, give that group the same rights over `path`.

    So a shared store stays shared, whatever the umask and first group of the member who writes.
    """
    parent = path.parent.stat()
    if sys.platform == "win32" or not parent.st_mode & stat.S_IWGRP:
        return
    with suppress(OSError):  # another member's file, or a file system that has no such rights
        own = path.lstat()
        rights = stat.S_IRGRP | stat.S_IWGRP
        if stat.S_ISDIR(own.st_mode):
            rights |= stat.S_IXGRP | (parent.st_mode & stat.S_ISGID)
        if own.st_gid != parent.st_gid:
            os.chown(path, -1, parent.st_gid, follow_symlinks=False)
        if own.st_mode & rights != rights:
            os.chmod(path, stat.S_IMODE(own.st_mode) | rights)


def make_folder(folder: Path, shared: bool = True) -> None:
    """A store's own folder is not `shared`: who may enter it is for the umask to say."""
    if not folder.is_dir():
        make_folder(folder.parent, shared and not folder.parent.is_dir())
        folder.mkdir(exist_ok=True)
        sync_folder(folder.parent)
    if shared:
        share(folder)


def write_new(path: Path, content: bytes | memoryview) -> None:
    with open(path, "xb") as file:
        share(path)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def publish(root: Path, name: str, content: bytes | memoryview) -> None:
    """Write under a temporary name, flush to the disk, and rename to `name`."""
    target = inside(root, name)
    make_folder(target.parent)
    make_folder(inside(root, TEMPORARY))
    # A purge deletes every temporary file, even one being written: then write it again.
    for attempts_left in reversed(range(8)):
        temporary = root / TEMPORARY / f"{unique()}.tmp"
        try:
            write_new(temporary, content)
            os.replace(temporary, target)
            break
        except BaseException as error:
            with suppress(OSError):
                temporary.unlink()
            deleted = isinstance(error, OSError) and error.errno in (errno.ENOENT, errno.ESTALE)
            if not (deleted and attempts_left):
                raise
    sync_folder(target.parent)


def delete(root: Path, names: list[str]) -> int:
    """Delete files and folders durably, following no link. Returns the bytes that they held."""
    size = 0
    paths = [inside(root, os.path.dirname(name)) / os.path.basename(name) for name in names]
    for path in paths:
        with suppress(FileNotFoundError):
            if path.is_dir() and not path.is_symlink():
                size += sum(
                    os.lstat(os.path.join(folder, file)).st_size
                    for folder, _, files in os.walk(path)
                    for file in files
                )
                shutil.rmtree(path)
            else:
                size += path.lstat().st_size
                path.unlink()
    for folder in {path.parent for path in paths if path.parent.is_dir()}:
        sync_folder(folder)
    return size
