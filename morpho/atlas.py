"""Named regions on a registered sphere."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from morpho.arrays import Floats
from morpho.cohort_data.ingest.arrays import PARTS
from morpho.cohort_data.masks import Mask
from morpho.cohort_data.spheres import FSAVERAGE5, names_fsaverage5, spheres_by_part
from morpho.errors import InputError, joined, require_choice
from morpho.io.files import PathLike
from morpho.mesh.resample import nearest_vertex
from morpho.schema.connection import Archive
from morpho.schema.spaces import Parcels, Space, read_space, space_item
from morpho_store import Item


class Atlas:
    """Regions that can name the points of any result on the same template.

    Parameters
    ----------
    labels
        By part, a ``.annot``, label GIFTI or CIFTI file, or a pair of (n,) indices and the list of
        names that they index (-1 for no region). Or one ``.dlabel.nii`` file for both hemispheres.
    sphere
        The registered sphere that the labels lie on: "fsaverage5", or by part a file or a Surface.
    """

    def __init__(
        self,
        labels: Mapping[str, PathLike | tuple[ArrayLike, Sequence[str]]] | PathLike,
        sphere: Any = FSAVERAGE5,
    ) -> None:
        if isinstance(labels, str | os.PathLike) and str(labels).endswith(".dlabel.nii"):
            labels = dict.fromkeys(("left", "right"), labels)
        if not isinstance(labels, Mapping) or not labels:
            raise InputError("Give an atlas by part, as Atlas({'left': 'lh.aparc.annot'}, sphere).")
        for part in labels:
            require_choice("part", part, PARTS)
        self._spheres = spheres_by_part(sphere, list(labels))
        self._template = "fsaverage" if names_fsaverage5(sphere) else None
        self._names = {part: self._read(part, given) for part, given in labels.items()}

    def _read(self, part: str, given: Any) -> Any:
        """(n,) the name at each vertex, empty where there is none."""
        from morpho.io.atlases import is_region, read_atlas

        indices, names = given if isinstance(given, tuple | list) else read_atlas(given, part)
        indices, count = np.asarray(indices), len(self._spheres[part].points)
        if indices.shape != (count,):
            raise InputError(
                f"The {part} atlas has {indices.size:,} labels but its sphere has {count:,} "
                "vertices. Give the sphere that it was drawn on, such as fsaverage's lh.sphere.reg."
            )
        if indices.dtype.kind not in "iu" or indices.min() < -1 or indices.max() >= len(names):
            raise InputError(
                f"The {part} labels must be whole numbers from -1 to {len(names) - 1}."
            )
        named = [name if is_region(name) else "" for name in map(str, names)]
        return np.array([*named, ""], dtype=object)[indices]

    @cached_property
    def _item(self) -> Item:
        """The atlas as the store keeps it, under a key that its content decides."""
        names = self.regions
        labels = {p: np.searchsorted(["", *names[p]], own) - 1 for p, own in self._names.items()}
        regions = Parcels(names, np.empty(0), np.empty((0, 3)), self._spheres, labels)
        return space_item(Space(self._template, regions=regions))

    @classmethod
    def _stored(cls, archive: Archive, key: str) -> Atlas:
        space = read_space(archive, key) if key in archive else None
        if space is None or (regions := space.regions) is None:
            raise InputError(f"atlas is {key!r}; give morpho.Atlas({{'left': file}}, sphere).")
        atlas = cls(
            {p: (own, regions.names[p]) for p, own in regions.labels.items()}, regions.spheres
        )
        atlas._template = space.name
        return atlas

    @property
    def regions(self) -> dict[str, list[str]]:
        """The names of each part's regions."""
        return {part: sorted(set(names) - {""}) for part, names in self._names.items()}

    def mask(self, *regions: str | tuple[str, str]) -> Mask:
        """A search mask of regions, each a name (in every part that has it) or (part, name).

        Examples
        --------
        >>> atlas.mask("precentral", ("left", "insula"))
        """
        known, labels = self.regions, []
        masks = {part: np.zeros(len(names), bool) for part, names in self._names.items()}
        for region in regions:
            if isinstance(region, tuple) and len(region) == 2:
                require_choice("part", region[0], known)
                parts, name = [region[0]], region[1]
            else:
                parts, name = list(known), str(region)
            require_choice("region", name, dict.fromkeys(n for part in parts for n in known[part]))
            for part in parts:
                masks[part] |= self._names[part] == name
            labels.append(name if isinstance(region, str) else " ".join(region))
        space = Space(None, self._spheres, masks=masks)
        return Mask._of(space, joined(labels) or "no regions", self._template)

    def names_at(self, part: str, points: Floats) -> Any:
        """(n,) the region at each of (n, 3) points of a part's sphere; empty where it has none."""
        if part not in self._names:
            return np.full(len(points), "", dtype=object)
        return self._names[part][nearest_vertex(self._spheres[part].points, points)]

    def __repr__(self) -> str:
        counts = ", ".join(f"{len(names)} {part}" for part, names in self.regions.items())
        return f"<Atlas: {counts} regions>"
