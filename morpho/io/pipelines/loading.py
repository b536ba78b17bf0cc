"""Reading a scan's files, and checking that they belong together."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.errors import InputError
from morpho.io.affines import read_matrix
from morpho.io.files import about, read_bytes
from morpho.io.formats import freesurfer, mgh
from morpho.io.formats.geometry import Geometry
from morpho.io.maps import read_mask
from morpho.io.pipelines.records import PartData, ScanData, ScanFiles
from morpho.io.pipelines.shared_sphere import rebuild_sphere
from morpho.io.surfaces import read_mesh
from morpho.mesh.basics import signed_volumes

_RERUN = "They come from different runs; rerun the surface pipeline for this scan, or leave it out."


def load_scan(files: ScanFiles) -> ScanData:
    """A scan's meshes in its own scanner RAS, with its cortex masks and affine."""
    with about(files.name):
        affine = None
        if path := files.files.get("affine"):
            with about(path):
                affine = read_matrix(path)
        parts = {part: _load_part(files, part) for part in files.parts}
    if files.layout == "civet" and affine is not None:  # its surfaces are in stereotaxic space
        parts = {part: _moved(data, np.linalg.inv(affine)) for part, data in parts.items()}
    return ScanData(parts, affine)


def _load_part(scan: ScanFiles, part: str) -> PartData:
    white_path, pial_path = scan.files[f"{part}/white"], scan.files[f"{part}/pial"]
    white, faces = _mesh(scan, part, "white")
    pial, pial_faces = _mesh(scan, part, "pial")
    _check_match((white_path, white, faces), (pial_path, pial, pial_faces))
    if np.array_equal(white, pial):
        raise InputError(
            f"{white_path.name} and {pial_path.name} are the same surface, so the cortex has no "
            "thickness. Rerun the surface pipeline for this scan, or leave it out."
        )
    sphere = cortex = None
    if path := scan.files.get(f"{part}/sphere"):
        if scan.layout == "civet":
            sphere = _civet_sphere(scan, part, white, faces)
        else:
            sphere, sphere_faces = _mesh(scan, part, "sphere")
            _check_match((white_path, white, faces), (path, sphere, sphere_faces))
    if path := scan.files.get(f"{part}/cortex"):
        with about(path):
            cortex = read_mask(path, len(white))
            if not cortex.any():
                raise InputError("it marks no vertex as cortex. Make the file again, or remove it.")
    return PartData(white, pial, faces, sphere, cortex)


def _mesh(scan: ScanFiles, part: str, role: str) -> tuple[Floats, Ints]:
    path = scan.files[f"{part}/{role}"]
    # The other pipelines have moved their surfaces already, whatever metadata remain in them.
    to_scanner = scan.layout == "freesurfer" and role != "sphere"
    with about(path):
        vertices, faces = read_mesh(path, to_scanner, lambda: _geometry(scan))
        if scan.layout == "civet" and role != "sphere" and "_rsl_" + part not in path.name:
            return _hemisphere(vertices, faces, part)
    return vertices, faces


def _geometry(scan: ScanFiles) -> Geometry | None:
    if not (path := scan.files.get("geometry")):
        return None
    with about(path):
        if path.suffix == ".mgz":
            return mgh.read_geometry(path)
        return freesurfer.footer_geometry(freesurfer.parse_surface(read_bytes(path))[2])


def _check_match(first: tuple[Path, Floats, Ints], second: tuple[Path, Floats, Ints]) -> None:
    (path, vertices, faces), (other_path, other_vertices, other_faces) = first, second
    if len(vertices) != len(other_vertices):
        raise InputError(
            f"{path.name} has {len(vertices):,} vertices but {other_path.name} has "
            f"{len(other_vertices):,}. {_RERUN}"
        )
    if not np.array_equal(faces, other_faces) and not np.array_equal(
        _as_set(faces), _as_set(other_faces)
    ):
        raise InputError(f"{path.name} and {other_path.name} have different triangles. {_RERUN}")


def _as_set(faces: Ints) -> Ints:
    """The faces in an order that depends neither on their listing nor on their winding."""
    rows = np.sort(faces, axis=1)
    return rows[np.lexsort(rows.T)]


def _hemisphere(vertices: Floats, faces: Ints, part: str) -> tuple[Floats, Ints]:
    """One side of a file that holds both, one after the other."""
    half = len(vertices) // 2
    in_second = faces >= half
    if len(vertices) % 2 or (in_second != in_second[:, :1]).any():
        raise InputError(
            "its name gives no side, but it does not hold two hemispheres. Give CIVET's "
            "_left and _right files."
        )
    second_is_right = vertices[half:, 0].mean() > vertices[:half, 0].mean()
    if (part == "right") == second_is_right:
        return vertices[half:], faces[in_second[:, 0]] - half
    return vertices[:half], faces[~in_second[:, 0]]


def _civet_sphere(scan: ScanFiles, part: str, white: Floats, faces: Ints) -> Floats:
    """The shared sphere, mirrored in x where that gives it the surface's handedness."""
    path, white_path = scan.files[f"{part}/sphere"], scan.files[f"{part}/white"]
    outward = faces if signed_volumes(white, faces).sum() > 0 else faces[:, ::-1]
    if path == white_path:
        with about(path):
            return rebuild_sphere(outward)
    sphere, sphere_faces = _mesh(scan, part, "sphere")
    if len(sphere) != len(white) or not np.array_equal(_as_set(faces), _as_set(sphere_faces)):
        raise InputError(
            f"{path.name} ({len(sphere):,} vertices) is not the mesh of {white_path.name} "
            f"({len(white):,}), or not in its vertex order. Give CIVET's own sphere, or none."
        )
    return sphere if signed_volumes(sphere, outward).sum() > 0 else sphere * [-1, 1, 1]


def _moved(data: PartData, affine: Floats) -> PartData:
    linear, shift = affine[:3, :3].T, affine[:3, 3]
    return replace(data, white=data.white @ linear + shift, pial=data.pial @ linear + shift)
