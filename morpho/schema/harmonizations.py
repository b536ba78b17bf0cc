"""A fitted ComBat, as a record."""

from __future__ import annotations

from typing import Any

import msgspec

from morpho.schema.connection import Archive
from morpho.schema.keys import plain
from morpho_store import Item

KIND = "harmonization"


class HarmonizationRecord(msgspec.Struct, frozen=True):
    """What was fitted, and what later scans must share with it. It names no subject."""

    measure: dict[str, Any]
    by: str
    keep: str
    sites: list[str]
    coding: dict[str, Any]  # the levels, means and knots of the kept terms
    points: str  # a digest of the sphere, grid or regions
    bandwidth: float
    degree: int

    def item(self, key: str, arrays: dict[str, Any]) -> Item:
        return Item(key, KIND, plain(msgspec.structs.asdict(self)), arrays)


def read_harmonization(archive: Archive, key: str) -> HarmonizationRecord:
    return msgspec.convert(archive.entry(key).meta, HarmonizationRecord)


def harmonizations_of(archive: Archive, name: str) -> list[str]:
    """The keys of the fits that a result used, given the start of its id; or a fit's own key."""
    fits = {entry.key for entry in archive.entries(KIND)}
    if name in fits:
        return [name]
    results = [entry for entry in archive.entries("result") if entry.key.startswith(name)]
    return [key for key in results[0].depends if key in fits] if len(results) == 1 else []
