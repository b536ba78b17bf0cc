"""FreeSurfer's surfaces, curvature files, labels and annotations."""

from __future__ import annotations

import struct
from pathlib import Path

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.errors import InputError
from morpho.io.files import AGAIN, GZIP, read_bytes
from morpho.io.formats.geometry import CORONAL, Geometry, parse_geometry
from morpho.io.formats.numbers import binary_array, take, text_numbers, whole_numbers
from morpho.io.limits import MAX_FACES, MAX_VERTICES, check_count

SURFACE = b"\xff\xff\xfe"
CURVATURE = b"\xff\xff\xff"
ASCII = b"#!ascii"

_TAG_OLD_REAL_RAS, _TAG_REAL_RAS, _TAG_GEOMETRY = 2, 4, 20
_FOOTER_BYTES = 8192  # the geometry comes first; the commands that made the file follow it
# Under this geometry tkRAS is scanner RAS.
IN_SCANNER = Geometry(np.full(3, 256.0), np.ones(3), CORONAL, np.zeros(3))


def parse_surface(data: bytes) -> tuple[np.ndarray, np.ndarray, bytes]:
    """Vertices and faces as stored, and the footer."""
    n_vertices, n_faces, start = _surface_header(data)
    vertices = binary_array(data, ">f4", 3 * n_vertices, start)
    faces = binary_array(data, ">i4", 3 * n_faces, start + vertices.nbytes)
    end = start + vertices.nbytes + faces.nbytes
    return vertices.reshape(-1, 3), faces.reshape(-1, 3), data[end : end + _FOOTER_BYTES]


def _surface_header(data: bytes) -> tuple[int, int, int]:
    start = data.find(b"\n", 3, _FOOTER_BYTES) + 1
    if not start:
        raise InputError(f"the file is truncated or damaged in its first line. {AGAIN}")
    if data[start - 2 : start + 2] == b"\r\n\r\n":
        raise InputError("it was copied as text, which changed its bytes. Copy it in binary mode.")
    start += data[start : start + 1] == b"\n"
    n_vertices, n_faces = binary_array(data, ">u4", 2, start).tolist()
    check_count(n_vertices, MAX_VERTICES, "vertices")
    check_count(n_faces, MAX_FACES, "triangles")
    return n_vertices, n_faces, start + 8


def footer_geometry(footer: bytes) -> Geometry | None:
    """What takes a surface to scanner RAS; None if its footer does not say."""
    if footer.startswith(
        (struct.pack(">ii", _TAG_OLD_REAL_RAS, 1), struct.pack(">iqi", _TAG_REAL_RAS, 4, 1))
    ):
        return IN_SCANNER
    return parse_geometry(footer)


def lacks_geometry(path: Path) -> bool:
    """Whether a binary surface has no usable footer. The mesh is skipped, not read."""
    try:
        with open(path, "rb", buffering=0) as stream:
            head = stream.read(_FOOTER_BYTES)
            if head.startswith(GZIP):  # there is no skipping in a packed file
                data = read_bytes(path)
                if data.startswith(SURFACE):
                    return footer_geometry(parse_surface(data)[2]) is None
                head = data
            if not head.startswith(SURFACE):
                return head.startswith(ASCII)
            n_vertices, n_faces, start = _surface_header(head)
            stream.seek(start + 12 * (n_vertices + n_faces) - 1)
            tail = stream.read(_FOOTER_BYTES)
            return bool(tail) and footer_geometry(tail[1:]) is None
    except (OSError, InputError):
        return False  # reading the file will say what is wrong with it


def euler_number(path: Path) -> float | None:
    """That of a closed surface, from its header alone; None if it is no binary surface."""
    try:
        with open(path, "rb") as stream:
            head = stream.read(_FOOTER_BYTES)
        n_vertices, n_faces, _ = _surface_header(head)
    except (OSError, InputError):
        return None
    return n_vertices - n_faces / 2 if head.startswith(SURFACE) else None


def surface_bytes(vertices: Floats, faces: Ints) -> bytes:
    """A binary surface whose footer makes tkRAS and scanner RAS the same."""
    footer = (
        "valid = 1  # volume info valid\nfilename = none\nvolume = 256 256 256\n"
        "voxelsize = 1 1 1\nxras   = -1 0 0\nyras   = 0 0 -1\nzras   = 0 1 0\ncras   = 0 0 0\n"
    )
    return b"".join(
        [
            SURFACE + b"created by morpho\n\n" + struct.pack(">ii", len(vertices), len(faces)),
            vertices.astype(">f4").tobytes(),
            faces.astype(">i4").tobytes(),
            struct.pack(">iii", _TAG_OLD_REAL_RAS, 0, _TAG_GEOMETRY) + footer.encode(),
        ]
    )


def parse_ascii_surface(data: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and faces of ``mris_convert``'s text, in which each row ends with a flag."""
    values = text_numbers(data.partition(b"\n")[2])
    n_vertices, n_faces = whole_numbers(take(values, 0, 2, "header"), "counts").tolist()
    check_count(n_vertices, MAX_VERTICES, "vertices")
    check_count(n_faces, MAX_FACES, "triangles")
    rows = take(values, 2, 4 * (n_vertices + n_faces), "mesh").reshape(-1, 4)[:, :3]
    return rows[:n_vertices], rows[n_vertices:]


def parse_curvature(data: bytes) -> np.ndarray:
    """The values of a file such as ``lh.thickness``."""
    count, _, per_vertex = binary_array(data, ">u4", 3, 3).tolist()
    check_count(count, MAX_VERTICES, "vertices")
    if per_vertex != 1:
        raise InputError(f"it claims {per_vertex:,} values per vertex, where 1 is usual. {AGAIN}")
    return binary_array(data, ">f4", count, 15)


def parse_label(data: bytes) -> Ints:
    """The vertex numbers of a label."""
    _, _, body = data.partition(b"\n")
    count, _, body = body.lstrip().partition(b"\n")
    if not data.startswith(b"#") or not count.strip().isdigit() or len(count) > 20:
        raise InputError(
            "it is no FreeSurfer label, which begins with a comment and a count. "
            "Give a .label file, or a map that is above 0 in the region."
        )
    check_count(int(count), MAX_VERTICES, "vertices")
    if (numbers := _leading_numbers(body, int(count))) is not None:
        return numbers
    words = body.split()
    if len(words) < 5 * int(count):
        raise InputError(
            f"the file is truncated: it lists {len(words) // 5:,} of its {int(count):,} "
            f"vertices. {AGAIN}"
        )
    firsts = text_numbers(b" ".join(words[: 5 * int(count) : 5]))
    return whole_numbers(firsts, "vertex numbers")


def _leading_numbers(text: bytes, n_lines: int) -> Ints | None:
    """The number that begins each line, several times faster than splitting the lines.

    None unless the text is as FreeSurfer writes it: whole lines of digits and then a space.
    """
    chars = np.frombuffer(text, np.uint8)
    ends = np.flatnonzero(chars == ord("\n"))
    if len(ends) != n_lines or not n_lines:
        return None
    position = np.r_[0, ends[:-1] + 1]
    starts, numbers = position.copy(), np.zeros(n_lines, dtype=np.int64)
    for _ in str(MAX_VERTICES):
        digits = chars[position] - np.uint8(ord("0"))
        more = digits < 10
        numbers = np.where(more, 10 * numbers + digits, numbers)
        position += more
    return numbers if ((position > starts) & (chars[position] == ord(" "))).all() else None


def is_annotation(data: bytes) -> bool:
    """Whether `data` begin as an annotation does, whose count is followed by vertex 0."""
    return data[4:8] == bytes(4)


def parse_annotation(data: bytes) -> tuple[Ints, list[tuple[int, str]]]:
    """Each vertex's colour code, and the code and name of each region."""
    cursor = _Cursor(data)
    count = cursor.integer()
    check_count(count, MAX_VERTICES, "vertices")
    vertices, colours = cursor.integers(2 * count).reshape(-1, 2).T
    if count and not 0 <= vertices.min() <= vertices.max() < count:
        raise InputError("it is no FreeSurfer annotation. Give a .annot or label GIFTI file.")
    codes = np.full(count, -1, dtype=np.int64)
    codes[vertices] = colours
    if cursor.position == len(data) or cursor.integer() != 1:
        raise InputError(f"it has no colour table, so its regions have no names. {AGAIN}")
    n_regions = cursor.integer()
    numbered = n_regions < 0  # the newer table begins with minus its version
    if numbered:
        cursor.integer()
    cursor.text()
    regions = []
    for _ in range(cursor.integer() if numbered else n_regions):
        if numbered:
            cursor.integer()
        name = cursor.text()
        red, green, blue, _ = cursor.integers(4).tolist()
        regions.append((red + (green << 8) + (blue << 16), name))
    return codes, regions


class _Cursor:
    """Reads big-endian integers and counted strings in turn."""

    def __init__(self, data: bytes) -> None:
        self.data, self.position = data, 0

    def _next(self, dtype: str, count: int) -> np.ndarray:
        values = binary_array(self.data, dtype, count, self.position)
        self.position += values.nbytes
        return values

    def integers(self, count: int) -> np.ndarray:
        return self._next(">i4", count)

    def integer(self) -> int:
        return int(self.integers(1)[0])

    def text(self) -> str:
        raw = self._next("u1", self.integer()).tobytes()
        return raw.partition(b"\0")[0].decode(errors="replace")
