"""Check a mesh and its sphere. These run for every scan, so they take few passes."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from numpy.typing import ArrayLike

from morpho.arrays import Floats, Ints
from morpho.errors import InputError, MorphoWarning

_RADIUS_TOLERANCE = 0.05  # of the mean radius
_MOST_FLIPPED = 0.05  # share of the triangles
_COVERAGE_TOLERANCE = 0.02  # share of the sphere


_source: ContextVar[str] = ContextVar("source", default="")


@contextmanager
def naming(source: str) -> Iterator[None]:
    """Begin the warnings about a mesh with where it came from, in this thread alone."""
    token = _source.set(f"{source}: ")
    try:
        yield
    finally:
        _source.reset(token)


def frozen(array: np.ndarray) -> np.ndarray:
    """The same array, made read-only."""
    array.flags.writeable = False
    return array


def checked_points(points: ArrayLike, name: str) -> Floats:
    """A read-only (n, 3) copy with finite coordinates. ``name`` begins the messages."""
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
    return frozen(array)


def checked_faces(faces: ArrayLike, n_vertices: int) -> Ints:
    """A read-only (n_faces, 3) copy whose indices all name a vertex."""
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
    return frozen(np.array(array, dtype=np.int32, order="C"))


def _check_count(n_vertices: int, n_points: int) -> None:
    if n_vertices != n_points:
        raise InputError(
            f"The surface has {n_vertices:,} vertices but its sphere has {n_points:,}. They come "
            "from different runs or hemispheres; give the sphere that was made from this surface."
        )


def check_same_mesh(vertices: Floats, faces: Ints, points: Floats, sphere_faces: Ints) -> None:
    """Refuse a sphere that was not made from this mesh."""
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


def checked_sphere(sphere: ArrayLike, n_vertices: int) -> Floats:
    """Read-only unit points, from points that lie on a sphere around the origin."""
    points = checked_points(sphere, "The sphere")
    _check_count(n_vertices, len(points))
    radii = np.sqrt(np.einsum("ij,ij->i", points, points))
    if not np.abs(radii - radii.mean()).max() < _RADIUS_TOLERANCE * radii.mean():
        raise InputError(
            f"The sphere is no sphere around the origin: its points lie {radii.min():.3g} to "
            f"{radii.max():.3g} from it. Give the spherical surface, such as lh.sphere.reg, "
            "without a shift to scanner coordinates."
        )
    return frozen(points / radii[:, None])


def _corners(points: Floats, faces: Ints) -> list[Floats]:
    """Three (3, n_faces) arrays. A coordinate per row is several times quicker to work on."""
    rows = np.ascontiguousarray(points.T)
    return [rows.take(corner, axis=1) for corner in faces.T]


def _cross(a: Floats, b: Floats) -> Floats:
    return np.array([a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))])


def signed_volume(vertices: Floats, faces: Ints) -> float:
    """The enclosed volume; negative if the triangles face inward."""
    a, b, c = _corners(vertices - vertices[0], faces)
    return float(np.einsum("ij,ij->", a, _cross(b, c))) / 6


def checked_cover(points: Floats, faces: Ints) -> Floats:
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
            f"{_source.get()}{flipped:,} of {len(faces):,} triangles are flipped on the sphere. "
            "The series averages over these folds; check the spherical map if they lie where you "
            "measure.",
            MorphoWarning,
            stacklevel=3,
        )
    thirds = np.sqrt(np.einsum("ij,ij->j", normals, normals)) / 6
    return frozen(np.bincount(faces.ravel(), np.repeat(thirds, 3), len(points)))
