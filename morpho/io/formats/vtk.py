"""Legacy VTK polydata: ASCII and binary, in the old cell layout and that of version 5.1."""

from __future__ import annotations

import re

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.errors import InputError, listing
from morpho.io.files import AGAIN
from morpho.io.formats.numbers import binary_array, take, text_numbers, whole_numbers
from morpho.io.limits import MAX_FACES, MAX_VERTICES, check_count

MAGIC = b"# vtk DataFile"

_TYPES = {
    "float": ">f4",
    "double": ">f8",
    "char": "i1",
    "unsigned_char": "u1",
    "short": ">i2",
    "unsigned_short": ">u2",
    "int": ">i4",
    "unsigned_int": ">u4",
    "long": ">i8",
    "unsigned_long": ">u8",
    "vtkidtype": ">i4",
    "vtktypeint32": ">i4",
    "vtktypeint64": ">i8",
}
_LINE = re.compile(rb"\s*([^\n]{0,1024})\n?")
_HEADING = re.compile(rb"\n[ \t]*(?!nan|inf)[a-z_]", re.IGNORECASE)
_BLANK_LINE = re.compile(rb"\n[ \t\r]*\n")
_CELLS = ("vertices", "lines", "polygons", "triangle_strips")


def parse_surface(data: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and triangles. Points that the title declares to be LPS are turned to RAS."""
    return _parse_mesh(data)[:2]


def parse_values(data: bytes) -> np.ndarray:
    """The one array of a number per point that a mesh carries."""
    vertices, _, reader, words = _parse_mesh(data)
    arrays, count, of_points = {}, 0, False
    while words:
        if words[0] in ("point_data", "cell_data"):
            count, of_points = _count(words, 1, MAX_FACES), words[0] == "point_data"
        elif words[0] == "scalars" and len(words) > 2:
            reader.words()  # the lookup table's name
            width = _count(words, 3, 4) if len(words) > 3 else 1
            arrays[words[1], of_points] = reader.values(count * width, words[2])
        elif words[0] in ("normals", "vectors"):
            reader.values(3 * count, words[-1])
        elif words[0] == "field":
            fields = reader.fields(_count(words, 2, 1000))
            arrays |= {(name, of_points): values for name, values in fields.items()}
        else:
            break
        words = reader.words()
    maps = {
        name: each for (name, own), each in arrays.items() if own and len(each) == len(vertices)
    }
    if len(maps) != 1:
        raise InputError(
            f"this is a VTK mesh with {len(maps)} arrays of a number per point"
            f"{f' ({listing(maps)})' * bool(maps)}, and one was needed. Save it with one."
        )
    return maps.popitem()[1]


def _parse_mesh(data: bytes) -> tuple[np.ndarray, np.ndarray, _Reader, list[str]]:
    """Also the reader, and the heading at which it has stopped."""
    _, title, mode, body = [*data.split(b"\n", 3), b"", b"", b""][:4]
    reader = _Reader(body, binary=mode.strip().upper() == b"BINARY")
    if (dataset := reader.words()) != ["dataset", "polydata"]:
        raise InputError(
            f"it holds {' '.join(dataset).upper()!r:.50}, and DATASET POLYDATA was needed. "
            "Extract its surface, and save that as legacy VTK."
        )
    vertices, faces = None, []
    while (words := reader.words()) and words[0] not in ("point_data", "cell_data"):
        if words[0] == "points":
            count = _count(words, 1, MAX_VERTICES)
            vertices = reader.values(3 * count, words[-1]).reshape(-1, 3)
        elif words[0] in _CELLS:
            sizes, corners = reader.cells(words)
            if words[0] == "triangle_strips":
                faces.append(_unroll_strips(sizes, corners))
            elif words[0] == "polygons":
                if (sizes != 3).any():
                    raise InputError("its polygons are not all triangles. Triangulate it first.")
                faces.append(corners.reshape(-1, 3))
        elif words[0] == "field":
            reader.fields(_count(words, 2, 1000))
        else:
            raise InputError(f"{words[0]!r:.40} stands where a VTK section was needed. {AGAIN}")
    if vertices is None or not faces:
        raise InputError(f"it lacks POINTS or POLYGONS, so it is truncated or no surface. {AGAIN}")
    if b"SPACE=LPS" in title:  # 3D Slicer
        vertices = vertices * [-1, -1, 1]
    return vertices, np.concatenate(faces), reader, words


def _count(words: list[str], index: int, limit: int) -> int:
    if len(words) <= index or not words[index].isdecimal():
        raise InputError(f"the line {' '.join(words)!r:.50} lacks a count. {AGAIN}")
    check_count(int(words[index]), limit, f"entries under {words[0].upper():.20}")
    return int(words[index])


class _Reader:
    """Reads headings and the numbers that follow them, in turn."""

    def __init__(self, data: bytes, binary: bool) -> None:
        self.data, self.binary, self.position = data, binary, 0

    def words(self) -> list[str]:
        """The next heading in lower case, past any METADATA block."""
        while line := _LINE.match(self.data, self.position):
            self.position = line.end()
            if (words := line[1].decode("latin-1").lower().split()) != ["metadata"]:
                return words
            blank = _BLANK_LINE.search(self.data, self.position - 1)
            self.position = blank.end() if blank else len(self.data)
        return []

    def values(self, count: int, kind: str) -> np.ndarray:
        if kind not in _TYPES:
            raise InputError(f"its data type {kind!r:.40} is not a number's. {AGAIN}")
        if self.binary:
            values = binary_array(self.data, _TYPES[kind], count, self.position)
            self.position += values.nbytes
            return values
        heading = _HEADING.search(self.data, self.position - 1)
        start, self.position = self.position, heading.start() if heading else len(self.data)
        values = text_numbers(self.data[start : self.position])
        if len(values) > count:
            raise InputError(f"a section has {len(values):,} numbers, not {count:,}. {AGAIN}")
        return take(values, 0, count, "mesh")

    def cells(self, words: list[str]) -> tuple[Ints, Ints]:
        """The number of corners of each cell, and all the corners."""
        count, size = _count(words, 1, MAX_FACES + 1), _count(words, 2, 4 * MAX_FACES)
        if self.data[self.position : self.position + 16].lstrip().upper().startswith(b"OFFSETS"):
            offsets = whole_numbers(self.values(count, self.words()[-1]), "offsets")
            corners = whole_numbers(self.values(size, ["", *self.words()][-1]), "corners")
            sizes = np.diff(offsets)
        else:
            sizes, corners = _split_cells(whole_numbers(self.values(size, "int"), "corners"), count)
        if (sizes < 0).any() or (sizes > len(corners)).any() or sizes.sum() != len(corners):
            raise InputError(f"its cells do not add up to the size that it states. {AGAIN}")
        return sizes, corners

    def fields(self, count: int) -> dict[str, np.ndarray]:
        """The arrays of numbers by name. Those of text are passed over."""
        arrays = {}
        for _ in range(count):
            words = self.words()
            size = _count(words, 1, MAX_VERTICES) * _count(words, 2, MAX_FACES)
            if words[-1] != "string":
                arrays[words[0]] = self.values(size, words[-1])
            elif self.binary:  # each text follows its length, which takes one byte below 64
                for _ in range(min(size, 1000)):
                    self.position += 1 + int(
                        binary_array(self.data, "u1", 1, self.position)[0] & 63
                    )
            else:
                for _ in range(min(size, 1000)):
                    self.words()
        return arrays


def _split_cells(values: Ints, count: int) -> tuple[Ints, Ints]:
    """Part the old layout, in which each cell's corners follow their number."""
    if len(values) == 4 * count and (values[::4] == 3).all():
        return values[::4], values.reshape(-1, 4)[:, 1:].ravel()
    starts: list[int] = []
    position = 0
    while 0 <= position < len(values) and len(starts) < count:
        starts.append(position)
        position += 1 + max(int(values[position]), 0)
    index = np.array(starts, dtype=np.int64)
    return values[index], np.delete(values, index)


def _unroll_strips(sizes: Ints, corners: Ints) -> Ints:
    place = np.arange(len(corners)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    last = np.flatnonzero(place >= 2)
    odd = place[last] % 2  # every second triangle of a strip is listed the other way round
    faces = corners[np.column_stack([last - 2 + odd, last - 1 - odd, last])]
    return faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]


def surface_bytes(vertices: Floats, faces: Ints) -> bytes:
    """A binary file in the old layout, which every version of VTK reads."""
    return b"".join(
        [
            MAGIC + b" Version 3.0\nmorpho SPACE=RAS\nBINARY\nDATASET POLYDATA\n",
            b"POINTS %d float\n" % len(vertices) + vertices.astype(">f4").tobytes(),
            b"\nPOLYGONS %d %d\n" % (len(faces), 4 * len(faces)),
            np.insert(faces, 0, 3, axis=1).astype(">i4").tobytes() + b"\n",
        ]
    )
