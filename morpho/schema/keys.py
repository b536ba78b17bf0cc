"""Keys made from content, and the provenance that goes with a record."""

from __future__ import annotations

import hashlib
import json
import platform
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

# Part of the key of everything computed. Raise it when a change alters any stored number, so
# that earlier results are reported as stale and are never served as today's answer.
METHOD_VERSION = 1

_LIBRARIES = ("morpho-wfs", "numpy", "scipy", "ducc0", "numba", "formulaic", "nibabel", "h5py")


def digest(*things: Any) -> str:
    """A 96-bit hash of JSON values, which may hold arrays."""
    text = json.dumps(things, sort_keys=True, default=_describe)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _describe(thing: Any) -> Any:
    if isinstance(thing, np.generic):
        return thing.item()
    if not isinstance(thing, np.ndarray) or thing.dtype.hasobject:
        raise TypeError(f"a {type(thing).__name__} cannot be part of a key")
    content = hashlib.sha256(np.ascontiguousarray(thing).reshape(-1).view(np.uint8).data)
    return [thing.dtype.str, thing.shape, content.hexdigest()]


@cache
def software() -> dict[str, str]:
    """Versions of Python and of the libraries that decide a result."""
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "unknown"
    return versions


def plain(value: Any) -> Any:
    """The value as strict JSON: Python numbers and lists, with None for NaN and infinity."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not np.isfinite(value) else value
