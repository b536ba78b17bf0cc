"""A lattice of voxels placed in space."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from morpho.arrays import Bools, Floats
from morpho.errors import InputError
from morpho.runtime.resources import workers

_MOST_VOXELS = 2**31


@dataclass(frozen=True, eq=False)
class Grid:
    """Voxels of a volume.

    Attributes
    ----------
    shape : (3,) tuple of int
    affine : (4, 4) array
        Takes a voxel's index to its centre, in mm.
    """

    shape: tuple[int, ...]
    affine: Floats

    def __post_init__(self) -> None:
        shape = tuple(int(length) for length in self.shape)
        if len(shape) != 3 or min(shape) < 1:
            raise InputError(f"A volume has shape {shape}; give one with three non-empty axes.")
        affine = np.array(self.affine, dtype=np.float64)
        usable = affine.shape == (4, 4) and np.isfinite(affine).all()
        if not usable or np.linalg.matrix_rank(affine[:3, :3]) < 3:
            raise InputError(
                f"A volume's affine is {affine.tolist()}; give a finite, invertible 4 × 4 matrix."
            )
        affine.flags.writeable = False
        object.__setattr__(self, "shape", shape)
        object.__setattr__(self, "affine", affine)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Grid):
            return NotImplemented
        return self.shape == other.shape and np.array_equal(self.affine, other.affine)

    def __hash__(self) -> int:
        return hash((self.shape, *self.affine.flat))

    @classmethod
    def enclosing(cls, points: Floats, voxel_size: float, margin: float) -> Grid:
        """The smallest axis-aligned grid whose voxel centres reach `margin` mm past all points.

        Centres lie on multiples of `voxel_size`, so grids of one voxel size coincide.
        """
        points = checked_points(points)
        if not (len(points) and 0 < voxel_size < np.inf and 0 <= margin < np.inf):
            raise InputError(
                f"No grid has voxels of {voxel_size} mm and a margin of {margin} mm around "
                f"{len(points)} points; give points, a positive size and a margin of 0 or more."
            )
        first = np.floor((points.min(axis=0) - margin) / voxel_size)
        shape = np.ceil((points.max(axis=0) + margin) / voxel_size) - first + 1
        if shape.prod() > _MOST_VOXELS:
            raise InputError(
                f"Voxels of {voxel_size} mm give a grid of {shape.prod():.3g} voxels. "
                "Use larger voxels, and check that coordinates are in mm."
            )
        affine = np.diag([voxel_size, voxel_size, voxel_size, 1.0])
        affine[:3, 3] = first * voxel_size
        return cls(tuple(shape), affine)

    @property
    def voxel_size(self) -> Floats:
        """(3,) lengths of a voxel's edges, in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_volume(self) -> float:
        """Volume of one voxel, in mm³."""
        first, second, third = self.affine[:3, :3].T
        return abs(float(first @ np.cross(second, third)))

    def centres(self, mask: Bools | None = None) -> Floats:
        """(n, 3) centres in mm of the voxels in `mask` (default: all), in C order."""
        if mask is None:
            mask = np.ones(self.shape, dtype=bool)
        if np.shape(mask) != self.shape:
            raise InputError(f"A mask has shape {np.shape(mask)}; give the grid's, {self.shape}.")
        return np.argwhere(mask) @ self.affine[:3, :3].T + self.affine[:3, 3]

    def indices(self, points: Floats) -> Floats:
        """(n, 3) fractional voxel indices of points in mm."""
        inverse = np.linalg.inv(self.affine[:3, :3])
        return (inverse @ points.T - (inverse @ self.affine[:3, 3:])).T


def checked_points(points: Floats) -> Floats:
    """Finite (n, 3) coordinates in double precision. Compiled kernels rely on this check."""
    points = np.asarray(points, dtype=np.float64)
    if points.ndim != 2 or points.shape[1] != 3:
        raise InputError(f"Points have shape {points.shape}; give an (n, 3) array in mm.")
    if not np.isfinite(points).all():
        raise InputError("Some points have NaN or infinite coordinates; leave them out.")
    return points


def slabs(length: int) -> list[tuple[int, int]]:
    """Split an axis into one (start, stop) range for each worker."""
    count = max(1, min(workers(), length))
    return list(pairwise(length * part // count for part in range(count + 1)))
