"""The scans' coefficients side by side in the common space, and checks of their Gaussian model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import gammaln

from morpho.arrays import Floats
from morpho.common_space.frame import Frame
from morpho.errors import InputError
from morpho.harmonics.alignment import moved
from morpho.harmonics.basis import SPHERE_AREA, degrees, orders
from morpho.harmonics.kernel import heat_weights
from morpho.runtime.progress import track
from morpho.runtime.resources import memory
from morpho.runtime.threads import thread_map
from morpho.schema.ledger import Row

Named = tuple[str, str]  # a part and one of its surfaces

_ROUNDING = 1e-7  # coefficients are stored in single precision
_BLOCK = 2**22  # numbers worked on at once


def template_shape(frame: Frame, surfaces: Sequence[Named]) -> Floats:
    """(n_surfaces, K, 3) at the frame's degree."""
    count = (frame.degree + 1) ** 2
    return np.array([frame.template.coefficients(*each)[:count] for each in surfaces])


def deviations(frame: Frame, rows: Sequence[Row], surfaces: Sequence[Named]) -> Floats:
    """(n_scans, n_surfaces, K, 3) differences from the template, in single precision."""
    mean = template_shape(frame, surfaces)
    if (needed := 2 * 4 * len(rows) * mean.size) > memory():
        raise InputError(
            f"The coefficients of {len(rows):,} scans to degree {frame.degree} need "
            f"{needed / 1e9:.2g} GB, and {memory() / 1e9:.2g} GB are allowed. Ask for a model of "
            "lower degree, or open the cohort with more memory."
        )

    def deviation(row: Row) -> Floats:
        scan = frame.stored(row)
        own = np.array([scan.coefficients(*each)[: mean.shape[1]] for each in surfaces])
        return moved(own, frame.template.affine(scan)) - mean

    found = np.empty((len(rows), *mean.shape), np.float32)
    for i, each in enumerate(track(thread_map(deviation, rows), "Reading scans", len(rows))):
        found[i] = each
    return found


def subject_means(values: Floats, rows: Sequence[Row]) -> Floats:
    """The mean over each subject's scans, which follow each other on the first axis."""
    counts = np.array(list(Counter(row.subject for row in rows).values()))
    if len(counts) == len(rows):
        return values
    sums = np.add.reduceat(values, np.cumsum(counts) - counts)
    sums /= counts.reshape(-1, *[1] * (values.ndim - 1))
    return sums


def distance_weights(frame: Frame, n_surfaces: int) -> Floats:
    """(K, 1) factors after which Euclidean distance is the RMS distance of smoothed surfaces."""
    weights = heat_weights(frame.bandwidth, frame.degree)[degrees(frame.degree)]
    return weights[:, None] / np.sqrt(SPHERE_AREA * n_surfaces)


def coefficient_labels(degree: int) -> dict[str, np.ndarray]:
    """The degree, order and axis of each number of a flattened (K, 3) series."""
    return {
        "degree": np.repeat(degrees(degree), 3),
        "order": np.repeat(orders(degree), 3),
        "axis": np.tile(list("xyz"), (degree + 1) ** 2),
    }


def coefficient_table(frame: Frame, rows: Sequence[Row], surface: Named) -> pd.DataFrame:
    """See `CohortModel.statistics`."""
    from statsmodels.stats.stattools import jarque_bera

    mean = template_shape(frame, [surface])[0]
    sample = subject_means(deviations(frame, rows, [surface])[:, 0], rows)
    columns = {name: np.full(mean.shape, np.nan) for name in ("std", "jarque_bera", "p")}
    sizes = np.linalg.norm(mean, axis=1, keepdims=True)
    rounding = _ROUNDING * (10 * sizes + sizes[1:].max(initial=0))
    step = max(1, _BLOCK // (3 * len(sample)))
    for start in range(0, len(mean), step):
        block, at = sample[:, start : start + step].astype(np.float64), slice(start, start + step)
        columns["std"][at] = std = block.std(axis=0, ddof=1)
        if (varies := std > rounding[at]).any():
            columns["jarque_bera"][at][varies], columns["p"][at][varies], *_ = jarque_bera(
                block[:, varies]
            )
    columns["correlation"] = np.full(mean.shape, np.nan)
    for axis, varies in enumerate(np.isfinite(columns["p"]).T):
        if varies.sum() > 1:
            columns["correlation"][varies, axis] = _mean_correlations(sample[:, varies, axis])
    index = pd.MultiIndex.from_frame(pd.DataFrame(coefficient_labels(frame.degree)))
    return pd.DataFrame({n: each.ravel() for n, each in {"mean": mean, **columns}.items()}, index)


def _mean_correlations(sample: Floats) -> Floats:
    """For each column, its mean absolute correlation with the others."""
    unit = sample - sample.mean(axis=0)
    unit /= np.linalg.norm(unit, axis=0)
    count = unit.shape[1]
    step = max(1, _BLOCK // count)

    def sums(start: int) -> Floats:
        return np.abs(unit[:, start : start + step].T @ unit).sum(axis=1)

    return (np.concatenate(list(thread_map(sums, range(0, count, step)))) - 1) / (count - 1)


def chance_correlation(n: int) -> float:
    """The expected absolute correlation of two independent Gaussian samples of size n."""
    return float(np.exp(gammaln((n - 1) / 2) - gammaln(n / 2)) / np.sqrt(np.pi))
