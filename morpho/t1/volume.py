"""An image in space, and the few operations that all steps of a reconstruction share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from morpho.arrays import Bools, Floats
from morpho.volume.grid import Grid
from morpho.volume.sampling import sample


@dataclass(frozen=True, eq=False)
class Volume:
    """(i, j, k) values, and the (4, 4) affine from their indices to RAS in mm."""

    data: Any
    affine: Floats

    @property
    def grid(self) -> Grid:
        return Grid(self.data.shape, self.affine)

    @property
    def spacing(self) -> Floats:
        """(3,) lengths of a voxel's sides, in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_volume(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def steps(self, length: float) -> int:
        """The number of voxels in a length in mm: at least 1."""
        return max(round(length / self.spacing.mean()), 1)

    def like(self, data: Any) -> Volume:
        """Other values on the same voxels."""
        return Volume(data, self.affine)

    def at(self, points: Floats, outside: float = 0.0) -> Floats:
        """(n,) trilinear values at (n, 3) points."""
        values = sample(self.data, self.affine, points)
        values[np.isnan(values)] = outside
        return values

    def nearest(self, points: Floats) -> Any:
        """(n,) values of the voxels nearest to (n, 3) points: for labels."""
        places = np.rint(moved(points, np.linalg.inv(self.affine))).astype(int)
        return self.data[tuple(np.clip(places, 0, np.array(self.data.shape) - 1).T)]

    def points(self, mask: Bools) -> Floats:
        """(n, 3) centres of the voxels in a mask."""
        return moved(np.argwhere(mask), self.affine)

    def smoothed(self, sigma: float) -> Volume:
        """Blurred by a Gaussian whose standard deviation is in mm."""
        data = np.asarray(self.data, np.float32)
        return self.like(ndimage.gaussian_filter(data, sigma / self.spacing, truncate=3.0))

    def cropped(self, mask: Bools, margin: float) -> Volume:
        """The box round a mask, with a margin in mm where the image has one."""
        (box,) = ndimage.find_objects(mask.astype(np.uint8))
        pads = np.ceil(margin / self.spacing).astype(int)
        box = tuple(slice(max(s.start - n, 0), s.stop + n) for s, n in zip(box, pads, strict=True))
        affine = self.affine.copy()
        affine[:3, 3] += affine[:3, :3] @ [s.start for s in box]
        return Volume(np.ascontiguousarray(self.data[box]), affine)

    def resampled(self, grid: Grid, order: int = 1, outside: float = 0.0) -> Volume:
        """On other voxels: order 0 takes the nearest value, 1 is linear and 3 is cubic."""
        import SimpleITK as sitk

        kind = {0: sitk.sitkNearestNeighbor, 1: sitk.sitkLinear, 3: sitk.sitkBSpline}[order]
        target = Volume(np.zeros(grid.shape, np.uint8), grid.affine)
        image = sitk.Resample(self.itk(), target.itk(), sitk.Transform(), kind, outside)
        return target.like(from_itk(image))

    def finer(self, step: float) -> Volume:
        """On voxels that are `step` times as long, by cubic splines."""
        data = self.data
        for length in self.data.shape:  # each product moves the first axis to the end
            spline = make_interp_spline(np.arange(length), np.eye(length))
            weights = spline(np.arange(0, length - 1, step)).astype(np.float32)
            weights[np.abs(weights) < 1e-6] = 0  # denormal numbers are slow
            data = np.tensordot(data, weights, (0, 1))
        return Volume(data, self.affine @ np.diag([step, step, step, 1]))

    def itk(self) -> Any:
        """As a SimpleITK image whose physical space is RAS."""
        import SimpleITK as sitk

        image = sitk.GetImageFromArray(np.ascontiguousarray(self.data.T), isVector=False)
        image.SetSpacing(self.spacing.tolist())
        image.SetOrigin(self.affine[:3, 3].tolist())
        image.SetDirection((self.affine[:3, :3] / self.spacing).ravel().tolist())
        return image


def from_itk(image: Any) -> Any:
    """The (i, j, k) values of a SimpleITK image."""
    import SimpleITK as sitk

    return sitk.GetArrayViewFromImage(image).T.copy()


def moved(points: Any, affine: Floats) -> Floats:
    """(n, 3) points under a (4, 4) affine."""
    return points @ affine[:3, :3].T + affine[:3, 3]


def grown(mask: Bools, steps: int, within: Bools | None = None) -> Bools:
    """A mask dilated by about `steps` voxels in every direction; eroded if that is negative."""
    if steps < 0:
        return ~grown(~mask, -steps)
    for step in range(steps):
        before, mask = mask, mask.copy()
        for axis in range(3):
            # Every third step takes the corners too, which rounds the shape that grows.
            source = np.moveaxis(mask.copy() if step % 3 == 1 else before, axis, 0)
            target = np.moveaxis(mask, axis, 0)
            target[1:] |= source[:-1]
            target[:-1] |= source[1:]
        if within is not None:
            mask &= within | before
    return mask


def largest_piece(mask: Bools) -> Bools:
    """The largest face-connected piece of a mask."""
    pieces, count = ndimage.label(mask)
    return pieces == 1 + np.bincount(pieces[mask])[1:].argmax() if count else mask


def filled(mask: Bools) -> Bools:
    """A mask with its cavities."""
    return ~largest_piece(np.pad(~mask, 1, constant_values=True))[1:-1, 1:-1, 1:-1]


def flooded(relief: Volume, seeds: Any) -> Any:
    """Labels spread from (i, j, k) seeds, lowest ground first, so that they meet on ridges."""
    import SimpleITK as sitk

    markers = relief.like(seeds.astype(np.uint8)).itk()
    return from_itk(sitk.MorphologicalWatershedFromMarkers(relief.itk(), markers, False))
