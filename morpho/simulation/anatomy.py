"""The real brain that a simulation deforms."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import InputError
from morpho.io.fsaverage import read_fsaverage5
from morpho.io.pipelines.discovery import discover
from morpho.io.pipelines.loading import load_scan
from morpho.mesh.basics import unit
from morpho.mesh.cortex import cortex_from_gap
from morpho.mesh.icosphere import icosphere
from morpho.mesh.resample import interpolation_matrix, sphere_faces
from morpho.surface import Surface

FSAVERAGE5 = "fsaverage5"
_WALL_GAP = 1.0  # mm; in an average brain the medial wall's edge is blurred


@dataclass(frozen=True, eq=False)
class Hemisphere:
    """Paired (n, 3) vertices in mm, their unit sphere and the affine to the common space."""

    white: Floats
    pial: Floats
    faces: Ints
    sphere: Floats
    cortex: Bools
    affine: Floats

    def __post_init__(self) -> None:
        self.cortex.flags.writeable = False  # every scan hands out this one array

    @cached_property
    def middle(self) -> Floats:
        return (self.white + self.pial) / 2

    @cached_property
    def common_middle(self) -> Floats:
        return self.middle @ self.affine[:3, :3].T + self.affine[:3, 3]

    @cached_property
    def thickness(self) -> Floats:
        return np.linalg.norm(self.pial - self.white, axis=1)

    def surface(self, vertices: Floats) -> Surface:
        """This mesh and sphere with other vertices."""
        return self._mesh._with_vertices(vertices)

    @cached_property
    def _mesh(self) -> Surface:
        return Surface(self.white, self.faces, sphere=self.sphere)


def load_anatomy(
    source: str | os.PathLike[str], parts: Sequence[str], resolution: int | None
) -> dict[str, Hemisphere]:
    """Hemispheres of fsaverage5 or a FreeSurfer subject folder, on their mesh or an icosphere."""
    if source == FSAVERAGE5:
        return {part: _fsaverage5(part, resolution or 5) for part in parts}
    whole = _subject(source, parts)
    return whole if resolution is None else {p: _resampled(whole[p], resolution) for p in parts}


@cache
def _fsaverage5(part: str, level: int) -> Hemisphere:
    (white, faces), (pial, _), (sphere, _) = (
        read_fsaverage5(name, part) for name in ("white", "pial", "sphere")
    )
    cortex = cortex_from_gap(white, pial, faces, _WALL_GAP)
    count = 10 * 4**level + 2  # the mesh begins with the vertices of each coarser icosphere
    if count < len(white):
        faces = sphere_faces(sphere[:count])
    white, pial = white[:count], pial[:count]
    return Hemisphere(white, pial, faces, unit(sphere[:count]), cortex[:count], np.eye(4))


def _subject(folder: str | os.PathLike[str], parts: Sequence[str]) -> dict[str, Hemisphere]:
    found = discover(folder, "freesurfer")
    if found.broken or len(found.scans) != 1:
        why = found.broken[0][1] if found.broken else f"it holds {len(found.scans)} scans."
        raise InputError(f"{folder} is no anatomy: {why} Give one complete subject's folder.")
    scan = load_scan(found.scans[0])
    if scan.affine is None:
        raise InputError(
            f"{folder} has no usable mri/transforms/talairach.xfm, which places the effects in "
            "MNI305. Give a subject that has one."
        )
    anatomy = {}
    for part in parts:
        one = scan.parts.get(part)
        if one is None or one.sphere is None:
            raise InputError(
                f"{folder} has no {part} hemisphere with a sphere.reg. Give a subject that has "
                "one, or leave it out of parts."
            )
        white, pial = one.white.astype(np.float64), one.pial.astype(np.float64)
        cortex = cortex_from_gap(white, pial, one.faces) if one.cortex is None else one.cortex
        anatomy[part] = Hemisphere(white, pial, one.faces, unit(one.sphere), cortex, scan.affine)
    return anatomy


def _resampled(whole: Hemisphere, level: int) -> Hemisphere:
    points, faces = icosphere(level)
    matrix = interpolation_matrix(whole.sphere, whole.faces, points)
    cortex = matrix @ whole.cortex.astype(np.float64) > 0.5
    return Hemisphere(
        matrix @ whole.white, matrix @ whole.pial, faces, points, cortex, whole.affine
    )
