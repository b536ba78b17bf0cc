"""A search mask as a record: a space, with what it stands for."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from morpho.schema.connection import Archive
from morpho.schema.keys import digest
from morpho.schema.spaces import Space, read_space, space_item
from morpho_store import Item


class MaskRecord(NamedTuple):
    space: Space  # spheres without anatomy, or a voxel grid, and the chosen points
    label: str
    template: str | None = None  # what the spheres are registered to
    result: str | None = None  # the id of the result that found it

    def item(self) -> Item:
        item, facts = space_item(self.space), self._asdict()
        del facts["space"]
        return replace(item, key=digest("mask", item.key, facts), meta={**item.meta, "mask": facts})


def is_mask(archive: Archive, key: str) -> bool:
    return key in archive and "mask" in archive.entry(key).meta


def read_mask(archive: Archive, key: str) -> MaskRecord:
    return MaskRecord(read_space(archive, key), **archive.entry(key).meta["mask"])
