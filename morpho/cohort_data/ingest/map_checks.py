"""Imported maps that are at odds with the others of their name."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from statistics import median_low

import numpy as np

from morpho.arrays import Floats
from morpho.errors import listing

# Units differ by 10 or more, and a lost scl_slope by 255 or more. People differ by under 2.
_ODD_RATIO = 5.0
_ODD_SPREADS = 4.0  # times the usual deviation, for maps whose size varies by nature


@dataclass(frozen=True)
class MapSize:
    """How large a scan's values are.

    Attributes
    ----------
    sizes
        By part, the 90th percentile of the absolute values that are not 0; 0 if there are none.
    sparse
        Whether it is mostly 0, as a lesion's map is. Among such maps, an empty one is no fault.
    """

    sizes: dict[str, float]
    sparse: bool

    @classmethod
    def of(cls, arrays: Mapping[str, Floats]) -> MapSize:
        """From values by part."""
        sizes, shares = {}, []
        for part, values in arrays.items():
            present = np.abs(values[np.isfinite(values) & (values != 0)])
            sizes[part] = float(np.quantile(present, 0.9)) if len(present) else 0.0
            # A brain fills a fifth of its volume.
            shares.append(len(present) / values.size * (10 if part == "volume" else 1))
        return cls(sizes, max(shares) < 0.5)


def odd_maps(new: Mapping[str, MapSize], others: Iterable[MapSize]) -> dict[str, str]:
    """By scan, why each of the new maps is empty or on another scale than all of them together."""
    everyone = [*new.values(), *others]
    filled = [each for each in everyone if any(each.sizes.values())]
    sparse = 2 * sum(each.sparse for each in filled) > len(filled)
    flags: dict[str, str] = {}
    for part in dict.fromkeys(part for each in new.values() for part in each.sizes):
        logs = [float(np.log(size)) for each in everyone if (size := each.sizes.get(part))]
        usual = median_low(logs or [0.0])
        limit = max(
            np.log(_ODD_RATIO), _ODD_SPREADS * median_low([abs(x - usual) for x in logs] or [0])
        )
        what = "the map" if part == "volume" else f"the {part} map"
        for scan, each in new.items():
            size = each.sizes.get(part)
            if size == 0 and not sparse:
                flags.setdefault(
                    scan, f"{what} is 0 everywhere: make it again, or exclude the scan"
                )
            elif size and abs(np.log(size) - usual) > limit:
                flags.setdefault(
                    scan,
                    f"{what} is on another scale, with values up to about {size:.3g} where the "
                    f"usual map has {np.exp(usual):.3g}: check its unit and its file's scaling",
                )
    return flags


def gap_note(gaps: Iterable[tuple[str, Mapping[str, Floats]]]) -> str | None:
    """Names the scans with NaN where others have numbers. What all lack is the medial wall."""
    shared: dict[tuple[str, int], np.ndarray] = {}
    counts = {}
    for scan, arrays in gaps:
        lacking = {(part, values.size): np.isnan(values) for part, values in arrays.items()}
        shared |= {key: shared.get(key, each) & each for key, each in lacking.items()}
        counts[scan] = {key: int(each.sum()) for key, each in lacking.items()}
    common = {key: int(each.sum()) for key, each in shared.items()}
    own = {scan: sum(n - common[key] for key, n in each.items()) for scan, each in counts.items()}
    named = [f"{scan}: {count:,} values are NaN" for scan, count in own.items() if count]
    return f"{listing(named, 6)}, at points where other scans have numbers." if named else None
