"""How a measure's values reach a study: scan by scan, with costly steps kept in the store."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from morpho.arrays import Bools, Floats
from morpho.common_space.support import Support, equal_area_sphere, middle
from morpho.common_space.template import entry_of
from morpho.errors import InputError, StoreError, option
from morpho.mesh.basics import face_areas
from morpho.schema.connection import Archive
from morpho.schema.derived import cache_item
from morpho.schema.keys import digest
from morpho.schema.ledger import Row
from morpho_store import Item

Widths = float | tuple[float, ...] | None  # FWHM in mm: one, several to search, or no smoothing


@dataclass(frozen=True)
class Stage:
    """A costly computation on one scan's surfaces, whose outcome is cached until ``gc``."""

    archive: Archive
    description: str
    fingerprint: str  # of all that the outcome depends on, besides the scan
    compute: Callable[[Row], Floats]  # (n_levels, n_components, n_values)
    size: int  # numbers per scan

    def key(self, row: Row) -> str:
        return digest("cache", self.fingerprint, entry_of(row).digest)

    def make(self, row: Row) -> tuple[list[Item], None]:
        arrays = {str(i): np.asarray(each, np.float32) for i, each in enumerate(self.compute(row))}
        return [cache_item(self.key(row), arrays, row.subject)], None

    def read(self, row: Row, level: int) -> Floats:
        """The same numbers, whether or not they are cached."""
        if (key := self.key(row)) in self.archive:
            with suppress(StoreError):  # collected meanwhile, or damaged: either way, recompute
                return self.archive.read(key, [str(level)])[str(level)]
        return np.asarray(self.compute(row)[level], np.float32)


@dataclass(frozen=True)
class Reader:
    """A measure bound to its scans. ``read(row, level)`` gives (n_components, n_points).

    A level is an index into the measure's `_levels`: its scales, each at every searched width.
    """

    support: Support
    read: Callable[[Row, int], Floats]
    stages: tuple[Stage, ...] = ()
    notes: tuple[str, ...] = ()
    masks: Mapping[str, Bools] = field(default_factory=dict)  # that the scans' own values decided
    records: tuple[str, ...] = ()  # keys of what it keeps in the store for good, such as an atlas


def known_mean(values: Floats) -> Floats:
    """The mean of the finite values along the first axis; NaN where there is none."""
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0).sum(axis=0) / known.sum(axis=0).astype(values.dtype)


def finest_width(support: Support) -> float:
    """The mm below which smoothing does next to nothing, because the points lie farther apart."""
    if support.kind == "volume":
        return float(support.grid.voxel_size.min())
    meshes = support.space.spheres.values()
    areas = [face_areas(middle(mesh), mesh.faces).sum() / len(mesh.points) for mesh in meshes]
    return float(0.8 * np.sqrt(max(areas)))


def widths_on(support: Support, fwhm: Widths) -> tuple[float, ...]:
    """One or several widths as a tuple. A search may hold none that the points cannot resolve."""
    if not isinstance(fwhm, tuple):
        return (fwhm or 0.0,)
    if fwhm[0] < (finest := finest_width(support)):
        mesh = "the voxels" if support.kind == "volume" else "the mesh"
        raise InputError(
            f"{option('fwhm')} includes {fwhm[0]:g} mm, which is finer than {mesh} and would "
            f"smooth nothing. Search widths of {np.ceil(10 * finest) / 10:g} mm or more."
        )
    return fwhm


def smoothed(reader: Reader, fwhm: Widths) -> Reader:
    """Smooth surface values by diffusion inside the mask, on a sphere of the anatomy's area."""
    if not fwhm:
        return reader
    from morpho.mesh.diffusion import MaskedSmoother

    support, notes = reader.support, reader.notes
    widths = widths_on(support, fwhm)
    if widths[0] < finest_width(support) / 2:
        notes += (
            f"A FWHM of {widths[0]:g} mm is finer than the mesh, and smooths next to nothing.",
        )
    smoothers = [
        {
            part: MaskedSmoother(equal_area_sphere(mesh), mesh.faces, support.masks[part], width)
            for part, mesh in support.space.spheres.items()
            if support.masks[part].any()
        }
        for width in widths
    ]

    def read(row: Row, level: int) -> Floats:
        scale, width = divmod(level, len(widths))
        values = reader.read(row, scale)
        maps = support.spread(values)
        maps |= {part: smoother(maps[part].T).T for part, smoother in smoothers[width].items()}
        return support.take(maps).astype(values.dtype)

    return replace(reader, read=read, notes=notes)
