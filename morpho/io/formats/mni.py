"""The MNI's polygon objects (``.obj``), which CIVET writes. They are not Wavefront's."""

from __future__ import annotations

import re

import numpy as np

from morpho.errors import InputError
from morpho.io.files import AGAIN
from morpho.io.formats.numbers import take, text_numbers, whole_numbers
from morpho.io.limits import MAX_FACES, MAX_VERTICES, check_count

_N_PROPERTIES = 5


def is_object(data: bytes) -> bool:
    """Whether `data` begin as a polygon object in text does."""
    return bool(re.match(rb"\s*P\s+[-+.\d]", data))


def parse_surface(data: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and faces. Several objects in one file, such as two hemispheres, are joined."""
    vertices, faces, offset = [], [], 0
    for text in data.split(b"P")[1:]:
        points, triangles = _parse_object(text_numbers(text))
        vertices.append(points)
        faces.append(triangles + offset)
        offset += len(points)
    return np.concatenate(vertices), np.concatenate(faces)


def _parse_object(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (n_vertices,) = whole_numbers(take(values, _N_PROPERTIES, 1, "header"), "counts").tolist()
    if n_vertices < 0:
        raise InputError(
            "it is a compressed MNI object, which leaves its triangles out. "
            "Write it in full, as CIVET does."
        )
    check_count(n_vertices, MAX_VERTICES, "vertices")
    vertices = take(values, _N_PROPERTIES + 1, 3 * n_vertices, "vertices").reshape(-1, 3)
    position = _N_PROPERTIES + 1 + 6 * n_vertices  # the normals follow the vertices
    n_faces, colouring = whole_numbers(take(values, position, 2, "normals"), "counts").tolist()
    check_count(n_faces, MAX_FACES, "triangles")
    if colouring not in (0, 1, 2):
        raise InputError(f"its colour flag is {colouring}, where 0, 1 or 2 was needed. {AGAIN}")
    position += 2 + 4 * (1, n_faces, n_vertices)[colouring]
    ends = take(values, position, n_faces, "triangles")
    if not np.array_equal(ends, 3 * np.arange(1, n_faces + 1)):
        raise InputError("its polygons are not all triangles. Triangulate it first.")
    return vertices, take(values, position + n_faces, 3 * n_faces, "triangles").reshape(-1, 3)
