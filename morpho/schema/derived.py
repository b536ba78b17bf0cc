"""Records that are computed from scans: templates, degrees, statistic maps and cached values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from morpho.schema.connection import Archive
from morpho_store import Entry, Item


class TemplateRecord(NamedTuple):
    space: str
    surfaces: dict[str, list[str]]  # by part
    subjects: int
    distances: str  # the roster of each scan's quality figures

    def item(self, key: str, arrays: dict[str, Any], scans: Sequence[str]) -> Item:
        meta = self._asdict() | {"surfaces": [list(each) for each in self.surfaces.items()]}
        return Item(key, "template", meta, arrays, depends=tuple(scans))

    @classmethod
    def of(cls, entry: Entry) -> TemplateRecord:
        meta = entry.meta
        return cls(meta["space"], dict(meta["surfaces"]), meta["subjects"], meta["distances"])


def degree_item(key: str, degree: int, bandwidth: float, own: Sequence[tuple[int, bool]]) -> Item:
    """``own`` has each surface's degree, and whether its test stopped."""
    meta = {
        "degree": degree,
        "bandwidth": bandwidth,
        "counts": sorted(map(list, Counter(each for each, _ in own).items())),
        "unstopped": sum(not stopped for _, stopped in own),
    }
    return Item(key, "degree", meta)


def read_degree(archive: Archive, key: str) -> int:
    return int(archive.entry(key).meta["degree"])


def read_own_degrees(archive: Archive, key: str) -> list[int]:
    """Every surface's own degree, in rising order."""
    return [degree for degree, count in archive.entry(key).meta["counts"] for _ in range(count)]


def statistic_item(key: str, arrays: dict[str, Any]) -> Item:
    return Item(key, "statistic", {}, arrays)


def cache_item(key: str, arrays: dict[str, Any], subject: str) -> Item:
    return Item(key, "cache", {}, arrays, owner=subject)
