"""A triangle mesh, with the place of each vertex on the sphere."""

from __future__ import annotations

import copy
import os
import warnings
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from morpho.arrays import Floats, Ints
from morpho.errors import InputError, MorphoWarning
from morpho.mesh.basics import face_areas

_RADIUS_TOLERANCE = 0.05  # of the mean radius
_MOST_FLIPPED = 0.05  # share of the triangles
_COVERAGE_TOLERANCE = 0.02  # share of the sphere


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
        self._vertices = _checked_points(vertices, "The surface")
        self._faces = _checked_faces(faces, len(self._vertices))
        self._sphere: Floats | None = None
        self._areas_on_sphere: Floats | None = None
        if isinstance(sphere, Surface):
            _check_same_mesh(self._vertices, self._faces, sphere.vertices, sphere.faces)
            sphere = sphere.vertices
        if sphere is not None:
            self._sphere = _checked_sphere(sphere, len(self._vertices))
            self._areas_on_sphere = _checked_cover(self._sphere, self._faces)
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
                _check_same_mesh(vertices, faces, points, sphere_faces)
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
        return abs(_signed_volume(self._vertices, self._faces))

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
        other._vertices = _checked_points(vertices, "The surface")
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
        inward = _signed_volume(self._vertices, self._faces) < 0
        if inward and (self._sphere is not None or self._closed):
            self._faces = _frozen(self._faces[:, ::-1].copy())


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def _checked_points(points: ArrayLike, name: str) -> Floats:
    try:
        array = np.array(points, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is given as {type(points).__name__}; it needs an (n, 3) array of numbers. "
            "To read files, use Surface.load."
        ) from None
    if array.ndim != 2 or array.shape[1] != 3 or len(array) < 3:
        raise InputError(f"{name}'s points have shape {array.shape}; give an (n, 3) array, n ≥ 3.")
    if not np.isfinite(array).all():
        bad = np.flatnonzero(~np.isfinite(array).all(axis=1))
        raise InputError(
            f"{name} has NaN or infinite coordinates at {len(bad):,} of its vertices, first at "
            f"vertex {bad[0]}. Rerun the step that made it."
        )
    return _frozen(array)


def _checked_faces(faces: ArrayLike, n_vertices: int) -> Ints:
    try:
        array = np.asarray(faces)
    except ValueError:
        raise InputError("The faces differ in length; give triangles only.") from None
    if array.ndim != 2 or array.shape[1] != 3 or not len(array):
        raise InputError(f"The faces have shape {array.shape}; give an (n_faces, 3) array.")
    kind = array.dtype.kind
    if kind not in "iuf" or (kind == "f" and (array != np.round(array)).any()):
        raise InputError("The faces are not whole numbers; give the indices of their vertices.")
    if array.min() < 0 or array.max() >= n_vertices:
        raise InputError(
            f"The faces name vertices {array.min():,} to {array.max():,}, but the surface has 0 to "
            f"{n_vertices - 1:,}. Count from 0, and take faces and vertices from the same file."
        )
    return _frozen(np.array(array, dtype=np.int32, order="C"))


def _check_count(n_vertices: int, n_points: int) -> None:
    if n_vertices != n_points:
        raise InputError(
            f"The surface has {n_vertices:,} vertices but its sphere has {n_points:,}. They come "
            "from different runs or hemispheres; give the sphere that was made from this surface."
        )


def _check_same_mesh(vertices: Floats, faces: Ints, points: Floats, sphere_faces: Ints) -> None:
    _check_count(len(vertices), len(points))
    if np.array_equal(faces, sphere_faces):
        return
    # Files may list the triangles, and their corners, in any order.
    ours, theirs = (np.unique(np.sort(each, axis=1), axis=0) for each in (faces, sphere_faces))
    if not np.array_equal(ours, theirs):
        raise InputError(
            "The surface and its sphere have different triangles, so their vertices do not "
            "correspond. Give the sphere that was made from this surface."
        )


def _checked_sphere(sphere: ArrayLike, n_vertices: int) -> Floats:
    points = _checked_points(sphere, "The sphere")
    _check_count(n_vertices, len(points))
    radii = np.sqrt(np.einsum("ij,ij->i", points, points))
    if not np.abs(radii - radii.mean()).max() < _RADIUS_TOLERANCE * radii.mean():
        raise InputError(
            f"The sphere is no sphere around the origin: its points lie {radii.min():.3g} to "
            f"{radii.max():.3g} from it. Give the spherical surface, such as lh.sphere.reg, "
            "without a shift to scanner coordinates."
        )
    return _frozen(points / radii[:, None])


def _corners(points: Floats, faces: Ints) -> list[Floats]:
    """Three (3, n_faces) arrays. A coordinate per row is several times quicker to work on."""
    rows = np.ascontiguousarray(points.T)
    return [rows.take(corner, axis=1) for corner in faces.T]


def _cross(a: Floats, b: Floats) -> Floats:
    return np.array([a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))])


def _signed_volume(vertices: Floats, faces: Ints) -> float:
    a, b, c = _corners(vertices - vertices[0], faces)
    return float(np.einsum("ij,ij->", a, _cross(b, c))) / 6


def _checked_cover(points: Floats, faces: Ints) -> Floats:
    """Each vertex's area, once the triangles are known to cover the sphere one time."""
    a, b, c = _corners(points, faces)
    normals = _cross(b - a, c - a)
    heights = np.einsum("ij,ij->j", a, normals)
    cosines = np.einsum("ij,ij->j", a, b + c) + np.einsum("ij,ij->j", b, c)
    angles = 2 * np.arctan2(heights, 1 + cosines)
    # Either sense will do: a sphere may be the mirror image of its surface.
    flipped = min(np.count_nonzero(heights < 0), np.count_nonzero(heights > 0))
    cover = abs(angles.sum()) / (4 * np.pi)
    if flipped > _MOST_FLIPPED * len(faces):
        raise InputError(
            f"{flipped:,} of {len(faces):,} triangles are flipped on the sphere, so it is no "
            "one-to-one map of this surface. Give the sphere that was made from this surface, "
            "with its vertices in the same order."
        )
    if abs(cover - 1) > _COVERAGE_TOLERANCE:
        raise InputError(
            f"The triangles cover {cover:.0%} of the sphere; a series needs all of it, once. "
            "Give a closed surface without holes, with its whole sphere."
        )
    if flipped:
        warnings.warn(
            f"{flipped:,} of {len(faces):,} triangles are flipped on the sphere. The series "
            "averages over these folds; check the spherical map if they lie where you measure.",
            MorphoWarning,
            stacklevel=3,
        )
    thirds = np.sqrt(np.einsum("ij,ij->j", normals, normals)) / 6
    return _frozen(np.bincount(faces.ravel(), np.repeat(thirds, 3), len(points)))
