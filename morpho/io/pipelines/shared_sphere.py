"""The sphere of a mesh that is a subdivided icosahedron, from its triangles alone."""

from __future__ import annotations

import math
from functools import lru_cache
from pathlib import Path

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.errors import InputError, option
from morpho.io.files import about
from morpho.io.pipelines.meshes import same_triangles
from morpho.io.surfaces import read_mesh
from morpho.mesh.basics import signed_volumes
from morpho.mesh.icosphere import icosphere


def shared_sphere(path: Path, surface_path: Path, surface: Floats, faces: Ints) -> Floats:
    """The sphere in `path`, mirrored in x where that gives it the surface's handedness.

    If `path` is the surface's own file, the sphere is rebuilt from its triangles.
    """
    with about(path):
        if path == surface_path:
            return rebuild_outward(surface, faces)
        sphere, sphere_faces = read_mesh(path, to_scanner=False)
    if len(sphere) != len(surface) or not same_triangles(faces, sphere_faces):
        raise InputError(
            f"{path.name} ({len(sphere):,} vertices) is not the mesh of {surface_path.name} "
            f"({len(surface):,}), or not in its vertex order. Give the pipeline's own sphere, or "
            "none."
        )
    alike = signed_volumes(sphere, faces).sum() * signed_volumes(surface, faces).sum() > 0
    return sphere if alike else sphere * [-1, 1, 1]


def rebuild_outward(surface: Floats, faces: Ints) -> Floats:
    """`rebuild_sphere` with the surface's handedness, however its faces are wound."""
    return rebuild_sphere(faces if signed_volumes(surface, faces).sum() > 0 else faces[:, ::-1])


def rebuild_sphere(faces: Ints) -> Floats:
    """(n, 3) unit points, for a subdivided icosahedron in any order of vertices and faces.

    Of the twelve vertices with five neighbours, the first goes to +z, and the first of the five
    nearest to it into the half-plane x = 0, y > 0. So every scan gets the same points, and
    reversed faces, as a mirrored hemisphere has, give their mirror image in x.
    """
    return _rebuild(faces.astype(np.int32).tobytes()).copy()


@lru_cache(maxsize=4)
def _rebuild(face_bytes: bytes) -> Floats:
    faces = np.frombuffer(face_bytes, dtype=np.int32).reshape(-1, 3)
    level = round(math.log(max(len(faces), 20) / 20, 4))
    corners = np.flatnonzero(np.bincount(faces.ravel()) == 5)
    if len(faces) != 20 * 4**level or faces.max() != len(faces) // 2 + 1 or len(corners) != 12:
        raise _not_icosahedral()
    points, model = icosphere(level)
    partner = _match_edges(faces, model, int(np.argmax(faces.ravel() == corners[0])))
    place = np.zeros(len(points), dtype=np.int64)
    place[faces.ravel()] = model.ravel()[partner]
    if (place[faces.ravel()] != model.ravel()[partner]).any() or len(set(place)) != len(points):
        raise _not_icosahedral()
    sphere = points[place]
    nearest = next(sphere[corner] for corner in corners[1:] if sphere[corner, 2] > 0)
    x, y = nearest[:2] / np.hypot(*nearest[:2])
    return sphere @ np.array([[y, x, 0], [-x, y, 0], [0, 0, 1]])


def _match_edges(faces: Ints, model: Ints, seed: int) -> Ints:
    """The model's directed edge for each of the mesh's, spreading from `seed` at the pole.

    Edge 3f + c leaves corner c of face f. Two matched edges have matched successors in their
    faces, and matched twins in the faces across.
    """
    moves = [(_successors(len(faces)), _successors(len(model))), (_twins(faces), _twins(model))]
    partner = np.full(faces.size, -1)
    partner[seed] = np.argmax(model.ravel() == 0)
    front = np.array([seed])
    while len(front):
        reached = []
        for ours, theirs in moves:
            fresh = front[partner[ours[front]] < 0]
            partner[ours[fresh]] = theirs[partner[fresh]]
            reached.append(ours[fresh])
        front = np.concatenate(reached)
    if (partner < 0).any():
        raise _not_icosahedral()
    return partner


def _successors(n_faces: int) -> Ints:
    return np.arange(3 * n_faces).reshape(-1, 3)[:, [1, 2, 0]].ravel()


def _twins(faces: Ints) -> Ints:
    start, end = faces.ravel().astype(np.int64), faces[:, [1, 2, 0]].ravel().astype(np.int64)
    forward, backward = start << 32 | end, end << 32 | start
    twins = np.empty(faces.size, dtype=np.int64)
    twins[np.argsort(backward)] = np.argsort(forward)
    if (forward[twins] != backward).any():
        raise _not_icosahedral()
    return twins


def _not_icosahedral() -> InputError:
    return InputError(
        "its triangles are not those of a subdivided icosahedron, so no sphere can be rebuilt from "
        f"them. Give the mesh's sphere as {option('sphere', ...)}."
    )
