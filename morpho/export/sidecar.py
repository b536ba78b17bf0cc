"""A result as plain data, for JSON."""

from __future__ import annotations

import math
from collections.abc import Mapping
from datetime import date
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from morpho.result_data.stored import Stored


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


def described(result: Stored) -> dict[str, Any]:
    """What was asked, of which scans, what the numbers mean, and what was found."""
    from morpho.result_data.composite import Comparison, Correlation
    from morpho.result_data.maps import Result

    data: dict[str, Any] = {
        "type": type(result).__name__.lower(),
        **{name: getattr(result, name) for name in ("id", "study", "measure", "contrast", "space")},
        "status": result.status,
        "stale_reason": result.stale_reason,
        "summary": result.summary().splitlines(),
    }
    if isinstance(result, Result):
        names = ["statistic", "direction", "units", "tail", "correction", "method", "details"]
        names += ["warnings", "df_numerator", "scales", "scale", "optimal_scale"]
        data |= {name: getattr(result, name) for name in names}
        data["df"] = None if isinstance(result.df, dict) else result.df
        data["peaks"] = result.peaks()
    elif isinstance(result, Comparison):
        data |= {"thickness": result.thickness.id, "vbm": result.vbm.id}
        data |= {"optimal_scale": result.optimal_scale, "overlap": result.overlap.reset_index()}
    elif isinstance(result, Correlation):
        data["across"] = [
            {"model": model, "surface": surface, "id": each.id}
            for (model, surface), each in result.across.items()
        ]
        data["warnings"] = result.warnings
    return as_data(data | {"provenance": result.provenance})
