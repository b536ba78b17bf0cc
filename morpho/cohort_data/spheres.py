"""Spheres as users name them: "fsaverage5", an icosphere level, files, Surfaces or points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.errors import InputError
from morpho.io.files import about, suffix
from morpho.mesh.basics import unit
from morpho.mesh.icosphere import icosphere
from morpho.runtime.paths import as_path
from morpho.schema.spaces import SphereMesh
from morpho.surface import Surface

FSAVERAGE5 = "fsaverage5"
_FINEST_LEVEL = 8


@cache
def fsaverage5(part: str) -> SphereMesh:
    """The sphere and anatomy (MNI305) that nilearn's wheel carries."""
    from morpho.io.fsaverage import SIDES, read_fsaverage5

    if part not in SIDES:
        raise InputError(f"fsaverage5 has a left and a right hemisphere, but no {part!r} part.")
    points, faces = read_fsaverage5("sphere", part)
    anatomy = {name: read_fsaverage5(name, part)[0] for name in ("white", "pial")}
    return SphereMesh(unit(points), faces, anatomy)


def names_fsaverage5(given: Any) -> bool:
    """Whether the sphere of any part is given by that name."""
    spheres = given.values() if isinstance(given, Mapping) else [given]
    return any(isinstance(each, str) and each == FSAVERAGE5 for each in spheres)


def spheres_by_part(given: Any, parts: Sequence[str]) -> dict[str, SphereMesh]:
    """One sphere for each part, from a dict by part or from one that serves all."""
    if not isinstance(given, Mapping):
        given = dict.fromkeys(parts, given)
    if absent := [part for part in parts if part not in given]:
        raise InputError(f"sphere has no {absent[0]!r} part. Give one for each of {list(parts)}.")
    return {part: sphere_mesh(given[part], part) for part in parts}


def sphere_mesh(given: Any, part: str) -> SphereMesh:
    if isinstance(given, SphereMesh):
        return given
    if isinstance(given, str) and given == FSAVERAGE5:
        return fsaverage5(part)
    if isinstance(given, int | np.integer):
        if not 0 <= given <= _FINEST_LEVEL:
            raise InputError(f"sphere is {given}; icosphere levels run from 0 to {_FINEST_LEVEL}.")
        return SphereMesh(*icosphere(int(given)))
    if isinstance(given, str) or hasattr(given, "__fspath__"):
        from morpho.io.surfaces import read_surface

        points, faces = read_surface(given, sphere=True)
        if suffix(as_path(given)) == ".obj" and not _is_round(points - points.mean(axis=0)):
            with about(given):
                return _rebuilt(points, faces, part)
        try:
            given = Surface(points, faces, sphere=points)
        except InputError as error:
            raise InputError(f"{given}: {error}") from error
    elif isinstance(given, np.ndarray):
        from morpho.mesh.resample import sphere_faces

        given = Surface(given, sphere_faces(given), sphere=given)
    elif not isinstance(given, Surface):
        raise InputError(
            f"sphere is {given!r:.60}; give 'fsaverage5', a sphere's file, a Surface, (n, 3) "
            "points, or a dict of those by part."
        )
    if given.sphere is None:
        given = Surface(given.vertices, given.faces, sphere=given.vertices)
    anatomy = {} if _is_round(given.vertices) else {"surface": given.vertices}
    return SphereMesh(given.sphere, given.faces, anatomy)


def is_civet_surface(given: Any, mesh: SphereMesh) -> bool:
    """Whether `mesh` was rebuilt from the file `given`, and so lies in stereotaxic space."""
    is_file = isinstance(given, str) or hasattr(given, "__fspath__")
    return is_file and suffix(as_path(given)) == ".obj" and bool(mesh.anatomy)


def _is_round(vertices: Floats) -> bool:
    radii = np.linalg.norm(vertices, axis=1)
    return bool(np.ptp(radii) < 0.05 * radii.mean())


def _rebuilt(vertices: Floats, faces: Ints, part: str) -> SphereMesh:
    """One of CIVET's surfaces stands for its sphere, which follows from its triangles."""
    from morpho.io.pipelines.meshes import hemisphere
    from morpho.io.pipelines.shared_sphere import rebuild_outward

    if len(faces) == 2 * len(vertices) - 8:  # two closed surfaces
        vertices, faces = hemisphere(vertices, faces, part)
    return SphereMesh(rebuild_outward(vertices, faces), faces, {"surface": vertices})
