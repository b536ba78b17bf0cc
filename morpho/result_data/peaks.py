"""Tables of the peaks and clusters of a statistic on its support."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from morpho.arrays import Floats, Ints
from morpho.cohort_data.queries import LEVEL, PEAK_COLUMNS
from morpho.common_space.support import Support
from morpho.stats.corrections import CORRECTIONS

if TYPE_CHECKING:
    from morpho.stats.domain import Domain
    from morpho.stats.field import Field

SPACING = 8.0  # mm between listed peaks of one sign
_OTHERS = 5  # peaks of each sign that are listed although they miss the level


def point_table(
    support: Support, field: Field, p_corrected: Floats, scale: float | None, points: Ints
) -> pd.DataFrame:
    """The place and statistics of some points."""
    x, y, z = support.coordinates[points].T
    return pd.DataFrame(
        {
            "part": support.parts[points],
            **{"x": x, "y": y, "z": z, "space": support.space.name},
            **{"stat": field.stat[points], "effect": field.effect[points], "p": field.p[points]},
            "p_corrected": p_corrected[points],
            "scale": np.nan if scale is None else scale,
            "se": field.se[points],
            "effect_size": field.effect_size[points],
            "point": support.indices[points],
            **({"region": support.names[points]} if support.kind == "regions" else {}),
        }
    )


def peak_points(
    support: Support,
    domain: Domain,
    field: Field,
    p_corrected: Floats,
    tail: str,
    max_p: float | None = None,
    spacing: float = SPACING,
) -> Ints:
    """Peaks, strongest first: those within ``max_p``; or the significant ones and a few more."""
    from morpho.stats.tables import find_peaks
    from morpho.stats.tails import toward

    if support.kind == "scalar":
        return np.flatnonzero(p_corrected <= (1 if max_p is None else max_p))
    if support.kind == "regions":
        listed = np.flatnonzero(p_corrected <= (1 if max_p is None else max_p))
        listed = listed[np.lexsort((-toward(field.stat, tail)[listed], p_corrected[listed]))]
        return listed if max_p else listed[: np.count_nonzero(p_corrected <= LEVEL) + _OTHERS]
    everywhere = {"coordinates": support.coordinates, "min_distance": spacing}
    # Over several widths, or where df varies, the higher peak may have the larger p. Clusters and
    # TFCE share one p among many points, so their peaks go by height alone.
    correction = CORRECTIONS[field.notes["settings"]["correction"]]
    shared = correction.clusters or (correction.resampled and correction.function is not None)
    rank = np.zeros(len(p_corrected)) if shared else p_corrected
    within = p_corrected <= (LEVEL if max_p is None else max_p)
    peaks = find_peaks(field.stat, domain, tail, selected=within, **everywhere)  # type: ignore[arg-type]
    if max_p is None:
        others = find_peaks(field.stat, domain, tail, **everywhere)  # type: ignore[arg-type]
        others = others[~within[others]]
        others = others[np.argsort(rank[others], kind="stable")]
        by_sign = [others[np.sign(field.stat[others]) == sign][:_OTHERS] for sign in (1, -1)]
        peaks = np.concatenate([peaks, *by_sign])
    return peaks[np.lexsort((peaks, -np.abs(field.stat[peaks]), rank[peaks], ~within[peaks]))]


def catalog_peaks(
    support: Support,
    fields: Sequence[Field],
    p_corrected: Sequence[Floats],
    scales: Sequence[float | None],
    best: int,
    tail: str,
) -> list[list[Any]]:
    """The peaks of the optimal scale, and the places that only other scales find significant."""
    from scipy.spatial import cKDTree

    domain = support.domain()
    points = peak_points(support, domain, fields[best], p_corrected[best], tail)
    table = point_table(support, fields[best], p_corrected[best], scales[best], points)
    for i in sorted(set(range(len(fields))) - {best}, key=lambda i: abs(i - best)):
        if not (p_corrected[i] <= LEVEL).any():
            continue
        points = peak_points(support, domain, fields[i], p_corrected[i], tail, LEVEL)
        more = point_table(support, fields[i], p_corrected[i], scales[i], points)
        known = table[table["p_corrected"] <= LEVEL]
        places = [  # the sign is a fourth axis, on which peaks of opposite sign lie far apart
            np.c_[each[["x", "y", "z"]], SPACING * np.sign(each["stat"])] for each in (known, more)
        ]
        table = pd.concat([table, more[cKDTree(places[0]).query(places[1])[0] > SPACING]])
    named = ["region"] if support.kind == "regions" else []
    return table[PEAK_COLUMNS + named].to_numpy(dtype=object).tolist()
