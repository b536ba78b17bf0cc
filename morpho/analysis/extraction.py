"""A measure's values for use elsewhere: whole maps, or means by region."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from morpho.analysis.run import Context
from morpho.arrays import Floats
from morpho.atlas import Atlas
from morpho.common_space.quality import warn_of_doubts
from morpho.common_space.regions import RegionMeans
from morpho.errors import InputError, option, unknown
from morpho.measures.base import Measure
from morpho.measures.matrices import fill_stages
from morpho.runtime.progress import track
from morpho.runtime.threads import thread_map


class _Values:
    def __init__(self, context: Context, measure: Measure, scale: float | None) -> None:
        scales = measure._scales
        if measure._widths:
            raise InputError(
                f"Values are read at one width, such as {option('fwhm', measure._widths[0])}."
            )
        if scale not in scales and (scale is not None or len(scales) > 1):
            raise InputError(unknown("scale", scale, [s for s in scales if s is not None]))
        self._index = 0 if scale is None else scales.index(scale)
        sample = context.sample([measure])
        context.warn_of_dropped(sample)
        self.frame = context.frame(sample)
        warn_of_doubts(self.frame, sample.rows, sample.request.maps)
        self.reader = measure._reader(self.frame, sample)
        fill_stages(context.archive, self.reader, sample.rows)
        firsts = measure._firsts(sample)
        self._rows = [sample.rows[i] for i in firsts]
        self.table = sample.table.iloc[firsts].reset_index(drop=True)

    def reduced(self, reduce: Callable[[Floats], Any]) -> Floats:
        each = thread_map(lambda row: reduce(self.reader.read(row, self._index)), self._rows)
        return np.array(list(track(each, "Gathering values", len(self._rows))))


def whole_maps(
    context: Context, measure: Measure, scale: float | None
) -> tuple[pd.DataFrame, dict[str, Floats]]:
    values = _Values(context, measure, scale)
    stacked = values.reduced(lambda each: each[0] if measure.components == 1 else each)
    return values.table, values.reader.support.spread(stacked)


def region_means(
    context: Context, measure: Measure, atlas: Atlas, scale: float | None
) -> pd.DataFrame:
    """Means weighted by the template's area. Masked points and NaNs enter nothing."""
    if measure.components != 1:
        raise InputError(f"{measure.label} is a vector; a region's mean needs one number a point.")
    values = _Values(context, measure, scale)
    means = RegionMeans(values.reader.support, atlas, values.frame)
    columns = [f"{part}_{name}" for part, names in means.names.items() for name in names]
    regional = pd.DataFrame(values.reduced(lambda each: means(each)[0]), columns=columns)
    return pd.concat([values.table, regional], axis=1)
