"""The points to which a study's search is limited."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from morpho.cohort_data.ingest.arrays import PARTS, checked_mask
from morpho.cohort_data.spheres import FSAVERAGE5, names_fsaverage5, spheres_by_part
from morpho.errors import InputError, require_choice
from morpho.schema.masks import MaskRecord
from morpho.schema.spaces import Space, SphereMesh


class Mask:
    """A search mask, for ``Study(mask=...)``. `Result.mask` and `Atlas.mask` give one too.

    Parameters
    ----------
    points
        By part, a label file or (n,) booleans. Or a volume, as a file or a nibabel image, in the
        coordinates of the result; its voxels that are not 0 are searched.
    sphere
        The registered sphere that the parts lie on: "fsaverage5", an icosphere's level, or by part
        a file or a Surface.

    Examples
    --------
    >>> mask = morpho.Mask({"left": "lh.BA45.label"}, {"left": "fsaverage/surf/lh.sphere.reg"})
    """

    def __init__(self, points: Any, sphere: Any = FSAVERAGE5) -> None:
        from morpho.io.maps import read_label
        from morpho.io.volumes import read_volume

        if not isinstance(points, Mapping):
            if not (isinstance(points, str | os.PathLike) or hasattr(points, "dataobj")):
                raise InputError(f"The mask is {points!r:.60}; give a dict by part, or a volume.")
            data, affine = read_volume(points)
            space = Space(None, {}, data.shape, affine, {"volume": np.nan_to_num(data) != 0})
            self._keep(space, "a volume" if hasattr(points, "dataobj") else Path(points).name)
            return
        for part in points:
            require_choice("part", part, PARTS)
        spheres, masks = spheres_by_part(sphere, list(points)), {}
        for part, given in points.items():
            count = len(spheres[part].points)
            if isinstance(given, str | os.PathLike):
                given = read_label(given, count, part)
            masks[part] = checked_mask(given, (count,), f"The {part} mask")
        template = "fsaverage" if names_fsaverage5(sphere) else None
        self._keep(Space(None, spheres, masks=masks), "the given vertices", template)

    @classmethod
    def _of(cls, space: Space, label: str, *facts: str | None) -> Self:
        mask = cls.__new__(cls)
        mask._keep(space, label, *facts)
        return mask

    def _keep(self, space: Space, label: str, *facts: str | None) -> None:
        masks = {part: mask for part, mask in space.masks.items() if mask.any()}
        if not masks:
            raise InputError(f"The search mask is empty: there is no point in {label}.")
        spheres = {p: SphereMesh(m.points, m.faces) for p, m in space.spheres.items() if p in masks}
        name = None if spheres else space.name
        self._record = MaskRecord(
            Space(name, spheres, space.shape, space.affine, masks), label, *facts
        )

    def __repr__(self) -> str:
        count = sum(int(mask.sum()) for mask in self._record.space.masks.values())
        return f"<Mask of {self._record.label}: {count:,} points>"
