"""A result over regions: its table, and its values on the vertices that paint them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from morpho.errors import InputError
from morpho.result_data import precision
from morpho.result_data.maps import MapData
from morpho.schema.spaces import Parcels


def parcels(result: MapData) -> Parcels:
    if (regions := result.support.space.regions) is None:
        raise InputError(
            f"{result.record.measure} was not tested by region. Test "
            "morpho.Regions(measure, atlas), or name this result's peaks with an atlas."
        )
    return regions


def region_table(result: MapData, level: float = 0.95) -> pd.DataFrame:
    """See `Result.regions`."""
    regions, support, field = parcels(result), result.support, result.field
    absent = np.full(support.n_points, np.nan)
    signed = precision.has_precision(result)
    low, high = precision.interval(result, level) if signed else (absent, absent)
    record = result.record
    everyone = record.n_subjects if result.request.change or record.averaged else record.n_scans
    return pd.DataFrame(
        {
            "part": support.parts,
            "region": support.names,
            **({"size": regions.sizes} if np.isfinite(regions.centres).any() else {}),
            "n": everyone if field.n is None else field.n,
            "mean": result.means[0],
            "effect": field.effect if signed else absent,
            "se": field.se if signed else absent,
            **{"low": low, "high": high, "effect_size": field.effect_size, "stat": field.stat},
            **{"df": field.df, "p": field.p, "p_corrected": result.p_corrected},
        }
    )


def strongest_first(result: MapData) -> pd.DataFrame:
    """The table of the tested regions, by corrected p and then by the statistic's size."""
    table = region_table(result).dropna(subset="stat")
    return table.iloc[np.lexsort((-table["stat"].abs(), table["p_corrected"]))]


def painted(result: MapData, maps: Mapping[str, Any], outside: Any) -> dict[str, Any]:
    """By part, each vertex's value, from those of the regions."""
    labels = parcels(result).labels
    return {part: np.append(maps[part], outside)[own] for part, own in labels.items()}
