"""Paths as users give them."""

import os
from pathlib import Path

from morpho.errors import InputError


def as_path(given: object, what: str = "A path") -> Path:
    """The path with ``~`` expanded."""
    if not isinstance(given, str | os.PathLike) or given == "" or "\0" in str(given):
        raise InputError(f"{what} is {given!r:.60}; give a path.")
    return Path(os.path.expanduser(given))
