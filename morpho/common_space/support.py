"""The points at which a measure is tested, on surfaces, in a volume, or regions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import InputError, command
from morpho.mesh.basics import face_areas
from morpho.schema.spaces import Parcels, Space, SphereMesh
from morpho.volume.grid import Grid

if TYPE_CHECKING:
    from morpho.stats.domain import Domain

SPHERE_RADIUS = 100.0  # mm, FreeSurfer's; stands in where maps come without anatomy


def middle(mesh: SphereMesh) -> Floats:
    """(n, 3) the mean of a sphere's anatomical surfaces."""
    if not mesh.anatomy:
        return SPHERE_RADIUS * mesh.points
    return np.mean(list(mesh.anatomy.values()), axis=0)


def equal_area_sphere(mesh: SphereMesh) -> Floats:
    """The sphere, scaled to the area of its anatomy. Widths in mm are measured on it."""
    areas = [face_areas(points, mesh.faces).sum() for points in (middle(mesh), mesh.points)]
    return mesh.points * np.sqrt(areas[0] / areas[1])


@dataclass(frozen=True)
class Support:
    """A space with a mask for each part. Its points are the masked ones, part after part."""

    space: Space

    @classmethod
    def single(cls) -> Support:
        """One number per scan."""
        return cls(Space("none", masks={"scan": np.ones(1, bool)}))

    @classmethod
    def of_regions(cls, regions: Parcels, space: str | None) -> Support:
        """One number for each region."""
        masks = {part: np.ones(len(names), bool) for part, names in regions.names.items()}
        return cls(Space(space, masks=masks, regions=regions))

    def __post_init__(self) -> None:
        if not self.n_points:
            raise InputError(
                "No point is left to test: the scans have no cortex, or no value, in common. "
                f"Check their masks with {command('quality')}."
            )

    @property
    def kind(self) -> str:
        if self.space.regions:
            return "regions"
        return "surface" if self.space.spheres else "volume" if self.space.shape else "scalar"

    @cached_property
    def masks(self) -> dict[str, Bools]:
        space = self.space
        parts = space.regions.names if space.regions else space.spheres or space.masks
        return {part: space.masks[part] for part in parts}

    @property
    def is_map(self) -> bool:
        """Whether its points are vertices or voxels, which have neighbours."""
        return self.kind in ("surface", "volume")

    @cached_property
    def names(self) -> Any:
        """(n_points,) the name of each region."""
        assert self.space.regions
        return self.take({p: np.array(own, object) for p, own in self.space.regions.names.items()})

    @cached_property
    def n_points(self) -> int:
        return sum(int(np.count_nonzero(mask)) for mask in self.masks.values())

    @cached_property
    def grid(self) -> Grid:
        assert self.space.affine is not None
        return Grid(self.space.shape, self.space.affine)

    def narrowed(self, masks: Mapping[str, Bools]) -> Support:
        """The same space with fewer points, and only the parts that are named."""
        spheres = {part: mesh for part, mesh in self.space.spheres.items() if part in masks}
        masks = {part: self.masks[part] & mask for part, mask in masks.items()}
        return Support(replace(self.space, spheres=spheres, masks=masks))

    def take(self, maps: Mapping[str, Any]) -> Any:
        """(..., n_points) from whole maps by part, each with any leading axes."""
        return np.concatenate([maps[p][..., mask] for p, mask in self.masks.items()], axis=-1)

    def spread(self, values: Any, outside: Any = np.nan) -> dict[str, Any]:
        """Whole maps by part from (..., n_points) values: the reverse of `take`."""
        maps, start = {}, 0
        for part, mask in self.masks.items():
            stop = start + int(np.count_nonzero(mask))
            maps[part] = np.full(values.shape[:-1] + mask.shape, outside, values.dtype)
            maps[part][..., mask] = values[..., start:stop]
            start = stop
        return maps

    @cached_property
    def parts(self) -> Any:
        """(n_points,) the part of each point."""
        return np.repeat(list(self.masks), [mask.sum() for mask in self.masks.values()])

    @cached_property
    def indices(self) -> Ints:
        """(n_points,) each point's vertex in its part, or its voxel in the flattened volume."""
        return np.concatenate([np.flatnonzero(mask) for mask in self.masks.values()])

    @cached_property
    def coordinates(self) -> Floats:
        """(n_points, 3) in mm: on the middle surface, or voxel centres."""
        if self.kind == "surface":
            return self.take({p: middle(mesh).T for p, mesh in self.space.spheres.items()}).T
        if self.kind == "volume":
            return self.grid.centres(self.masks["volume"])
        return self.space.regions.centres if self.space.regions else np.full((1, 3), np.nan)

    def domain(self, on_sphere: bool = False) -> Domain:
        """The points' sizes and neighbours, on the middle surface or on a sphere of its area."""
        from morpho.stats.domain import Domain

        if self.kind == "volume":
            return Domain.lattice(self.masks["volume"], self.grid.voxel_size)
        if self.space.regions:
            return Domain.regions(self.space.regions.sizes)
        if self.kind == "scalar":
            return Domain.lattice(np.ones((1, 1, 1), bool), np.ones(3))
        meshes = list(self.space.spheres.values())
        starts = np.cumsum([0, *(len(mesh.points) for mesh in meshes[:-1])])
        return Domain.mesh(
            np.vstack([(equal_area_sphere if on_sphere else middle)(mesh) for mesh in meshes]),
            np.vstack([mesh.faces + start for mesh, start in zip(meshes, starts, strict=True)]),
            np.concatenate(list(self.masks.values())),
        )
