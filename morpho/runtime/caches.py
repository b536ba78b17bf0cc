"""Somewhere for numba and matplotlib to keep their caches, where the usual places are read-only."""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path


def provide_caches() -> None:
    """Point them at a private temporary folder if they would find no other. Loads neither.

    Without one, numba refuses to define any kernel that asks to be cached.
    """
    if sys.platform == "win32":
        return
    home = Path(os.path.expanduser("~"))
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    own = Path(os.environ.get("XDG_CACHE_HOME") or home / usual)
    if _can_write(own / "numba"):
        return
    package = Path(__file__).parent.parent
    places = [package / "mesh" / "__pycache__", os.environ.get("NUMBA_CACHE_DIR")]
    with suppress(OSError):  # with no temporary folder either, what needs no kernel still runs
        if not any(_can_write(Path(place)) for place in places if place):
            os.environ["NUMBA_CACHE_DIR"] = folder = str(_private_folder() / "numba")
            if "numba" in sys.modules:
                sys.modules["numba"].config.CACHE_DIR = folder
        if "MPLCONFIGDIR" not in os.environ and not _can_write(home / ".config" / "matplotlib"):
            os.environ["MPLCONFIGDIR"] = str(_private_folder() / "matplotlib")


def _can_write(folder: Path) -> bool:
    """Whether files can be made in the folder, or the folder itself."""
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)


def _private_folder() -> Path:
    """The same one each time, unless others could write to it: what is cached gets run."""
    import tempfile

    folder = Path(tempfile.gettempdir()) / f"morpho-cache-{os.getuid()}"
    with suppress(FileExistsError):
        folder.mkdir(mode=0o700)
    found = folder.lstat()
    if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o022:
        return folder
    return Path(tempfile.mkdtemp(prefix="morpho-cache-"))
