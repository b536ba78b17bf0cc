"""A study's search mask: kept in the store, and laid over each measure's own points."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from morpho.arrays import Bools, Floats
from morpho.atlas import Atlas
from morpho.cohort_data.masks import Mask
from morpho.cohort_data.queries import LEVEL
from morpho.common_space.frame import Frame
from morpho.common_space.regions import can_name, region_names
from morpho.common_space.support import Support
from morpho.errors import InputError, joined, listing, option, require_choice
from morpho.measures.reader import Reader
from morpho.result_data.composite import read_result
from morpho.result_data.maps import MapData
from morpho.schema.connection import Archive
from morpho.schema.ledger import Row
from morpho.schema.masks import MaskRecord, is_mask, read_mask
from morpho.schema.results import record_of
from morpho.schema.rosters import read_roster
from morpho.schema.spaces import Space
from morpho.volume.grid import Grid


def stored_mask(archive: Archive, given: Any) -> str | None:
    """The key of a mask, which is kept in the store so that the definition stays data."""
    if given is None or (isinstance(given, str) and is_mask(archive, given)):
        return given
    if isinstance(given, str | os.PathLike):
        given = named_mask(archive, os.fspath(given))
    if not isinstance(given, Mask):
        raise InputError(
            f"mask is {given!r:.60}; give result.mask(), atlas.mask(...) or morpho.Mask(...)."
        )
    item = given._record.item()
    archive.put([item])
    return item.key


def named_mask(archive: Archive, text: str) -> Mask:
    """From a volume's file; or the start of a result's id, with any clusters, as "3fa2c1:1,2"."""
    if os.path.isfile(text):
        return Mask(text)
    archive.refresh()
    start, _, clusters = text.partition(":")
    keys = [entry.key for entry in archive.today.entries("result") if entry.key.startswith(start)]
    result = read_result(archive.today, keys[0]) if start and len(keys) == 1 else None
    numbers = clusters.split(",") if clusters else []
    if not isinstance(result, MapData) or not all(each.strip().isdecimal() for each in numbers):
        raise InputError(
            f"{option('mask', text)} is neither a file nor the id of one map in this store. A "
            "cluster's number follows the id, as in 3fa2c1d0:1."
        )
    return mask_of(result, [int(each) for each in numbers], LEVEL)


def mask_of(result: MapData, clusters: Sequence[int], max_p: float) -> Mask:
    """See `Result.mask`."""
    if not result.support.is_map:
        raise InputError(f"The result {result.id} is no map of vertices or voxels, as a mask is.")
    labels = result.labels(max_p)
    for number in clusters if labels.any() else ():
        require_choice("cluster", number, range(1, labels.max() + 1))
    chosen = np.isin(labels, clusters) if clusters else labels > 0
    which = "the significant points"
    if clusters:
        which = f"cluster{'s' * (len(clusters) > 1)} {joined(clusters)}"
    space = replace(result.support.space, masks=result.support.spread(chosen, False))
    label = f"{which} of result {result.id} ({result.record.study})"
    return Mask._of(space, label, result.archive.ledger().template, result.id)


def within(reader: Reader, frame: Frame, key: str | None) -> Reader:
    """The reader on the mask's points alone. Smoothing has been done on all of them."""
    support = reader.support
    if key is None or support.kind == "scalar":
        return reader
    if not support.is_map:
        raise InputError("A search mask limits vertices or voxels. To test regions, leave it out.")
    mask = read_mask(frame.archive, key)
    inside = points_in(mask, support, frame)
    if not inside.any():
        raise InputError(
            f"The search mask ({mask.label}) holds none of this measure's points: it lies off the "
            "cortex, in another space, or between the points. Check it, or test on a finer sphere."
        )

    def read(row: Row, level: int) -> Floats:
        return reader.read(row, level)[:, inside]

    return replace(reader, support=support.narrowed(support.spread(inside, False)), read=read)


def points_in(mask: MaskRecord, support: Support, frame: Frame) -> Bools:
    """(n_points,) which of the support's points lie in a mask."""
    space = mask.space
    if regions := support.space.regions:  # those that lie mostly in it
        if not regions.spheres:
            raise InputError("These regions have no atlas, so their place is unknown.")
        labelled = {part: labels >= 0 for part, labels in regions.labels.items()}
        cortex = Support(Space(support.space.name, regions.spheres, masks=labelled))
        inside = cortex.spread(points_in(mask, cortex, frame), False)
        chosen = {part: np.zeros(len(names), bool) for part, names in regions.names.items()}
        for part, on in labelled.items():
            votes = np.where(inside[part][on], 1, -1)
            chosen[part] = np.bincount(regions.labels[part][on], votes, len(chosen[part])) > 0
        return support.take(chosen)
    if not space.spheres:
        if space.name not in (None, support.space.name):
            raise InputError(
                f"The search mask is in {space.name} space, and this measure in "
                f"{support.space.name}. Give a mask in the same space."
            )
        assert space.affine is not None
        voxels = np.rint(Grid(space.shape, space.affine).indices(support.coordinates)).astype(int)
        on_grid = ((voxels >= 0) & (voxels < space.shape)).all(axis=1)
        return on_grid & space.masks["volume"][tuple(voxels.T * on_grid)]
    parts = list(support.space.spheres) or list(frame.parts)
    if not can_name(support, frame) or not space.spheres.keys() & set(parts):
        raise InputError(
            f"The search mask lies on the cortex ({listing(space.spheres)}), and this measure "
            f"({listing(support.masks)}) does not meet it. Give a mask on the measure's own parts."
        )
    template = frame.archive.ledger().template
    if mask.template and template and not template.startswith(mask.template):
        raise InputError(
            f"The search mask lies on {mask.template}, but this cohort is registered to "
            f"{template}, whose points do not correspond. Give a mask on {template}."
        )
    labels = {part: (chosen.astype(int) - 1, ["mask"]) for part, chosen in space.masks.items()}
    return region_names(support, Atlas(labels, space.spheres), frame)[1] != ""


def circularity(archive: Archive, key: str | None, rows: list[Row], contrast: str) -> list[str]:
    """Says so if the mask was found by the same contrast, in some of the same subjects."""
    source = read_mask(archive, key).result if key else None
    if source is None or source not in archive:
        return []
    record = record_of(archive.entry(source))
    shared = {row.subject for row in rows} & set(read_roster(archive, record.roster)["subject"])
    if not shared or record.contrast != contrast:
        return []
    return [
        f"The search mask was found by the same contrast, in {len(shared):,} of these subjects "
        f"(result {source}). So this is no replication, and its p-values are too small. Test "
        "other subjects, or take the mask from an atlas."
    ]
