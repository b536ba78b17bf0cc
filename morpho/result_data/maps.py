"""A statistic map with its corrected p-values, read from the store as it is touched."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from morpho.arrays import Bools, Floats, Ints
from morpho.atlas import Atlas
from morpho.cohort_data.queries import LEVEL
from morpho.common_space.regions import can_name, region_names
from morpho.common_space.support import Support
from morpho.errors import InputError, option, unknown
from morpho.result_data.peaks import SPACING, peak_points, point_table
from morpho.result_data.stored import ResultData
from morpho.schema.connection import Archive
from morpho.schema.results import MapRecord
from morpho.schema.rosters import to_frame
from morpho.schema.spaces import read_space
from morpho.stats.corrections import CORRECTIONS
from morpho.stats.field import Field

if TYPE_CHECKING:
    from morpho.measures.base import Measure
    from morpho.stats.domain import Domain


class MapData(ResultData):
    """One scale of a tested measure. `field` and `p_corrected` are flat, on the support."""

    record: MapRecord

    def __init__(self, archive: Archive, key: str, measure: Measure | None = None) -> None:
        super().__init__(archive, key)
        self._measure = measure  # kept where it is a user's, which the store cannot rebuild
        self.index = self.record.scales.index(self.record.scale)
        # Regions have no clusters, so theirs may be another correction than the study's.
        if self.record.details["correction"] != "none":
            self.correction = CORRECTIONS[self.record.details["correction"]]

    def measure(self, to_describe: bool = False) -> Measure:
        from morpho.measures.registry import from_spec

        return self._measure or from_spec(self.record.spec, to_describe)

    @property
    def maps(self) -> list[MapData]:
        return [self]

    @property
    def of_two_measures(self) -> bool:
        """Whether this is the correlation of one measure with another."""
        return self.record.question["method"] == "correlate_measures"

    @cached_property
    def support(self) -> Support:
        return Support(read_space(self.archive, self.record.support))

    @cached_property
    def domain(self) -> Domain:
        return self.support.domain()

    @cached_property
    def field(self) -> Field:
        return Field.from_arrays(self.archive.read(self.record.statistics[self.index]))

    @cached_property
    def p_corrected(self) -> Floats:
        name = f"p_corrected/{self.index}"
        return self.archive.read(self.id, [name])[name]

    @cached_property
    def searched(self) -> list[Field]:
        """Every field that the correction covered: each scale, at every width."""
        keys = self.record.searched or self.record.statistics
        return [Field.from_arrays(self.archive.read(key)) for key in keys]

    @cached_property
    def critical_heights(self) -> list[float]:
        from morpho.stats.search import critical_heights

        level = self.record.details.get("level_alone", LEVEL)  # lower for a battery's test
        return critical_heights(self.searched, len(self.record.widths) or 1, level)

    @cached_property
    def fwhm(self) -> Floats:
        """The width that each point prefers, in a search over widths."""
        if not self.record.widths:
            raise InputError(
                f"This result searched no widths. Give several, as {option('fwhm', (10, 20, 40))}."
            )
        return self.archive.read(self.record.statistics[self.index], ["fwhm"])["fwhm"]

    @property
    def means(self) -> Floats:
        """(n_components, n_points) the measure's mean over the scans."""
        return self.archive.read(self.record.statistics[self.index], ["mean"])["mean"]

    @property
    def counts(self) -> Ints:
        """(n_points,) how many rows of the data have a value."""
        if self.field.n is not None:
            return self.field.n
        by_subject = self.record.averaged or self.request.change
        count = self.record.n_subjects if by_subject else self.record.n_scans
        return np.full(len(self.field.stat), count, np.int32)

    @property
    def mean(self) -> dict[str, Floats]:
        return self.support.spread(self.means[0])

    @property
    def stat(self) -> dict[str, Floats]:
        return self.support.spread(self.field.stat)

    def significant(self, max_p: float = LEVEL) -> dict[str, Bools]:
        return self.support.spread(self.p_corrected <= max_p, False)

    @property
    def scales(self) -> tuple[float, ...]:
        return tuple(scale for scale in self.record.scales if scale is not None)

    @property
    def scale(self) -> float | None:
        return self.record.scales[self.index]

    @property
    def trajectory(self) -> pd.DataFrame:
        return to_frame(dict(self.record.trajectory)).set_index("scale")

    def at_scale(self, scale: float) -> MapData:
        matches = [i for i, each in enumerate(self.scales) if abs(each - scale) < 1e-9]
        if not matches:
            raise InputError(unknown("scale", scale, self.scales))
        other = MapData(self.archive, self.id, self._measure)
        other.index, other.support = matches[0], self.support
        return other

    def peak_points(self, max_p: float | None = None, spacing: float = SPACING) -> Ints:
        maps = self.field, self.p_corrected
        return peak_points(self.support, self.domain, *maps, self.settings.tail, max_p, spacing)

    def peaks(
        self, max_p: float | None = None, atlas: Atlas | None = None, spacing: float = SPACING
    ) -> pd.DataFrame:
        return self.points_table(self.peak_points(max_p, spacing), atlas)

    def clusters(self, max_p: float = LEVEL, atlas: Atlas | None = None) -> pd.DataFrame:
        from morpho.stats.tables import describe_clusters

        found = describe_clusters(self.field.stat, self.labels(max_p), self.domain)
        table = self.points_table(found.peak, atlas)
        table.insert(0, "cluster", np.arange(1, len(table) + 1))
        table.insert(1, "size", found.size)
        table.insert(2, "unit", "mm³" if self.support.kind == "volume" else "mm²")
        return table.assign(points=found.n_points)

    def labels(self, max_p: float = LEVEL) -> Ints:
        from morpho.stats.tables import find_clusters

        # Points below the cluster-forming threshold have p = 1, and belong to no cluster.
        chosen = (self.p_corrected <= max_p) & (self.p_corrected < 1)
        return find_clusters(self.field.stat, chosen, self.domain)

    def places(self, atlas: Atlas | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Peaks and clusters, with regions unless they lie where the atlas cannot reach."""
        atlas = atlas if can_name(self.support, self.frame) else None
        return self.peaks(atlas=atlas), self.clusters(atlas=atlas)

    def points_table(self, points: Ints, atlas: Atlas | None) -> pd.DataFrame:
        table = point_table(self.support, self.field, self.p_corrected, self.scale, points)
        if self.record.widths:
            table["fwhm"] = self.fwhm[points]
        if atlas is not None:
            table["region"] = region_names(self.support, atlas, self.frame)[1][points]
        return table
