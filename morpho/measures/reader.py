"""How a measure's values reach a study: scan by scan, with costly steps kept in the store."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from morpho.arrays import Bools, Floats
from morpho.common_space.support import Support, equal_area_sphere
from morpho.common_space.template import entry_of
from morpho.errors import StoreError
from morpho.schema.connection import Archive
from morpho.schema.derived import cache_item
from morpho.schema.keys import digest
from morpho.schema.ledger import Row
from morpho_store import Item


@dataclass(frozen=True)
class Stage:
    """A costly computation on one scan's surfaces, whose outcome is cached until ``gc``."""

    archive: Archive
    description: str
    fingerprint: str  # of all that the outcome depends on, besides the scan
    compute: Callable[[Row], Floats]  # (n_scales, n_components, n_values)
    size: int  # numbers per scan

    def key(self, row: Row) -> str:
        return digest("cache", self.fingerprint, entry_of(row).digest)

    def make(self, row: Row) -> tuple[list[Item], None]:
        arrays = {str(i): np.asarray(each, np.float32) for i, each in enumerate(self.compute(row))}
        return [cache_item(self.key(row), arrays, row.subject)], None

    def read(self, row: Row, scale: int) -> Floats:
        """The same numbers, whether or not they are cached."""
        if (key := self.key(row)) in self.archive:
            with suppress(StoreError):  # collected meanwhile, or damaged: either way, recompute
                return self.archive.read(key, [str(scale)])[str(scale)]
        return np.asarray(self.compute(row)[scale], np.float32)


@dataclass(frozen=True)
class Reader:
    """A measure bound to its scans. ``read(row, scale)`` gives (n_components, n_points)."""

    support: Support
    read: Callable[[Row, int], Floats]
    stages: tuple[Stage, ...] = ()
    notes: tuple[str, ...] = ()
    masks: Mapping[str, Bools] = field(default_factory=dict)  # that the scans' own values decided


def smoothed(reader: Reader, fwhm: float | None) -> Reader:
    """Smooth surface values by diffusion inside the mask, on a sphere of the anatomy's area."""
    if not fwhm:
        return reader
    from morpho.mesh.diffusion import MaskedSmoother

    support = reader.support
    smoothers = {
        part: MaskedSmoother(equal_area_sphere(mesh), mesh.faces, support.masks[part], fwhm)
        for part, mesh in support.space.spheres.items()
        if support.masks[part].any()
    }

    def read(row: Row, scale: int) -> Floats:
        values = reader.read(row, scale)
        maps = support.spread(values)
        maps |= {part: smoother(maps[part].T).T for part, smoother in smoothers.items()}
        return support.take(maps).astype(values.dtype)

    return replace(reader, read=read)
