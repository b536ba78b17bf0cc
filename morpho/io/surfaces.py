"""Triangle meshes in any supported format, in scanner RAS."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.errors import InputError
from morpho.io.files import AGAIN, PathLike, about, read_bytes, suffix
from morpho.io.formats import freesurfer, gifti, mgh, mni, nifti, vtk
from morpho.io.formats.geometry import Geometry
from morpho.io.formats.numbers import whole_numbers
from morpho.io.writers import gifti_surface, write_bytes
from morpho.runtime.paths import as_path

# Volumes of a FreeSurfer subject that share the geometry of its surfaces.
_CONFORMED = ("orig", "T1", "brain", "norm", "brainmask", "aseg", "ribbon", "aparc+aseg")
_FORMATS = "FreeSurfer (binary or ASCII), GIFTI, MNI .obj or legacy VTK polydata"


def read_surface(path: PathLike, sphere: bool = False) -> tuple[Floats, Ints]:
    """Read a mesh, whose format is detected from its content.

    Parameters
    ----------
    path
        A FreeSurfer, GIFTI, MNI ``.obj`` or VTK file, gzipped or not.
    sphere
        Whether the mesh is a sphere. A sphere is never moved.

    Returns
    -------
    vertices : (n, 3) float64
        Scanner RAS in mm, where the file or the FreeSurfer folder around it tells how to get there.
    faces : (m, 3) int32
    """
    path = as_path(path)

    def nearby_geometry() -> Geometry | None:
        volume = conformed_volume(path.parent.parent) if path.parent.name == "surf" else None
        with about(volume):
            return mgh.read_geometry(volume) if volume else None

    with about(path):
        return read_mesh(path, to_scanner=not sphere, fallback=nearby_geometry)


def conformed_volume(subject: Path) -> Path | None:
    """A volume of a FreeSurfer subject's folder whose header places its surfaces."""
    volumes = (subject / "mri" / f"{name}.mgz" for name in _CONFORMED)
    return next((volume for volume in volumes if volume.is_file()), None)


def read_mesh(
    path: Path, to_scanner: bool, fallback: Callable[[], Geometry | None] = lambda: None
) -> tuple[Floats, Ints]:
    """`read_surface` without the file's name in errors.

    `fallback` supplies the geometry of a FreeSurfer surface that has none of its own.
    """
    data, geometry = read_bytes(path), None
    if data.startswith(freesurfer.SURFACE):
        *mesh, footer = freesurfer.parse_surface(data)
        vertices, faces = _checked(*mesh)
        if to_scanner:
            geometry = freesurfer.footer_geometry(footer) or fallback()
    elif gifti.is_xml(data):
        file = gifti.Gifti.parse(data, path.parent)
        points, triangles = file.arrays("POINTSET"), file.arrays("TRIANGLE")
        if len(points) != 1 or len(triangles) != 1:
            raise InputError(
                f"it holds {len(points)} sets of points and {len(triangles)} of triangles, and a "
                "surface has one of each. Give a .surf.gii file, not a map or a label."
            )
        vertices, faces = _checked(file.decode(points[0]), file.decode(triangles[0]))
        if to_scanner:
            vertices = file.in_scanner(points[0], vertices)
    elif data.startswith(freesurfer.ASCII) and not data.startswith(b"#!ascii label"):
        vertices, faces = _checked(*freesurfer.parse_ascii_surface(data))
        geometry = fallback() if to_scanner else None
    elif data.startswith(vtk.MAGIC):
        vertices, faces = _checked(*vtk.parse_surface(data))
    elif mni.is_object(data):
        vertices, faces = _checked(*mni.parse_surface(data))
    else:
        raise InputError(_why_no_surface(data))
    return geometry.to_scanner(vertices) if geometry else vertices, faces


def _checked(vertices: np.ndarray, faces: np.ndarray) -> tuple[Floats, Ints]:
    if vertices.shape[1:] != (3,) or faces.shape[1:] != (3,) or not (len(vertices) and len(faces)):
        raise InputError(
            f"its vertices have shape {vertices.shape} and its faces {faces.shape}, where (n, 3) "
            f"and (m, 3) were needed, neither empty. {AGAIN}"
        )
    with np.errstate(invalid="ignore"):
        vertices = vertices.astype(np.float64, order="C")
    if not np.isfinite(vertices).all():
        bad = np.flatnonzero(~np.isfinite(vertices).all(axis=1))
        raise InputError(
            f"{len(bad):,} of its vertices have NaN or infinite coordinates, first vertex "
            f"{bad[0]:,}. Make the surface again."
        )
    is_int32 = faces.dtype.kind == "i" and faces.itemsize == 4
    faces = faces.astype(np.int32, order="C") if is_int32 else whole_numbers(faces, "corners")
    if (low := faces.min()) < 0 or faces.max() >= len(vertices):
        raise InputError(
            f"a triangle uses vertex {low if low < 0 else faces.max():,}, but the vertices are "
            f"numbered 0 to {len(vertices) - 1:,}. {AGAIN}"
        )
    return vertices, faces.astype(np.int32, order="C", copy=False)


def _why_no_surface(data: bytes) -> str:
    if target := link_target(data):
        return (
            f"it is a link to {target} that a copy turned into a text file. Give {target} itself."
        )
    if nifti.is_cifti(data):
        kind = "this is CIFTI, which holds values but no coordinates"
    elif data.startswith(freesurfer.CURVATURE) or mgh.is_mgh(data) or nifti.is_nifti(data):
        kind = "it is a per-vertex map or a volume"
    elif data.startswith(freesurfer.ASCII):
        kind = "it is a FreeSurfer label"
    elif re.search(rb"^v\s+[-+.\d]", data[:4096], re.MULTILINE):
        kind = "it is a Wavefront .obj, which is not the MNI's format of that name"
    else:
        kind = f"it begins with {data[:16]!r}, as no known surface does"
    return f"{kind}. Give a surface as {_FORMATS}."


def link_target(data: bytes) -> str | None:
    """The surface named by a link that a zip, git or Cygwin has stored as a small file."""
    text = data[:1100].replace(b"\0", b"").decode("latin-1")
    found = re.search(r"[lr]h\.[\w.]+", text) if len(data) <= 1100 else None
    return found[0] if found and not data.startswith((b"\xff", b"#", b"<")) else None


def write_surface(
    path: PathLike, vertices: Floats, faces: Ints, part: str | None = None, sphere: bool = False
) -> None:
    """Write a mesh in scanner RAS: ``.gii`` as GIFTI, ``.vtk`` as VTK, else in FreeSurfer's format.

    `part` ("left", "right" or "whole") and `sphere` become GIFTI metadata. A further ``.gz``
    packs the file.
    """
    path = as_path(path)
    with about(path):
        vertices, faces = _checked(np.asarray(vertices), np.asarray(faces))
        kind = suffix(path)
        if kind in (".obj", ".asc", ".ply", ".stl", ".vtp", ".off", ".nii", ".mgh", ".mgz"):
            raise InputError(
                f"morpho writes no surfaces as {kind}. Name it .surf.gii, .vtk, or as FreeSurfer "
                "does (lh.pial)."
            )
        if kind == ".gii":
            data = gifti_surface(vertices, faces, part, sphere)
        else:
            data = (vtk if kind == ".vtk" else freesurfer).surface_bytes(vertices, faces)
        write_bytes(path, data)
