"""The spheres, voxel grid or regions that values lie on, as a record."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from morpho.arrays import Bools, Floats, Ints
from morpho.schema.connection import Archive
from morpho.schema.keys import digest
from morpho_store import Item


@dataclass(frozen=True)
class SphereMesh:
    """Unit points and their triangles, with the anatomy at those points where it is known."""

    points: Floats
    faces: Ints
    anatomy: dict[str, Floats] = field(default_factory=dict)


@dataclass(frozen=True)
class Parcels:
    """Named regions, part after part, and the spheres on which they can be painted, if any."""

    names: dict[str, list[str]]
    sizes: Floats  # (n,) in mm² or mm³; 1 where unknown
    centres: Floats  # (n, 3) in mm; NaN where unknown
    spheres: dict[str, SphereMesh] = field(default_factory=dict)
    labels: dict[str, Ints] = field(default_factory=dict)  # each vertex's place in `names`, or -1


@dataclass(frozen=True)
class Space:
    """Spheres by part, a voxel grid or regions, with an optional mask by part (or "volume")."""

    name: str | None  # of the coordinates; None where the cohort's template supplies them
    spheres: dict[str, SphereMesh] = field(default_factory=dict)
    shape: tuple[int, ...] = ()
    affine: Floats | None = None
    masks: dict[str, Bools] = field(default_factory=dict)
    regions: Parcels | None = None


def space_item(space: Space, kind: str = "space") -> Item:
    arrays: dict[str, Any] = {f"{part}/mask": mask for part, mask in space.masks.items()}
    spheres = space.regions.spheres if space.regions else space.spheres
    for part, sphere in spheres.items():
        arrays[f"{part}/sphere"] = sphere.points
        arrays[f"{part}/faces"] = np.asarray(sphere.faces, np.int32)
        for name, vertices in sphere.anatomy.items():
            arrays[f"{part}/{name}"] = np.asarray(vertices, np.float32)
    if space.affine is not None:
        arrays["affine"] = space.affine
    meta: dict[str, Any] = {
        "name": space.name,
        "parts": [[part, list(sphere.anatomy)] for part, sphere in spheres.items()],
        "shape": list(space.shape),
    }
    if regions := space.regions:
        meta["regions"] = [[part, names] for part, names in regions.names.items()]
        arrays |= {"sizes": regions.sizes, "centres": regions.centres}
        arrays |= {f"{part}/labels": own.astype(np.int32) for part, own in regions.labels.items()}
    return Item(digest(kind, meta, arrays), kind, meta, arrays)


def read_space(archive: Archive, key: str) -> Space:
    meta, arrays = archive.entry(key).meta, archive.read(key)
    spheres = {
        part: SphereMesh(
            arrays[f"{part}/sphere"],
            arrays[f"{part}/faces"],
            {name: arrays[f"{part}/{name}"].astype(np.float64) for name in surfaces},
        )
        for part, surfaces in meta["parts"]
    }
    masks = {name.removesuffix("/mask"): arrays[name] for name in arrays if name.endswith("/mask")}
    if "regions" in meta:
        labels = {part: arrays[f"{part}/labels"] for part in spheres}
        names = dict(meta["regions"])
        regions = Parcels(names, arrays["sizes"], arrays["centres"], spheres, labels)
        return Space(meta["name"], masks=masks, regions=regions)
    return Space(meta["name"], spheres, tuple(meta["shape"]), arrays.get("affine"), masks)
