"""Which region of an atlas each point of a support lies in."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from morpho.arrays import Floats
from morpho.atlas import Atlas
from morpho.cohort_data.spheres import sphere_mesh
from morpho.common_space.frame import Frame
from morpho.common_space.support import Support
from morpho.errors import InputError, listing
from morpho.schema.scans import STANDARD_LEVEL
from morpho.schema.spaces import Parcels

_REACH = 6.0  # mm from the template's middle surface, within which a voxel takes its region


def can_name(support: Support, frame: Frame) -> bool:
    """Whether the points lie on the sphere, or in the space of the cohort's surfaces."""
    if support.kind == "surface":
        return True
    return frame.template_key is not None and support.space.name == frame.template.space


def region_names(support: Support, atlas: Atlas, frame: Frame) -> tuple[Any, Any]:
    """(n_points,) parts and (n_points,) regions, both empty where there is no region."""
    if support.kind == "regions":
        return support.parts, support.names
    if not isinstance(atlas, Atlas):
        raise InputError(f"atlas is {atlas!r:.60}; give morpho.Atlas({{'left': file}}, sphere).")
    if support.kind == "surface":
        spheres = support.space.spheres
        _require_match(atlas, list(spheres), frame.archive.ledger().template)
        names = {part: atlas.names_at(part, mesh.points) for part, mesh in spheres.items()}
        return support.parts, support.take(names)
    if not can_name(support, frame):
        raise InputError(
            "An atlas lies on the cortex, and this measure does not lie in the space of the "
            "cohort's surfaces. Leave the atlas out."
        )
    from scipy.spatial import cKDTree

    cortex = frame.support_on({part: sphere_mesh(STANDARD_LEVEL, part) for part in frame.parts})
    parts, names = region_names(cortex, atlas, frame)
    tree = cKDTree(cortex.coordinates)
    nearest = tree.query(support.coordinates, distance_upper_bound=_REACH)[1]
    return np.append(parts, "")[nearest], np.append(names, "")[nearest]


class RegionMeans:
    """Means of a support's values over an atlas's regions, weighted by the points' sizes.

    Attributes
    ----------
    names : by part, the regions that hold a point, in the order of the means
    sizes, centres : (n_regions,) and (n_regions, 3)
    """

    def __init__(self, support: Support, atlas: Atlas, frame: Frame) -> None:
        parts, names = region_names(support, atlas, frame)
        inside = np.flatnonzero(names != "")
        places = pd.MultiIndex.from_arrays([parts[inside].astype(object), names[inside]])
        codes, regions = places.factorize(sort=True)
        self.names: dict[str, list[str]] = {}
        for part, name in regions:
            self.names.setdefault(str(part), []).append(name)
        shape = len(regions), support.n_points
        self._weights = sparse.csr_array((support.domain().sizes[inside], (codes, inside)), shape)
        self.sizes, self.centres = self._weights.sum(axis=1), self(support.coordinates.T).T

    def __call__(self, values: Floats) -> Floats:
        """(k, n_regions) means of (k, n_points) values. NaNs enter nothing."""
        finite = np.isfinite(values)
        with np.errstate(invalid="ignore"):
            return (self._weights @ np.where(finite, values, 0).T / (self._weights @ finite.T)).T


def parcels_of(
    names: dict[str, list[str]], atlas: Atlas, support: Support | None = None
) -> Parcels:
    """Regions with the atlas's labels, on the support's own anatomy if it has one."""
    own = support.space.spheres if support else {}
    spheres = own if own and all(mesh.anatomy for mesh in own.values()) else atlas._spheres
    spheres = {part: mesh for part, mesh in spheres.items() if part in names}
    labels = {
        part: pd.Index(names[part]).get_indexer(pd.Index(atlas.names_at(part, mesh.points)))
        for part, mesh in spheres.items()
    }
    count = sum(map(len, names.values()))
    return Parcels(names, np.ones(count), np.full((count, 3), np.nan), spheres, labels)


def _require_match(atlas: Atlas, parts: list[str], template: str | None) -> None:
    if not atlas._names.keys() & set(parts):
        raise InputError(
            f"The atlas has the parts {listing(atlas._names)}, and these maps {listing(parts)}. "
            "Give an atlas of the same parts."
        )
    if atlas._template and template and not template.startswith(atlas._template):
        raise InputError(
            f"The atlas lies on {atlas._template}, but this cohort is registered to {template}, "
            f"so the names would be wrong. Give an atlas on {template}, with its sphere."
        )
