"""Values on vertices and in voxels: maps, labels, atlases and volumes."""

from __future__ import annotations

import io
import math
import re
from pathlib import Path

import numpy as np

from morpho.arrays import Bools, Floats, Ints
from morpho.errors import InputError
from morpho.io.files import AGAIN, PathLike, about, as_path, read_bytes
from morpho.io.formats import freesurfer, gifti, mgh
from morpho.io.formats.numbers import binary_array, text_numbers, whole_numbers
from morpho.io.limits import MAX_VERTICES, check_count
from morpho.io.volumes import read_volume

__all__ = ["read_atlas", "read_label", "read_vertex_map", "read_volume"]

# What atlases call the vertices that belong to no region.
_NO_REGION = re.compile(r"(?:[lr]h?[._])?(?:unknown|\?+|none|unlabell?ed|)|.*medial.?wall", re.I)


def read_vertex_map(path: PathLike) -> Floats:
    """(n,) float64 values from FreeSurfer's curv format, MGH, GIFTI, ``.npy`` or text.

    The format is detected from the content, gzipped or not. NaNs are kept.
    """
    path = as_path(path)
    with about(path):
        return _parse_map(read_bytes(path), path.parent)


def _parse_map(data: bytes, folder: Path) -> Floats:
    if data.startswith(freesurfer.CURVATURE):
        values = freesurfer.parse_curvature(data)
    elif mgh.is_mgh(data):
        values = mgh.parse_values(data)
    elif gifti.is_xml(data):
        values = _only_array(gifti.Gifti.parse(data, folder))
    elif data.startswith(b"\x93NUMPY"):
        values = _parse_npy(data)
    elif data.startswith((freesurfer.SURFACE, freesurfer.ASCII)) or b"\0" in data[:1024]:
        raise InputError(
            "it is no per-vertex map. Give FreeSurfer's curv format (lh.thickness), MGH, GIFTI, "
            ".npy, or text with one value per line."
        )
    else:
        values = _parse_text(data)
    if not values.size or values.size != max(values.shape, default=0):
        raise InputError(
            f"it holds an array of shape {values.shape}, and one value per vertex was needed. "
            "Save each map in a file of its own."
        )
    with np.errstate(invalid="ignore"):
        return values.astype(np.float64).ravel()


def _only_array(file: gifti.Gifti) -> np.ndarray:
    if file.arrays("POINTSET"):
        raise InputError("it is a surface, not a map. Give a .shape, .func or .label.gii file.")
    if file.arrays("NODE_INDEX"):
        raise InputError("it has values for only some vertices. Save it with one for each.")
    if len(arrays := file.arrays()) != 1:
        raise InputError(
            f"it holds {len(arrays)} maps, and one was needed. Save each in a file of its own "
            "(wb_command -metric-merge with -column)."
        )
    return file.decode(arrays[0])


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


def read_label(path: PathLike, n_vertices: int) -> Bools:
    """(n_vertices,) mask from a FreeSurfer label, or from any map that is above 0 in the region."""
    path = as_path(path)
    with about(path):
        return read_mask(path, n_vertices)


def read_mask(path: Path, n_vertices: int) -> Bools:
    """`read_label` without the file's name in errors."""
    data = read_bytes(path)
    other_mesh = "They come from different runs or meshes; give the file made with this surface."
    if not data.startswith(freesurfer.ASCII) and not path.name.endswith((".label", ".label.gz")):
        values = _parse_map(data, path.parent)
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


def read_atlas(path: PathLike) -> tuple[Ints, list[str]]:
    """Read a ``.annot`` or label GIFTI file.

    Returns
    -------
    labels : (n,) int32
        An index into `names`; -1 for a vertex with no label, or one such as "unknown", "???" or
        "Medial_wall".
    names
        The regions that have vertices, each once, in the file's order.
    """
    path = as_path(path)
    with about(path):
        data = read_bytes(path)
        if gifti.is_xml(data):
            file = gifti.Gifti.parse(data, path.parent)
            regions = file.regions()
            codes = whole_numbers(_only_array(file).ravel(), "labels") if regions else np.empty(0)
        elif data[4:8] == bytes(4):  # an annotation's count is followed by vertex 0
            codes, regions = freesurfer.parse_annotation(data)
        else:
            codes, regions = np.empty(0), []
        distinct, inverse = np.unique(codes, return_inverse=True)
        present = set(distinct.tolist())
        names: dict[str, int] = {}
        index: dict[int, int] = {}
        for code, name in regions:
            if code in present and code not in index:
                named = not _NO_REGION.fullmatch(name)
                index[code] = names.setdefault(name, len(names)) if named else -1
        if not names:
            raise InputError("it names no regions. Give a .annot or .label.gii atlas.")
    lookup = np.array([index.get(code, -1) for code in distinct.tolist()], dtype=np.int32)
    return lookup[inverse], list(names)
