"""Crash-safe storage of arrays and metadata in a folder of HDF5 files.

Items are written to immutable records, and become part of the store when the catalog is replaced.
docs/store-format.md describes the files.
"""

from morpho_store.collecting import GcReport
from morpho_store.errors import (
    Conflict,
    Damaged,
    DamagedCatalog,
    DiskError,
    InvalidItem,
    Missing,
    NewerVersion,
    NotAStore,
    ReadOnly,
    StoreError,
    Vanished,
)
from morpho_store.hdf import FORMAT_VERSION
from morpho_store.items import Entry, Item, from_json, metas
from morpho_store.records import Staged, write_records
from morpho_store.store import Store
from morpho_store.strays import Stray
from morpho_store.verifying import Damage

__all__ = [
    "FORMAT_VERSION",
    "Conflict",
    "Damage",
    "Damaged",
    "DamagedCatalog",
    "DiskError",
    "Entry",
    "GcReport",
    "InvalidItem",
    "Item",
    "Missing",
    "NewerVersion",
    "NotAStore",
    "ReadOnly",
    "Staged",
    "Store",
    "StoreError",
    "Stray",
    "Vanished",
    "from_json",
    "metas",
    "write_records",
]
