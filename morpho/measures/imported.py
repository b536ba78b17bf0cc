"""Values that were made elsewhere: imported maps, and columns of the cohort's table."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from morpho.arrays import Floats
from morpho.cohort_data.ingest.arrays import checked_affine
from morpho.cohort_data.sample import Request, Sample
from morpho.common_space.frame import Frame
from morpho.common_space.own_mask import standard_points
from morpho.common_space.support import Support
from morpho.errors import InputError, require_choice, unknown
from morpho.measures.base import Measure
from morpho.measures.map_gaps import TISSUE, Gaps
from morpho.measures.reader import Reader, Widths, smoothed, widths_on
from morpho.measures.registry import as_measure
from morpho.schema.keys import digest
from morpho.schema.ledger import Ledger, Row
from morpho.schema.spaces import read_space


@dataclass(frozen=True)
class Maps(Measure):
    """Maps added by `Cohort.add_maps`, tested at their own vertices or voxels.

    A point in the maps' mask is tested on the scans that have a value there.

    Parameters
    ----------
    maps
        The name that they were added under.
    fwhm
        Smooth within the tested points, in mm; several widths are searched. By default the maps
        are left as they are.
    zeros
        "missing" takes a 0 on a sphere as no cortex, and in a volume a thick patch of them amid
        tissue as outside the field of view. In maps of counts, and with "data", zeros are values.
    threshold
        Leave out points whose mean over the scans is below this.
    affine
        For volumes that meet surfaces: the (4, 4) map from the cohort's common space to theirs,
        or the name of their space, such as "MNI152".
    """

    maps: str
    fwhm: Widths = None
    zeros: str = "missing"
    threshold: float | None = None
    affine: Any = None

    def __post_init__(self) -> None:
        self._check_widths()
        require_choice("choice for zeros", self.zeros, ("missing", "data"))
        if self.threshold is not None and not isinstance(self.threshold, Real):
            raise InputError(f"threshold is {self.threshold!r}; give a number.")
        if self.affine is not None and not (
            isinstance(self.affine, str) and "." not in self.affine
        ):
            self._set("affine", tuple(map(tuple, checked_affine(self.affine).tolist())))

    @property
    def name(self) -> str:
        return self.maps

    @property
    def label(self) -> str:
        return self.maps

    @property
    def _methods(self) -> str:
        floor = self.threshold
        least = "" if floor is None else f", and tested where their mean is at least {floor:g}"
        return f"The maps “{self.maps}” were made elsewhere and imported{self._smoothed}{least}."

    def _smoothing(self, series: float) -> float:
        return float(np.min(self.fwhm or 0.0))

    def _request(self, ledger: Ledger, request: Request) -> Request:
        if self.maps not in ledger.map_spaces:
            raise InputError(unknown("measure or imported map", self.maps, ledger.map_spaces))
        on_template = self.maps in ledger.maps_on_template
        maps = tuple(dict.fromkeys([*request.maps, self.maps]))
        return replace(request, maps=maps, surfaces=request.surfaces or on_template)

    def _reader(self, frame: Frame, sample: Sample) -> Reader:
        archive, name = frame.archive, self.maps
        space = read_space(archive, sample.rows[0].maps[name].space)
        parts = list(frame.parts) if space.spheres else ["volume"]

        def load(row: Row) -> dict[str, Floats]:
            return archive.read(row.maps[name].key, parts)

        gaps = Gaps(name, space, load, self.zeros, self.threshold)
        prefix = f"mask/{digest(name, self.zeros, self.threshold)}/"
        masks = {k.removeprefix(prefix): m for k, m in frame.masks.items() if k.startswith(prefix)}
        notes: list[str] = []
        if not masks:
            masks, notes = gaps.tested(sample.rows, frame.coverage or 1.0)
        stored = {prefix + key: mask for key, mask in masks.items()}
        tissue = masks.pop(TISSUE, None)
        spheres = {part: mesh for part, mesh in space.spheres.items() if part in parts}
        if space.name is None:
            support = frame.support_on(spheres).narrowed(masks)
        else:
            support = Support(replace(space, spheres=spheres, masks=masks))

        widths = widths_on(support, self.fwhm)
        on_own_surfaces = spheres if space.name is None else {}
        standard = {part: standard_points(mesh.points) for part, mesh in on_own_surfaces.items()}

        def read(row: Row, level: int) -> Floats:
            maps = load(row) if frame.coverage is None else gaps.marked(load(row), tissue)
            for part, at in standard.items():
                maps = maps | {part: np.where(frame.own_cortex(row, part)[at], maps[part], np.nan)}
            if self.fwhm and not spheres:
                from morpho.volume.smoothing import smooth

                voxels = support.grid.voxel_size
                maps = {"volume": smooth(maps["volume"], voxels, widths[level], masks["volume"])}
            return support.take(maps)[None]

        reader = Reader(support, read, notes=tuple(notes), masks=stored)
        return smoothed(reader, self.fwhm) if spheres else reader


@dataclass(frozen=True)
class Outcome(Measure):
    """A numeric column of the cohort's table, tested as a map of one point, named "scan"."""

    column: str

    @property
    def name(self) -> str:
        return self.column

    @property
    def label(self) -> str:
        return self.column

    @property
    def _methods(self) -> str:
        return f"The outcome was the column “{self.column}” of the cohort's table."

    def _request(self, ledger: Ledger, request: Request) -> Request:
        return replace(request, outcomes=(*request.outcomes, self.column))

    def _reader(self, frame: Frame, sample: Sample) -> Reader:
        column = sample.table[self.column]
        if not pd.api.types.is_numeric_dtype(column):
            raise InputError(f"The column {self.column!r} holds text; an outcome needs numbers.")
        values = {row.id: value for row, value in zip(sample.rows, column, strict=True)}
        return Reader(Support.single(), lambda row, _: np.array([[values[row.id]]], np.float64))


def as_given(measure: Measure, ledger: Ledger) -> Measure:
    """The measure; or the column or imported maps that its plain name must mean in this cohort."""
    name = measure.name
    if measure._inner or measure != as_measure(name):
        return measure
    if name in ledger.map_spaces and not any(row.scan for row in ledger.rows.values()):
        return Maps(name)
    if isinstance(measure, Maps) and name not in ledger.map_spaces and name in ledger.columns:
        return Outcome(name)
    return measure
