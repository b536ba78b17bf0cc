"""The header of MGH and MGZ files, and their use as one value per vertex."""

from __future__ import annotations

import gzip
import math
import zlib
from pathlib import Path

import numpy as np

from morpho.errors import InputError
from morpho.io.files import AGAIN, GZIP, file_size
from morpho.io.formats.geometry import Geometry
from morpho.io.formats.numbers import binary_array
from morpho.io.limits import MAX_VERTICES, check_count

HEADER_BYTES = 284
_TYPES = {0: "u1", 1: ">i4", 3: ">f4", 4: ">i2", 10: ">u2"}


def is_mgh(data: bytes) -> bool:
    """Whether `data` begin with MGH's version, 1; newer files keep an intent in a higher byte."""
    return len(data) >= 4 and data[:2] == b"\0\0" and data[3] == 1


def read_head(path: Path, size: int) -> bytes:
    """The first bytes of a file that may be gzipped."""
    file_size(path)
    with open(path, "rb") as stream:
        if not stream.peek(2).startswith(GZIP):
            return stream.read(size)
        try:
            return gzip.GzipFile(fileobj=stream).read(size)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"its gzip packing is damaged ({error}). {AGAIN}") from None


def layout(header: bytes) -> tuple[list[int], np.dtype]:
    """The four dimensions and the type of the data."""
    *shape, code = binary_array(header, ">u4", 5, 4).tolist()
    if code not in _TYPES:
        raise InputError(f"its MGH data type, {code}, is unknown. {AGAIN}")
    return shape, np.dtype(_TYPES[code])


def read_geometry(path: Path) -> Geometry:
    """A volume's geometry, from its header alone."""
    header = read_head(path, HEADER_BYTES)
    if not is_mgh(header):
        raise InputError(f"it is no MGH volume. {AGAIN}")
    values = binary_array(header, ">f4", 15, 30).astype(np.float64)
    shape = np.array(layout(header)[0][:3], dtype=np.float64)
    return Geometry(shape, values[:3], values[3:12].reshape(3, 3).T, values[12:])


def parse_values(data: bytes) -> np.ndarray:
    """The values of a surface overlay. Older tools fold them into several columns or slices."""
    (*shape, frames), dtype = layout(data)
    check_count(math.prod(shape), MAX_VERTICES, "vertices")
    if frames != 1:
        raise InputError(
            f"it holds {frames:,} maps, and one was needed. Split it (mri_convert --frame)."
        )
    if min(shape) > 1:
        raise InputError(
            f"it is a volume of {' × '.join(map(str, shape))} voxels, and one value per vertex "
            "was needed. Give a surface overlay."
        )
    return binary_array(data, dtype, math.prod(shape), HEADER_BYTES)
