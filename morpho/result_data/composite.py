"""Results that are made of several maps: VBM beside thickness, and their correlation."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from morpho.arrays import Bools, Floats
from morpho.errors import require_choice
from morpho.result_data.maps import MapData
from morpho.result_data.stored import ResultData
from morpho.schema.connection import Archive
from morpho.schema.results import (
    ComparisonRecord,
    CorrelationRecord,
    Explained,
    MapRecord,
    record_of,
)
from morpho.schema.rosters import read_roster, to_frame


class ComparisonData(ResultData):
    record: ComparisonRecord

    @cached_property
    def thickness(self) -> MapData:
        return MapData(self.archive, self.record.thickness)

    @cached_property
    def vbm(self) -> MapData:
        return MapData(self.archive, self.record.vbm)

    @cached_property
    def mean(self) -> MapData | None:
        return MapData(self.archive, self.record.mean) if self.record.mean else None

    @cached_property
    def adjusted(self) -> ComparisonData | None:
        return ComparisonData(self.archive, self.record.adjusted) if self.record.adjusted else None

    @cached_property
    def volume(self) -> MapData | None:
        return MapData(self.archive, self.record.volume) if self.record.volume else None

    @property
    def maps(self) -> list[MapData]:
        further = [self.mean, *(self.adjusted.maps if self.adjusted else ()), self.volume]
        return [self.thickness, self.vbm, *filter(None, further)]

    @property
    def explanation(self) -> list[Explained]:
        """The stored causes of the clusters of all its maps."""
        return [
            *(self.record.explanation or ()),
            *(self.adjusted.explanation if self.adjusted else ()),
        ]

    @property
    def overlap(self) -> pd.DataFrame:
        table = pd.DataFrame(self.record.overlap["rows"], columns=self.record.overlap["columns"])
        return table.set_index("surface").astype(float)

    def vbm_on_surface(self, surface: str) -> dict[str, Floats]:
        return self._on_surface("vbm", surface, np.nan)

    def significant_on_surface(self, surface: str) -> dict[str, Bools]:
        return self._on_surface("significant", surface, False)

    def _on_surface(self, what: str, surface: str, outside: object) -> dict:
        require_choice("surface", surface, self.overlap.index)
        name = f"{what}/{surface}"
        return self.thickness.support.spread(self.archive.read(self.id, [name])[name], outside)


class CorrelationData(ResultData):
    record: CorrelationRecord

    @property
    def within(self) -> pd.DataFrame:
        wide = to_frame(read_roster(self.archive, self.record.within))
        table = wide.melt(
            ["subject", "visit"], var_name="model", value_name="r", ignore_index=False
        )
        table[["model", "surface"]] = table["model"].str.split("/", expand=True)
        table = table.sort_index(kind="stable").reset_index(drop=True)
        return table[["subject", "visit", "model", "surface", "r"]]

    @cached_property
    def across(self) -> dict[tuple[str, str], MapData]:
        return {(m, s): MapData(self.archive, key) for m, s, key in self.record.across}

    @property
    def maps(self) -> list[MapData]:
        return list(self.across.values())


AnyResult = MapData | ComparisonData | CorrelationData


def read_result(archive: Archive, key: str) -> AnyResult:
    record = record_of(archive.entry(key))
    if isinstance(record, MapRecord):
        return MapData(archive, key)
    return (ComparisonData if isinstance(record, ComparisonRecord) else CorrelationData)(
        archive, key
    )
