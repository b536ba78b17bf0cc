"""Values on vertices: maps and masks."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from morpho.arrays import Bools, Floats
from morpho.errors import InputError
from morpho.io.files import AGAIN, PathLike, about, read_bytes
from morpho.io.formats import freesurfer, gifti, mgh, mni, nifti, vtk
from morpho.io.formats.numbers import binary_array, text_numbers
from morpho.io.limits import MAX_VERTICES, check_count
from morpho.io.volumes import MINC
from morpho.runtime.paths import as_path

OPPOSITE = {"left": "right", "right": "left"}
_SIDES = {"lh": "left", "l": "left", "left": "left", "rh": "right", "r": "right", "right": "right"}
_FORMATS = (
    "FreeSurfer's curv format (lh.thickness), MGH, GIFTI, CIFTI, NIfTI, VTK, .npy, or text with "
    "one value per line"
)


def read_vertex_map(path: PathLike, part: str | None = None) -> Floats:
    """(n,) float64 values. The format is detected from the content, gzipped or not.

    `part` chooses from a file that names both hemispheres, as CIFTI does. NaNs are kept.
    """
    path = as_path(path)
    with about(path):
        return of_part(parse_maps(read_bytes(path), path.parent), part)


def of_part(
    maps: Mapping[str, Floats], part: str | None, sizes: Mapping[str, int] | None = None
) -> Floats:
    """One part's values out of what `parse_maps` gives.

    With the number of vertices by part, a map that runs through the left hemisphere and then the
    right one is cut in two. A hemisphere that `sizes` lacks is taken to be as large as the other.
    """
    if part and part in maps:
        values = maps[part]
    elif len(maps) == 1:
        (values,) = maps.values()
    else:
        raise InputError("it holds both hemispheres, and one was needed. Give it as left or right.")
    if sizes and part in OPPOSITE:
        left, right = (sizes.get(side, sizes[part]) for side in OPPOSITE)
        if values.shape == (left + right,):
            return values[:left] if part == "left" else values[left:]
    return values


def side_in_name(path: Path) -> str | None:
    """The hemisphere that a file's name gives, as ``lh.``, ``hemi-L``, ``.L.`` or ``_left``."""
    words = re.findall(
        r"(?<![^._-])(?:[lr]h|left|right|(?<=\.)[lr]|(?<=hemi-)[lr])(?=[._-]|$)", path.name.lower()
    )
    sides = {_SIDES[word] for word in words}
    return sides.pop() if len(sides) == 1 else None


def parse_maps(data: bytes, folder: Path) -> dict[str, Floats]:
    """A file's (n,) float64 values, by the hemisphere that it claims for them, or "" for none."""
    maps: Mapping[str, np.ndarray]
    if gifti.is_xml(data):
        maps = gifti_arrays(gifti.Gifti.parse(data, folder))
    elif nifti.is_cifti(data):
        maps = nifti.parse_cifti(data)[0]
    else:
        maps = {"": _parse_plain(data)}
    for values in maps.values():
        if not values.size or values.size != max(values.shape, default=0):
            raise InputError(
                f"it holds an array of shape {values.shape}, and one value per vertex was needed. "
                "Save each map in a file of its own."
            )
    with np.errstate(invalid="ignore"):
        return {side: values.astype(np.float64).ravel() for side, values in maps.items()}


def _parse_plain(data: bytes) -> np.ndarray:
    if data.startswith(freesurfer.CURVATURE):
        return freesurfer.parse_curvature(data)
    if nifti.is_nifti(data):
        return nifti.parse_overlay(data)
    if mgh.is_mgh(data):
        return mgh.parse_values(data)
    if data.startswith(vtk.MAGIC):
        return vtk.parse_values(data)
    if data.startswith(b"\x93NUMPY"):
        return _parse_npy(data)
    if data.startswith(b"#!ascii label"):
        kind = "this is a FreeSurfer label,"
    elif data.startswith((freesurfer.SURFACE, freesurfer.ASCII)) or mni.is_object(data):
        kind = "this is a surface,"
    elif data.startswith(MINC):
        kind = "this is MINC or other HDF5,"
    elif data.startswith(b"MATLAB"):
        kind = "this is a MATLAB file,"
    elif freesurfer.is_annotation(data):
        kind = "this is a FreeSurfer annotation,"
    elif b"\0" in data[:1024]:
        kind = "it is"
    else:
        return _parse_text(data)
    raise InputError(f"{kind} no per-vertex map. Give {_FORMATS}.")


def gifti_arrays(file: gifti.Gifti) -> dict[str, np.ndarray]:
    """The one map of a file, or of each of its hemispheres. A mesh beside it is passed over."""
    mesh = [*file.arrays("POINTSET"), *file.arrays("TRIANGLE"), *file.arrays("VECTOR")]
    arrays = [array for array in file.arrays() if array not in mesh]
    if mesh and not arrays:
        raise InputError("it is a surface, not a map. Give a .shape, .func or .label.gii file.")
    if file.arrays("NODE_INDEX"):
        raise InputError("it has values for only some vertices. Save it with one for each.")
    sides = [file.side(array) for array in arrays]
    if len(arrays) != 1 and sorted(sides) != list(OPPOSITE):
        raise InputError(
            f"it holds {len(arrays)} maps, and one was needed. Save each in a file of its own "
            "(wb_command -metric-merge with -column)."
        )
    return dict(zip(sides, map(file.decode, arrays), strict=True))


def _parse_npy(data: bytes) -> np.ndarray:
    stream, npy = io.BytesIO(data), np.lib.format
    try:
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    except Exception as error:  # the header is Python source, and fails in as many ways
        raise InputError(f"its .npy header is damaged ({error!s:.80}). {AGAIN}") from None
    if dtype.kind not in "biuf":
        raise InputError(f"it holds values of type {dtype}. Save an array of real numbers.")
    for length in (*shape, math.prod(shape)):
        check_count(length, MAX_VERTICES, "values")
    return binary_array(data, dtype, math.prod(shape), stream.tell()).reshape(shape)


def _parse_text(data: bytes) -> np.ndarray:
    lines = [line for line in data.removeprefix(b"\xef\xbb\xbf").splitlines() if line[:1] != b"#"]
    body = b"\n".join(lines).strip()
    if re.search(rb"\n[ \t]*\n", body):
        raise InputError("it has blank lines among its values. Write NaN for a missing value.")
    values, n_rows = text_numbers(body), body.count(b"\n") + 1
    if n_rows in (1, len(values)):
        return values
    if len(values) == 5 * n_rows and np.array_equal(values[::5], np.arange(n_rows)):
        return values[4::5]  # mris_convert -c: number, x, y, z, value
    raise InputError(
        f"it has {len(values):,} numbers on {n_rows:,} lines. Save one value per line."
    )


def read_label(path: PathLike, n_vertices: int, part: str | None = None) -> Bools:
    """(n_vertices,) mask from a FreeSurfer label, or from any map that is above 0 in the region."""
    path = as_path(path)
    with about(path):
        return read_mask(path, n_vertices, part)


def read_mask(path: Path, n_vertices: int, part: str | None = None) -> Bools:
    """`read_label` without the file's name in errors."""
    data = read_bytes(path)
    other_mesh = "They come from different runs or meshes; give the file made with this surface."
    if not data.startswith(freesurfer.ASCII) and not path.name.endswith((".label", ".label.gz")):
        values = of_part(parse_maps(data, path.parent), part, {part or "": n_vertices})
        if len(values) != n_vertices:
            raise InputError(
                f"it has {len(values):,} values, but the surface has {n_vertices:,} vertices. "
                + other_mesh
            )
        return values > 0
    members = freesurfer.parse_label(data)
    if (members < 0).any():
        raise InputError("it labels voxels, not vertices. Give a surface label.")
    if (members >= n_vertices).any():
        raise InputError(
            f"it lists vertex {members.max():,}, but the surface has {n_vertices:,} vertices. "
            + other_mesh
        )
    mask = np.zeros(n_vertices, dtype=bool)
    mask[members] = True
    return mask
