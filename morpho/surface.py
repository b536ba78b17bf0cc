"""A triangle mesh, with the place of each vertex on the sphere."""

from __future__ import annotations

import copy
import os
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from morpho.arrays import Floats, Ints
from morpho.errors import InputError
from morpho.mesh.basics import face_areas
from morpho.mesh.validation import (
    check_same_mesh,
    checked_cover,
    checked_faces,
    checked_points,
    checked_sphere,
    frozen,
    signed_volume,
)


class Surface:
    """An immutable triangle mesh in scanner RAS, in mm. A surface that exists is valid.

    Parameters
    ----------
    vertices : (n, 3)
    faces : (n_faces, 3)
        Vertex indices from 0. If a closed surface's triangles face inward, they are turned.
    sphere : (n, 3) or Surface, optional
        Each vertex's place on a sphere of any radius around the origin. A series needs it.
    """

    def __init__(
        self, vertices: ArrayLike, faces: ArrayLike, sphere: ArrayLike | Surface | None = None
    ) -> None:
        self._vertices = checked_points(vertices, "The surface")
        self._faces = checked_faces(faces, len(self._vertices))
        self._sphere: Floats | None = None
        self._areas_on_sphere: Floats | None = None
        if isinstance(sphere, Surface):
            check_same_mesh(self._vertices, self._faces, sphere.vertices, sphere.faces)
            sphere = sphere.vertices
        if sphere is not None:
            self._sphere = checked_sphere(sphere, len(self._vertices))
            self._areas_on_sphere = checked_cover(self._sphere, self._faces)
        self._face_outward()

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], sphere: str | os.PathLike[str] | None = None
    ) -> Surface:
        """Read a surface file, and the file of its sphere if one is given."""
        from morpho.io.surfaces import read_surface

        vertices, faces = read_surface(path)
        points, sphere_faces = (None, faces) if sphere is None else read_surface(sphere, True)
        try:
            if points is not None:
                check_same_mesh(vertices, faces, points, sphere_faces)
            return cls(vertices, faces, points)
        except InputError as error:
            files = f"{path}" if sphere is None else f"{path} with the sphere {sphere}"
            raise InputError(f"{files}: {error}") from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the mesh, in the format that the file's name implies."""
        from morpho.io.surfaces import write_surface

        write_surface(path, self._vertices, self._faces)

    @property
    def vertices(self) -> Floats:
        """(n, 3) coordinates in mm."""
        return self._vertices

    @property
    def faces(self) -> Ints:
        """(n_faces, 3) vertex indices, anticlockwise when seen from outside."""
        return self._faces

    @property
    def sphere(self) -> Floats | None:
        """(n, 3) unit points, or ``None``."""
        return self._sphere

    @property
    def area(self) -> float:
        """The sum of the triangles' areas, in mm²."""
        return float(face_areas(self._vertices, self._faces).sum())

    @property
    def volume(self) -> float:
        """The enclosed volume in mm³. Only a closed surface has one."""
        if not self._closed:
            raise InputError(
                "The surface has a border or triangles that face opposite ways, so it encloses "
                "no volume. Repair the mesh first."
            )
        return abs(signed_volume(self._vertices, self._faces))

    def __repr__(self) -> str:
        sphere = "no sphere" if self._sphere is None else "with a sphere"
        return f"<Surface: {len(self._vertices):,} vertices, {len(self._faces):,} faces, {sphere}>"

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def _sphere_areas(self) -> Floats:
        """(n,) area of each vertex on the unit sphere."""
        if self._areas_on_sphere is None:
            raise InputError(
                "The surface has no sphere. Give one, as in "
                "Surface.load('lh.pial', sphere='lh.sphere.reg')."
            )
        return self._areas_on_sphere

    def _with_vertices(self, vertices: ArrayLike) -> Surface:
        """The same mesh and sphere, already checked, with its vertices elsewhere."""
        other = copy.copy(self)
        other._vertices = checked_points(vertices, "The surface")
        if len(other._vertices) != len(self._vertices):
            raise InputError(
                f"The surface has {len(other._vertices):,} vertices but its mesh has "
                f"{len(self._vertices):,}. They come from different runs; give files of one run."
            )
        other._face_outward()
        return other

    @cached_property
    def _closed(self) -> bool:
        """Whether every edge is run through once in each direction."""
        start, end = self._faces.astype(np.int64), self._faces[:, [1, 2, 0]].astype(np.int64)
        count = len(self._vertices)
        return np.array_equal(
            np.sort(start * count + end, None), np.sort(end * count + start, None)
        )

    def _face_outward(self) -> None:
        inward = signed_volume(self._vertices, self._faces) < 0
        if inward and (self._sphere is not None or self._closed):
            self._faces = frozen(self._faces[:, ::-1].copy())
