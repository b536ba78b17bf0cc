"""Paths as users give them."""

import os
from pathlib import Path

from morpho.errors import InputError


def as_path(given: object, what: str = "A path") -> Path:
    """The path with ``~`` expanded."""
    if not isinstance(given, str | os.PathLike) or given == "" or "\0" in str(given):
        raise InputError(f"{what} is {given!r:.60}; give a path.")
    path = os.path.expanduser(given)
    first = Path(path).parts[0] if Path(path).parts else ""
    if first.startswith("~") and first != path and not os.path.lexists(first):
        raise InputError(
            f"{what} is {path!r}, but no user's home is called {first}. For a folder in your own, "
            f"write ~/{path[1:]}."
        )
    return Path(path)
