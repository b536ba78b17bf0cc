"""Reading one part's files, and checking that they belong together."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

import numpy as np

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import InputError
from morpho.io.files import about, read_bytes
from morpho.io.formats import freesurfer, mgh
from morpho.io.formats.geometry import Geometry
from morpho.io.maps import read_mask, read_vertex_map
from morpho.io.pipelines.records import ScanFiles
from morpho.io.surfaces import read_mesh
from morpho.mesh.basics import face_vectors, signed_volumes

NamedMesh = tuple[Path, Floats, Ints]

_RERUN = "They come from different runs; rerun the surface pipeline for this scan, or leave it out."


def read_ribbon(
    scan: ScanFiles, part: str, from_tkras: bool = False, joined: Collection[Path] = ()
) -> tuple[Floats, Floats, Ints]:
    """White and pial vertices, and their faces. The `joined` files hold both hemispheres."""
    meshes = []
    for path in (scan.files[f"{part}/white"], scan.files[f"{part}/pial"]):
        with about(path):
            mesh = read_mesh(path, from_tkras, lambda: _geometry(scan))
            meshes.append((path, *(hemisphere(*mesh, part) if path in joined else mesh)))
    _check_match(*meshes)
    (white_path, white, faces), (pial_path, pial, _) = meshes
    if np.array_equal(white, pial):
        raise InputError(
            f"{white_path.name} and {pial_path.name} are the same surface, so the cortex has no "
            "thickness. Rerun the surface pipeline for this scan, or leave it out."
        )
    return white, pial, faces


def read_central(scan: ScanFiles, part: str) -> tuple[Floats, Floats, Ints]:
    """As `read_ribbon`, from a central surface: half the thickness inward, and half outward."""
    path, thickness_path = scan.files[f"{part}/central"], scan.files[f"{part}/thickness"]
    with about(path):
        central, faces = read_mesh(path, to_scanner=False)
    thickness = read_vertex_map(thickness_path)
    if len(thickness) != len(central):
        raise InputError(
            f"{path.name} has {len(central):,} vertices but {thickness_path.name} has "
            f"{len(thickness):,} values. {_RERUN}"
        )
    vectors, normals = face_vectors(central, faces), np.zeros_like(central)
    for axis in range(3):
        normals[:, axis] = np.bincount(faces.ravel(), vectors[:, axis].repeat(3), len(central))
    outward = np.sign(signed_volumes(central, faces).sum())
    lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-30)
    half = np.where(np.isfinite(thickness), thickness, 0).clip(0) / 2
    offsets = normals * (outward * half / lengths)[:, None]
    return central - offsets, central + offsets, faces


def read_sphere(scan: ScanFiles, part: str, surface: NamedMesh) -> Floats | None:
    """The part's sphere, if it has one. It must be the mesh of `surface`."""
    if not (path := scan.files.get(f"{part}/sphere")):
        return None
    with about(path):
        sphere, faces = read_mesh(path, to_scanner=False)
    _check_match(surface, (path, sphere, faces))
    return sphere


def read_cortex(scan: ScanFiles, part: str, n_vertices: int) -> Bools | None:
    """The part's cortex mask, if it has one."""
    if not (path := scan.files.get(f"{part}/cortex")):
        return None
    with about(path):
        cortex = read_mask(path, n_vertices, part)
        if not cortex.any():
            raise InputError("it marks no vertex as cortex. Make the file again, or remove it.")
    return cortex


def _geometry(scan: ScanFiles) -> Geometry | None:
    if not (path := scan.files.get("geometry")):
        return None
    with about(path):
        if path.suffix == ".mgz":
            return mgh.read_geometry(path)
        return freesurfer.footer_geometry(freesurfer.parse_surface(read_bytes(path))[2])


def _check_match(first: NamedMesh, second: NamedMesh) -> None:
    (path, vertices, faces), (other_path, other_vertices, other_faces) = first, second
    if len(vertices) != len(other_vertices):
        raise InputError(
            f"{path.name} has {len(vertices):,} vertices but {other_path.name} has "
            f"{len(other_vertices):,}. {_RERUN}"
        )
    if not same_triangles(faces, other_faces):
        raise InputError(f"{path.name} and {other_path.name} have different triangles. {_RERUN}")


def same_triangles(faces: Ints, others: Ints) -> bool:
    """Whether two lists of faces are the same, whatever their order and winding."""
    return np.array_equal(faces, others) or np.array_equal(_as_set(faces), _as_set(others))


def _as_set(faces: Ints) -> Ints:
    rows = np.sort(faces, axis=1)
    return rows[np.lexsort(rows.T)]


def hemisphere(vertices: Floats, faces: Ints, part: str) -> tuple[Floats, Ints]:
    """One side of a file that holds both, one after the other."""
    half = len(vertices) // 2
    in_second = faces >= half
    if len(vertices) % 2 or (in_second != in_second[:, :1]).any():
        raise InputError(
            "its name gives no side, but it does not hold two hemispheres. Give a file for "
            "each side, named _left and _right."
        )
    second_is_right = vertices[half:, 0].mean() > vertices[:half, 0].mean()
    if (part == "right") == second_is_right:
        return vertices[half:], faces[in_second[:, 0]] - half
    return vertices[:half], faces[~in_second[:, 0]]
