"""Values that were made elsewhere: imported maps, and columns of the cohort's table."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from morpho.arrays import Bools, Floats
from morpho.cohort_data.ingest.arrays import checked_affine
from morpho.cohort_data.sample import Request, Sample
from morpho.common_space.frame import Frame
from morpho.common_space.support import Support
from morpho.errors import InputError, option, require_choice, unknown
from morpho.measures.base import Measure
from morpho.measures.reader import Reader, Widths, smoothed, widths_on
from morpho.runtime.progress import track
from morpho.runtime.threads import thread_map
from morpho.schema.keys import digest
from morpho.schema.ledger import Ledger, Row
from morpho.schema.spaces import Space, read_space

_NONZERO_SHARE = 0.9


@dataclass(frozen=True)
class Maps(Measure):
    """Maps added by `Cohort.add_maps`, tested at their own vertices or voxels.

    A point is tested if it lies in the maps' mask and has a number in every scan.

    Parameters
    ----------
    maps
        The name that they were added under.
    fwhm
        Smooth within the tested points, in mm; several widths are searched. By default the maps
        are left as they are.
    zeros
        On a sphere without a mask, "missing" leaves out points that are 0 in more than a tenth
        of the scans, as the medial wall is; "data" keeps them.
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

        keys = {part: f"mask/{digest(name, self.zeros, self.threshold)}/{part}" for part in parts}
        notes: tuple[str, ...] = ()
        if set(keys.values()) <= frame.masks.keys():
            masks = {part: frame.masks[key] for part, key in keys.items()}
        else:
            masks, notes = self._tested(space, parts, load, sample.rows)
        spheres = {part: mesh for part, mesh in space.spheres.items() if part in parts}
        if space.name is None:
            support = frame.support_on(spheres).narrowed(masks)
        else:
            support = Support(replace(space, spheres=spheres, masks=masks))

        widths = widths_on(support, self.fwhm)

        def read(row: Row, level: int) -> Floats:
            maps = load(row)
            if self.fwhm and not spheres:
                from morpho.volume.smoothing import smooth

                voxels = support.grid.voxel_size
                maps = {"volume": smooth(maps["volume"], voxels, widths[level], masks["volume"])}
            return support.take(maps)[None]

        reader = Reader(support, read, notes=notes, masks={keys[p]: masks[p] for p in parts})
        return smoothed(reader, self.fwhm) if spheres else reader

    def _tested(
        self, space: Space, parts: list[str], load: Any, rows: list[Row]
    ) -> tuple[dict[str, Bools], tuple[str, ...]]:
        sums: dict[str, Any] = dict.fromkeys(parts, 0.0)
        for maps in track(thread_map(load, rows), f"Reading {self.maps}", len(rows)):
            for part, values in maps.items():
                finite = np.isfinite(values)
                sums[part] += np.array(
                    [finite, finite & (values != 0), np.where(finite, values, 0)]
                )
        masks, gaps, walls = {}, 0, 0
        for part in parts:
            finite, nonzero, total = sums[part]
            mask = space.masks.get(part, np.ones(finite.shape, bool)) & (finite > 0)
            if not space.spheres and not space.masks:
                mask &= nonzero > 0
            gaps += int(np.sum(mask & (finite < len(rows))))
            mask &= finite == len(rows)
            if space.spheres and not space.masks and self.zeros == "missing":
                wall = mask & (nonzero < _NONZERO_SHARE * len(rows) - 1e-9)
                walls, mask = walls + int(wall.sum()), mask & ~wall
            if self.threshold is not None:
                mask &= total / len(rows) >= self.threshold
            masks[part] = mask
        notes = []
        if gaps:
            notes.append(f"{gaps:,} points of {self.maps} are NaN in some scans and were left out.")
        if walls:
            notes.append(
                f"{walls:,} points of {self.maps} are 0 in over a tenth of the scans and were left "
                f"out as medial wall; {option('zeros', 'data')} keeps them."
            )
        return masks, tuple(notes)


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
