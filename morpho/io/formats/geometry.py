"""FreeSurfer's description of a volume, which ties tkRAS to scanner RAS."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from morpho.arrays import Floats
from morpho.errors import InputError
from morpho.io.files import AGAIN
from morpho.io.formats.numbers import text_numbers

# tkRAS is the space that a volume would have if it were coronal (LIA) and centred on the origin.
CORONAL = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])


@dataclass(frozen=True)
class Geometry:
    """A volume's place in the scanner."""

    shape: Floats
    voxel_size: Floats
    axes: Floats  # (3, 3): a column of direction cosines for each voxel axis
    centre: Floats

    def __post_init__(self) -> None:
        values = np.r_[self.shape, self.voxel_size, self.axes.ravel(), self.centre]
        if not (np.abs(values) < 1e6).all() or abs(abs(np.linalg.det(self.axes)) - 1) > 0.05:
            raise InputError(f"its volume geometry (xras, yras, zras, cras) is damaged. {AGAIN}")

    def voxel_to_scanner(self) -> Floats:
        """(4, 4) affine from voxel indices to scanner RAS."""
        linear = self.axes * self.voxel_size
        return np.vstack([np.c_[linear, self.centre - linear @ self.shape / 2], [0, 0, 0, 1]])

    def to_scanner(self, vertices: Floats) -> Floats:
        """(n, 3) tkRAS points in scanner RAS. Shape and voxel size cancel out of this map."""
        moved = vertices @ (CORONAL @ self.axes.T)
        for axis in range(3):  # several times faster than broadcasting over rows of three
            moved[:, axis] += self.centre[axis]
        return moved


def parse_geometry(text: bytes) -> Geometry | None:
    """The first ``valid = 1 … cras = …`` block of a text; None if there is no valid one."""
    valid = re.search(rb"valid\s*=\s*(\d)", text)
    if not valid or valid[1] == b"0":
        return None
    rows = []
    for key in (b"volume", b"voxelsize", b"xras", b"yras", b"zras", b"c_?ras"):
        line = re.search(rb"\n" + key + rb" *=([^\n#]*)[\n#]", text[valid.end() :])
        rows.append(text_numbers(line[1]) if line else np.empty(0))
    if any(len(row) != 3 for row in rows):
        raise InputError(f"its volume geometry is truncated or damaged. {AGAIN}")
    return Geometry(rows[0], rows[1], np.column_stack(rows[2:5]), rows[5])
