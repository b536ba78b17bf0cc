"""The difference between the two sides of the brain."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from morpho.arrays import Floats
from morpho.cohort_data.sample import Sample
from morpho.common_space.frame import Frame
from morpho.common_space.support import Support, middle
from morpho.errors import InputError, option, require_choice
from morpho.measures.change import Derived
from morpho.measures.on_surface import SurfaceMeasure
from morpho.measures.reader import Reader, smoothed
from morpho.measures.shape import Displacement, Jacobian, LocalVolume
from morpho.mesh.basics import vertex_areas
from morpho.mesh.resample import interpolation_matrix, resample
from morpho.schema.ledger import Row, label


@dataclass(frozen=True)
class Asymmetry(Derived):
    """A measure on the left against the same at the mirrored point on the right.

    ``kind="index"`` is (left − right)/(left + right); "difference" is left − right, for measures
    that can be negative. The result lies on the left side.
    """

    kind: str = "index"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("kind of Asymmetry", self.kind, ("index", "difference"))
        if self.measure.components != 1:
            raise InputError(f"{self.measure.label} is a vector; asymmetry needs one number.")

    @property
    def name(self) -> str:
        return f"asymmetry:{self.measure.name}"

    @property
    def label(self) -> str:
        return f"the leftward asymmetry of {self.measure.label}"

    @property
    def units(self) -> str:
        return "" if self.kind == "index" else self.measure.units

    @property
    def _methods(self) -> str:
        index = "(left − right)/(left + right)" if self.kind == "index" else "left − right"
        return f"Asymmetry was {index}, at mirrored points."

    def _cautions(self, frame: Frame) -> list[str]:
        inner = self.measure
        relative = isinstance(inner, Jacobian | Displacement) or (
            isinstance(inner, LocalVolume) and inner.kind != "absolute"
        )
        caution = (
            f"On each side, {inner.label} is measured against that side of the template, "
            "so an asymmetry that the whole cohort shares cancels out. Differences "
            "between subjects remain; for the shared one, use area, volume or thickness."
        )
        return [*super()._cautions(frame), *([caution] if relative else [])]

    def _reader(self, frame: Frame, sample: Sample) -> Reader:
        inner = self.measure._reader(frame, sample)
        if inner.support.kind == "volume":
            sides = _volume_sides(inner)
        elif inner.support.kind == "surface":
            sides = self._surface_sides(frame, inner)
        elif inner.support.kind == "regions":
            raise InputError("Take the asymmetry first, as in Regions(Asymmetry(measure), atlas).")
        else:
            raise InputError(f"{self.measure.label} is one number per scan, and has no sides.")

        def read(row: Row, scale: int) -> Floats:
            left, right = sides.read(row, scale)
            if self.kind == "difference":
                return (left - right)[None]
            if (left < 0).any() or (right < 0).any():
                raise InputError(
                    f"{label(*row.id)}: {self.measure.label} has negative values, so an index "
                    "means nothing. Use Asymmetry(..., kind='difference')."
                )
            with np.errstate(invalid="ignore"):
                return ((left - right) / (left + right))[None]

        return replace(sides, read=read)

    def _surface_sides(self, frame: Frame, inner: Reader) -> Reader:
        """A reader of two components: the left value and its mirror's."""
        from morpho.mesh.mirror import mirror_correspondence

        whole = inner.support
        near, far = ("whole", "whole") if "whole" in whole.masks else ("left", "right")
        if not {near, far} <= whole.masks.keys():
            raise InputError("Asymmetry needs both hemispheres, and these scans have one.")
        ours, theirs = whole.space.spheres[near], whole.space.spheres[far]
        if not ours.anatomy:
            raise InputError(
                "These maps came without anatomy, so their sides cannot be matched. Add them with "
                f"{option('sphere', 'fsaverage5')}, or with Surfaces that have a sphere."
            )
        opposite = interpolation_matrix(theirs.points, theirs.faces, ours.points) @ middle(theirs)
        mirrored = mirror_correspondence(middle(ours), opposite, ours.faces, ours.points)
        across = interpolation_matrix(theirs.points, theirs.faces, mirrored)
        mask = across @ whole.masks[far].astype(float) > 1 - 1e-6
        if near == far:
            mask &= middle(ours)[:, 0] < (across @ middle(ours))[:, 0] - 1e-3
        support = whole.narrowed({near: mask})
        # An amount per unit of the sphere is compared over matching patches, which a warp resizes.
        spread = np.ones(len(mirrored))
        if "/sr" in self.measure.units:
            spread = vertex_areas(mirrored, ours.faces) / vertex_areas(ours.points, ours.faces)
        if not isinstance(self.measure, SurfaceMeasure):
            return _resampled_sides(
                inner, support, near, far, lambda values: spread * resample(values, across)
            )

        # A series can be evaluated at the mirrored points themselves. Interpolation would smooth
        # one side alone, and that bias, the same in every scan, would test as asymmetry.
        points = {part: mesh.points for part, mesh in whole.space.spheres.items()}
        own, other = (
            self.measure._stage(frame),
            self.measure._stage(frame, points | {far: mirrored}),
        )
        inside = np.flatnonzero(support.masks[near])
        offset = 0 if near == far else len(ours.points)

        def read(row: Row, scale: int) -> Floats:
            left, right = own.read(row, 0)[0, inside], other.read(row, 0)[0, offset + inside]
            return np.array([left, spread[inside] * right], left.dtype)

        return smoothed(Reader(support, read, (own, other)), self.measure.fwhm)


def _volume_sides(inner: Reader) -> Reader:
    from morpho.volume.sampling import sample

    whole, grid = inner.support, inner.support.grid
    if not (whole.space.name or "").startswith("MNI"):
        raise InputError(
            f"Volumes are mirrored in the plane x = 0 of an MNI space, and these lie in "
            f"{whole.space.name!r}. Use a surface measure, or scans with an affine to MNI."
        )
    # On a grid that is not its own mirror image, interpolation would blur the right side alone.
    # So both sides are read equally far from a voxel's centre, at most a quarter of a voxel.
    opposite = whole.coordinates * (-1, 1, 1)
    indices = (opposite - grid.affine[:3, 3]) @ np.linalg.inv(grid.affine[:3, :3]).T
    offset = (indices - np.floor(indices + 0.5 + 1e-6)) @ grid.affine[0, :3]
    left = whole.coordinates + np.outer(offset / 2, (1, 0, 0))
    places = np.array([left, left * (-1, 1, 1)])
    mask = whole.masks["volume"].astype(np.float32)
    covered = [sample(mask, grid.affine, each) > 1 - 1e-4 for each in places]
    keep = covered[0] & covered[1] & (whole.coordinates[:, 0] < 0)
    places = places[:, keep]

    def read(row: Row, scale: int) -> Floats:
        values = inner.read(row, scale)
        volume = whole.spread(values[0])["volume"]
        return np.array([sample(volume, grid.affine, each) for each in places], values.dtype)

    return replace(inner, support=whole.narrowed(whole.spread(keep, False)), read=read)


def _resampled_sides(
    inner: Reader, support: Support, near: str, far: str, across: Callable[[Floats], Floats]
) -> Reader:
    """For values that exist at the vertices alone."""

    def read(row: Row, scale: int) -> Floats:
        values = inner.read(row, scale)
        maps = inner.support.spread(values[0])
        return support.take({near: np.array([maps[near], across(maps[far])], values.dtype)})

    return replace(inner, support=support, read=read)
