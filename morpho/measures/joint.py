"""Several measures at the same points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from morpho.arrays import Floats
from morpho.cohort_data.sample import Sample
from morpho.common_space.frame import Frame
from morpho.common_space.support import Support, middle
from morpho.errors import InputError, option
from morpho.measures.alignment import to_volume_space
from morpho.measures.base import Measure
from morpho.measures.change import Derived, require_unadjusted
from morpho.measures.density import SCALES, Density, SampledDensity
from morpho.measures.reader import Reader
from morpho.measures.registry import as_measure
from morpho.schema.ledger import Row

Carry = Callable[[dict[str, Floats]], dict[str, Floats]]


@dataclass(frozen=True, init=False)
class Joint(Measure):
    """Measures tested together at each point, by Hotelling's T²: ``Joint("density", "thickness")``.

    The points are those of the first surface measure. Density is read off each scan's middle
    surface, at scale 0 unless it has one other scale; imported volumes off the template's.
    """

    measures: Sequence[Any]

    def __init__(self, *members: Measure | str, measures: Sequence[Any] = ()) -> None:
        self._set("measures", tuple(_on_surface(as_measure(m)) for m in (*members, *measures)))
        if len(self.measures) < 2:
            raise InputError("Joint needs two or more measures, as Joint('density', 'thickness').")
        require_same_timing(self.measures)

    @property
    def name(self) -> str:
        return "+".join(each.name for each in self.measures)

    @property
    def label(self) -> str:
        return "the combination of " + " and ".join(each.label for each in self.measures)

    @property
    def components(self) -> int:
        return sum(each.components for each in self.measures)

    _methods = ""

    def _reader(self, frame: Frame, sample: Sample) -> Reader:
        readers = [each._reader(frame, sample) for each in self.measures]
        kinds = [reader.support.kind for reader in readers]
        support = readers[kinds.index("surface") if "surface" in kinds else 0].support
        carries = [
            _carry(measure, reader, support, frame, sample)
            for measure, reader in zip(self.measures, readers, strict=True)
        ]
        for reader, carry in zip(readers, carries, strict=True):
            reached = carry(reader.support.spread(np.ones((1, reader.support.n_points))))
            support = support.narrowed(
                {part: np.isfinite(reached[part][0]) for part in support.masks if part in reached}
            )

        def read(row: Row, scale: int) -> Floats:
            values = [reader.read(row, 0) for reader in readers]
            carried = [
                support.take(carry(reader.support.spread(own)))
                for reader, carry, own in zip(readers, carries, values, strict=True)
            ]
            return np.concatenate(carried).astype(np.result_type(*values))

        stages = tuple(stage for reader in readers for stage in reader.stages)
        notes = tuple(note for reader in readers for note in reader.notes)
        masks = {key: mask for reader in readers for key, mask in reader.masks.items()}
        records = tuple(key for reader in readers for key in reader.records)
        return Reader(support, read, stages, notes, masks, records)


def require_same_timing(measures: Sequence[Measure]) -> None:
    """Measures that meet share one list of scans, in one order."""
    if len({each._timing for each in measures}) > 1:
        raise InputError(
            "Measures that meet must all be per scan, or all be changes over the same visits."
        )


def _on_surface(measure: Measure) -> Measure:
    require_unadjusted(measure)
    if measure._widths:
        raise InputError(
            f"Measures meet at one width of smoothing, and {measure.label} has several. Give one, "
            f"such as {option('fwhm', 20)}."
        )
    if isinstance(measure, Derived):
        return replace(measure, measure=_on_surface(measure.measure))
    if not isinstance(measure, Density):
        return measure
    if len(measure.scales) > 1 and measure.scales != SCALES:
        raise InputError(
            f"Density meets another measure at one scale, such as {option('scales', [0.5])}."
        )
    return SampledDensity(replace(measure, scales=measure.scales[:1]))


def _carry(
    measure: Measure, reader: Reader, target: Support, frame: Frame, sample: Sample
) -> Carry:
    """A function from whole maps of the reader's space to whole maps of the target's."""
    source = reader.support
    if source.kind == "volume" and target.kind == "surface":
        from morpho.volume.sampling import sample as read_off

        affine = to_volume_space(measure, target, frame, sample)
        places = {part: middle(mesh) for part, mesh in target.space.spheres.items()}
        return lambda maps: {
            part: np.array([read_off(volume, affine, points) for volume in maps["volume"]])
            for part, points in places.items()
        }
    if "regions" in (source.kind, target.kind):
        if source.kind != target.kind or source.names.tolist() != target.names.tolist():
            raise InputError("Measures that meet by region must all have the same regions.")
        return lambda maps: maps
    if source.kind != target.kind:
        raise InputError(f"{measure.label} is one number per scan; correlate with it as a column.")
    if source.kind == "volume" and not (
        source.space.shape == target.space.shape
        and np.allclose(source.grid.affine, target.grid.affine, atol=1e-3)
    ):
        raise InputError("The two sets of volumes lie on different grids. Resample one first.")
    from morpho.mesh.resample import interpolation_matrix, resample

    matrices = {
        part: interpolation_matrix(mesh.points, mesh.faces, target.space.spheres[part].points)
        for part, mesh in source.space.spheres.items()
        if part in target.space.spheres
        and not np.array_equal(mesh.points, target.space.spheres[part].points)
    }
    return lambda maps: maps | {p: resample(maps[p].T, matrix).T for p, matrix in matrices.items()}
