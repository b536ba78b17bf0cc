"""A statistic map at one scale, with all that its correction needs."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields
from dataclasses import field as default
from typing import Any

import numpy as np

from morpho.arrays import Bools, Floats, Ints

_NOT_ARRAYS = ("kind", "df_numerator", "directions", "notes")


@dataclass(frozen=True, eq=False, repr=False)
class Field:
    """One model's answer at every point. Maps are (n_points,), and NaN where nothing was tested.

    Attributes
    ----------
    p
        Uncorrected, in the tail that was asked for.
    df
        The residual degrees of freedom: by point for a mixed model or where scans lack points,
        and infinite for z.
    n
        How many scans have a value at each point; None if all have all.
    directions
        The length of the vector, for Hotelling's test; otherwise 1.
    evidence
        What the correction ranks: a point's height, its TFCE, or its cluster's size or mass.
    null
        The largest evidence under each relabelling other than the observed one.
    wild_null
        The same under the wild bootstrap, where a finding must pass that too.
    resels
        The search region's intrinsic volumes in units of the FWHM, from dimension 0 up.
    check_statistics, check_scans
        The `Survey` of the variances: its statistics, and its variances and shares as two rows.
    notes
        Plain facts on how the field was made.
    """

    stat: Floats
    effect: Floats
    se: Floats
    effect_size: Floats
    p: Floats
    df: float | Floats
    df_numerator: int
    kind: str
    converged: Bools | None = None
    directions: int = 1
    evidence: Floats | None = None
    null: Floats | None = None
    resels: Floats | None = None
    n: Ints | None = None
    wild_null: Floats | None = None
    check_statistics: Floats | None = None
    check_scans: Floats | None = None
    notes: dict[str, Any] = default(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Field of {self.kind}: {self.n_tested:,} of {len(self.stat):,} points tested>"

    @property
    def n_tested(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.stat)))

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Numeric arrays of at least one dimension, from which `from_arrays` rebuilds the field."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        header = {name: values.pop(name) for name in _NOT_ARRAYS}
        header["df_varies"] = np.ndim(self.df) > 0
        arrays = {name: np.atleast_1d(value) for name, value in values.items() if value is not None}
        return arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Field:
        values = json.loads(np.asarray(arrays["header"], np.uint8).tobytes())
        values |= {
            each.name: np.asarray(arrays[each.name]) for each in fields(cls) if each.name in arrays
        }
        if not values.pop("df_varies"):
            values["df"] = float(values["df"][0])
        return cls(**values)
