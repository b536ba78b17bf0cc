"""What goes into a store (`Item`), what the catalog says of it (`Entry`), and its hash."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import msgspec
import numpy as np

from morpho_store.errors import InvalidItem

NUMERIC = "biufc"  # numpy's kind codes


@dataclass(frozen=True, eq=False)
class Item:
    """Something to store.

    Attributes
    ----------
    key : str
        Opaque text, unique in the store.
    kind, version : str, int
        What the item is, and the version of that kind's layout.
    meta : dict
        Strict JSON. It is copied to the catalog, so that queries open no record.
    arrays : mapping of str to ndarray
        Numeric or boolean, of any shape.
    owner : str
        Whose data this is, for `Store.purge`.
    depends : tuple of str
        Keys of the items that this one was computed from, for `Store.verify`.
    """

    key: str
    kind: str
    meta: Mapping[str, Any]
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    version: int = 1
    owner: str = ""
    depends: tuple[str, ...] = ()


class Header(NamedTuple):
    """All of an item but its arrays, as a record's table holds it."""

    key: str
    kind: str
    version: int
    owner: str
    meta_json: str
    depends_json: str
    sha256: str


class _EntryFields(NamedTuple):
    key: str
    kind: str
    version: int
    owner: str
    meta_json: str
    depends_json: str
    sha256: str
    file: str
    row: int
    sequence: int
    time: str


class Entry(_EntryFields):
    """A committed item, as the catalog lists it.

    `sequence` rises in commit order and is never reused. `time` is that of the commit, in UTC.
    `sha256` covers the content, not the key or the place.
    """

    @cached_property
    def meta(self) -> dict[str, Any]:
        """The item's metadata. It is parsed once and shared: do not change it."""
        return from_json(self.meta_json)

    @cached_property
    def depends(self) -> tuple[str, ...]:
        return tuple(from_json(self.depends_json))

    @property
    def header(self) -> Header:
        return Header._make(self[: len(Header._fields)])

    def __repr__(self) -> str:
        return f"<Entry {self.sequence}: {self.kind} {self.key!r}>"


def metas(entries: Sequence[Entry]) -> list[dict[str, Any]]:
    """The `meta` of many entries, parsed into dicts that are the caller's own."""
    return [from_json(entry.meta_json) for entry in entries]


class Row(NamedTuple):
    """An item checked, hashed and ready for a record."""

    header: Header
    manifest: str  # JSON: each array's dtype, shape and SHA-256, by name
    arrays: Mapping[str, np.ndarray]


def _plain(value: object) -> object:
    if isinstance(value, np.integer | np.bool_ | np.float32 | np.float16):
        return value.item()
    raise TypeError(f"it holds a value of type {type(value).__name__}")


# ASCII only and on one line, so that any text survives, NUL and lone surrogates included.
to_json = json.JSONEncoder(allow_nan=False, separators=(",", ":"), default=_plain).encode


def from_json(text: str) -> Any:
    """As `json.loads`, in half the time."""
    try:
        return msgspec.json.decode(text)
    except msgspec.DecodeError:  # it refuses lone surrogates, which file names may hold
        return json.loads(text)


def raw_bytes(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def content_hash(header: Header | Entry, manifest: str) -> str:
    lines = (
        to_json(header.kind),
        str(header.version),
        to_json(header.owner),
        header.meta_json,
        header.depends_json,
        manifest,
    )
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()


def prepare(item: Item) -> Row:
    """Check an item and hash it."""
    try:
        _check_fields(item)
        meta = _meta_json(item.meta)
        arrays = {name: _storable(name, item.arrays[name]) for name in item.arrays}
    except ValueError as error:
        raise InvalidItem(f"Cannot store the {item.kind} item {item.key!r}: {error}.") from error
    manifest = {
        name: {
            "dtype": array.dtype.str,
            "shape": array.shape,
            "sha256": hashlib.sha256(raw_bytes(array)).hexdigest(),
        }
        for name, array in sorted(arrays.items())
    }
    manifest_json = to_json(manifest) if manifest else "{}"
    depends = to_json(list(item.depends)) if item.depends else "[]"
    fields = (item.key, item.kind, item.version, item.owner, meta, depends)
    sha256 = content_hash(Header(*fields, ""), manifest_json)
    return Row(Header(*fields, sha256), manifest_json, arrays)


def _check_fields(item: Item) -> None:
    for name, text in (("key", item.key), ("kind", item.kind), ("owner", item.owner)):
        if not isinstance(text, str):
            raise ValueError(f"its {name} must be text, not {text!r}")
    if not item.key or not item.kind:
        raise ValueError("its key and its kind must not be empty")
    if type(item.version) is not int or not 1 <= item.version < 2**31:
        raise ValueError(f"its version must be a whole number from 1, not {item.version!r}")
    if not isinstance(item.depends, tuple | list) or not all(
        isinstance(key, str) for key in item.depends
    ):
        raise ValueError(f"depends must be a tuple of keys, not {item.depends!r}")


def _meta_json(meta: Mapping[str, Any]) -> str:
    if not isinstance(meta, Mapping):
        raise ValueError(f"its meta must be a dict, not a {type(meta).__name__}")
    meta = dict(meta)
    try:
        text = to_json(meta)
    except (TypeError, ValueError, RecursionError) as error:
        raise ValueError(
            f"its meta is not strict JSON ({error}). Use text, finite numbers, booleans, lists "
            "and dicts, with None in place of NaN or infinity"
        ) from error
    _check_names(meta)
    return text


def _check_names(value: dict | list | tuple) -> None:
    """Refuse keys that JSON would turn into text without a word."""
    if isinstance(value, dict):
        for name in value:
            if not isinstance(name, str):
                raise ValueError(f"its meta has the key {name!r}, but JSON keys must be text")
    for inner in value.values() if isinstance(value, dict) else value:
        if isinstance(inner, (dict, list, tuple)):
            _check_names(inner)


def _storable(name: str, values: np.ndarray) -> np.ndarray:
    if not isinstance(name, str):
        raise ValueError(f"array names must be text, not {name!r}")
    if hasattr(values, "mask") and isinstance(values, np.ma.MaskedArray):
        raise ValueError(f"array {name!r} is masked; store its values and its mask apart")
    array = np.asarray(values)
    if array.dtype.kind not in NUMERIC:
        raise ValueError(
            f"array {name!r} has dtype {array.dtype}, but must be numeric or boolean; "
            "give text as uint8"
        )
    return np.asarray(array, dtype=array.dtype.newbyteorder("<"), order="C")
