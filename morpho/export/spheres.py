"""The meshes that exported surface maps lie on: the result's own, or any other sphere."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from morpho.arrays import Ints
from morpho.cohort_data.spheres import FSAVERAGE5, names_fsaverage5, spheres_by_part
from morpho.common_space.support import middle
from morpho.errors import InputError, MorphoWarning, listing
from morpho.mesh.resample import interpolation_matrix, nearest_vertex, resample
from morpho.mesh.validation import signed_volume
from morpho.result_data.maps import MapData
from morpho.schema.keys import digest
from morpho.schema.spaces import SphereMesh


@dataclass(frozen=True)
class Target:
    """Meshes by part, with the template's anatomy; none for a volume.

    Each vertex of another sphere takes all its values from the nearest point of the result.
    Interpolation would make statistics that were never tested, at odds with their p-values.
    """

    meshes: dict[str, SphereMesh]
    name: str = ""  # empty for the result's own sphere
    nearest: dict[str, Ints] = field(default_factory=dict)

    def carried(self, maps: dict[str, Any]) -> dict[str, Any]:
        """Whole maps by part, on these meshes."""
        return {part: values[self.nearest.get(part, ...)] for part, values in maps.items()}


def target_of(result: MapData, sphere: Any) -> Target:
    own = result.support.space.spheres
    if sphere is None or not own:
        return Target({part: _outward(mesh) for part, mesh in own.items()})
    named = isinstance(sphere, str) and sphere == FSAVERAGE5
    _require_same_template(result, sphere)
    meshes, nearest = {}, {}
    for part, new in spheres_by_part(sphere, list(own)).items():
        weights = interpolation_matrix(own[part].points, own[part].faces, new.points)
        anatomy = {name: resample(each, weights) for name, each in own[part].anatomy.items()}
        meshes[part] = _outward(replace(new, anatomy=anatomy))
        nearest[part] = nearest_vertex(own[part].points, new.points)
    name = FSAVERAGE5 if named else digest([mesh.points for mesh in meshes.values()])[:6]
    target = Target(meshes, name, nearest)
    _warn_of_lost_clusters(result, target)
    return target


def _require_same_template(result: MapData, sphere: Any) -> None:
    template = result.archive.ledger().template
    if names_fsaverage5(sphere) and template not in (None, "fsaverage"):
        raise InputError(
            f"This cohort is registered to {template}, whose sphere does not line up with "
            f"fsaverage5's, so the maps would land in the wrong place. Give a sphere that is in "
            f"register with {template}, or leave sphere out."
        )


def _outward(mesh: SphereMesh) -> SphereMesh:
    """A mirrored sphere's triangles face into the anatomy, which viewers then draw dark."""
    inward = signed_volume(middle(mesh), mesh.faces) < 0
    return replace(mesh, faces=mesh.faces[:, ::-1].copy()) if inward else mesh


def _warn_of_lost_clusters(result: MapData, target: Target) -> None:
    labels = result.support.spread(result.labels(), 0)
    before, after = (np.concatenate([*each.values()]) for each in (labels, target.carried(labels)))
    if lost := sorted(set(np.setdiff1d(before, after)) - {0}):
        warnings.warn(
            f"The {result.record.measure} clusters numbered {listing(lost)} fall between the "
            "vertices of this sphere, and are missing from its maps. Use a finer sphere.",
            MorphoWarning,
            stacklevel=5,
        )
