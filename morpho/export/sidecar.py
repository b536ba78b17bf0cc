"""A result as plain data, for JSON."""

from __future__ import annotations

import math
from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from morpho.result_data import sentences
from morpho.result_data.composite import AnyResult, ComparisonData, CorrelationData
from morpho.result_data.maps import MapData


def as_data(value: Any) -> Any:
    """What strict JSON can hold: a table is a list of rows, and a missing number is null."""
    if isinstance(value, pd.DataFrame):
        return [as_data(row) for row in value.to_dict("records")]
    if isinstance(value, Mapping):
        return {str(name): as_data(each) for name, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return as_data(value.tolist())
    if isinstance(value, list | tuple):
        return [as_data(each) for each in value]
    if pd.isna(value) or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return value.isoformat() if isinstance(value, date) else value


def described(result: AnyResult) -> dict[str, Any]:
    """What was asked, of which scans, what the numbers mean, and what was found."""
    record = result.record
    data: dict[str, Any] = {
        "type": {ComparisonData: "comparison", CorrelationData: "correlation"}.get(
            type(result), "result"
        ),
        "id": result.id,
        **{name: getattr(record, name) for name in ("study", "measure", "contrast", "space")},
        **dict(zip(("status", "stale_reason"), result.status, strict=True)),
        "summary": sentences.summary(result).splitlines(),
    }
    if isinstance(result, MapData):
        names = ["statistic", "direction", "method", "details", "warnings", "df_numerator"]
        data |= {name: getattr(record, name) for name in names}
        data |= {"units": result.record.effect_units, "tail": result.settings.tail}
        data |= {"correction": result.correction.name, "optimal_scale": record.scale}
        data |= {"scales": result.scales, "scale": result.scale, "peaks": result.peaks()}
        data["df"] = None if np.ndim(result.field.df) else result.field.df
    elif isinstance(result, ComparisonData):
        data |= {"thickness": result.thickness.id, "vbm": result.vbm.id}
        data |= {n: getattr(result.record, n) for n in ("recipe", "mean", "adjusted", "volume")}
        data |= {"optimal_scale": result.record.scale, "overlap": result.overlap.reset_index()}
    elif isinstance(result, CorrelationData):
        data["across"] = [
            {"model": model, "surface": surface, "id": each.id}
            for (model, surface), each in result.across.items()
        ]
        data["warnings"] = result.record.warnings
    return as_data(data | {"provenance": result.provenance})
