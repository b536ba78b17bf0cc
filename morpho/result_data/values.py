"""Each scan's value at a place of a result, from the scans as they were."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from morpho.arrays import Floats, Ints
from morpho.cohort_data.ingest.arrays import checked_mask
from morpho.cohort_data.queries import LEVEL
from morpho.cohort_data.sample import Sample
from morpho.common_space.regions import region_names
from morpho.errors import InputError, NotFoundError
from morpho.measures.base import Measure
from morpho.measures.change import by_subject, subject_means
from morpho.measures.reader import Reader
from morpho.measures.registry import is_custom
from morpho.result_data.maps import MapData
from morpho.runtime.threads import thread_map

_FARTHEST = 10.0  # mm from an asked place to the nearest tested point


def _chosen_points(
    result: MapData, peak: Any, cluster: Any, near: Any, mask: Any, region: Any, atlas: Any
) -> Ints:
    support = result.support
    points: Ints
    if sum(each is not None for each in (peak, cluster, near, mask, region)) > 1:
        raise InputError("Give one place: a peak, a cluster, near=, a mask or a region.")
    if cluster is not None:
        points = np.flatnonzero((result.labels(LEVEL) == cluster) & (cluster > 0))
    elif near is not None:
        if np.shape(near) != (3,):
            raise InputError("Give near=(x, y, z), in mm.")
        distances = np.linalg.norm(support.coordinates - np.asarray(near, float), axis=1)
        points = np.argsort(distances)[: int(distances.min() <= _FARTHEST)]
    elif mask is not None:
        if not isinstance(mask, Mapping) or not mask.keys() <= support.masks.keys():
            raise InputError(
                f"Give the mask as a dict with some of the parts {list(support.masks)}."
            )
        masks = {
            part: checked_mask(mask.get(part, np.zeros_like(own)), own.shape, f"The {part} mask")
            for part, own in support.masks.items()
        }
        points = np.flatnonzero(support.take(masks))
    elif region is not None:
        if isinstance(region, str) or len(region) != 2:
            raise InputError("Give region=(part, name), such as ('left', 'precentral').")
        parts, names = region_names(support, atlas, result.frame)
        points = np.flatnonzero((parts == region[0]) & (names == region[1]))
    else:
        points = result.peak_points()[peak or 0 :][:1]
    if not len(points):
        raise NotFoundError(
            "No tested point lies at that place. See result.peaks(), result.clusters() and "
            "atlas.regions."
        )
    return points


def _mean(values: Floats, sizes: Floats) -> Floats:
    """Over the last axis, by area. NaNs enter nothing, as in `Study.regions`."""
    finite = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(finite, values, 0) @ sizes / (finite @ sizes)


def _require_as_tested(result: MapData, values: Floats, points: Ints, sizes: Floats) -> None:
    """A user's measure is run again, and may have changed since the test."""
    then = result.means[:, points].astype(np.float64)
    allowed = 1e-4 * np.maximum(abs(values).max(axis=0), np.nan_to_num(abs(then)).max(axis=1))
    if (abs(values.mean(axis=0) - _mean(then, sizes)) > allowed).any():
        raise InputError(
            f"{result.record.measure} no longer gives the values that were tested: its code or "
            "settings have changed. Test it again."
        )


def reader_of(result: MapData, measure: Measure, sample: Sample) -> tuple[Reader, list[int]]:
    """The reader of the values that were tested, and the sample's rows at which to read them."""
    frame = result.frame
    if masks := result.record.masks:
        frame = replace(frame, masks=result.archive.read(result.id, masks))
    reader, groups = measure._reader(frame, sample), measure._groups(sample)
    if result.record.averaged:
        reader, groups = subject_means(reader, sample), by_subject(sample)
    return reader, [group[0] for group in groups] if groups else list(range(len(sample.rows)))


def values_at(
    result: MapData,
    peak: int | None = None,
    cluster: int | None = None,
    near: Any = None,
    mask: Any = None,
    region: Any = None,
    atlas: Any = None,
) -> pd.DataFrame:
    """See `Result.values`."""
    points = _chosen_points(result, peak, cluster, near, mask, region, atlas)
    measure = result.measure()
    sample = result.sample()
    reader, firsts = reader_of(result, measure, sample)
    table = sample.table
    if result.record.averaged:
        table = table.assign(
            **table.select_dtypes("number").groupby(table["subject"]).transform("mean")
        )
    sizes = result.domain.sizes[points] if len(points) > 1 else np.ones(1)

    level = result.index
    if widths := list(result.record.widths):  # the width that the place's strongest point prefers
        strongest = points[np.argmax(np.nan_to_num(np.abs(result.field.stat[points])))]
        level = level * len(widths) + int(
            np.argmin(np.abs(np.array(widths) - result.fwhm[strongest]))
        )

    complete = True if result.field.n is None else result.field.n[points] == len(firsts)

    def value(i: int) -> Floats:
        """The mean over the points, and over those of them that every scan has."""
        maps = reader.support.spread(reader.read(sample.rows[i], level))
        own = result.support.take(maps)[:, points]
        return np.array([_mean(own, sizes), _mean(own, sizes * complete)])

    values, shared = np.array(list(thread_map(value, firsts))).swapaxes(0, 1)
    if is_custom(result.record.spec) and not widths and len(sample.rows) == result.record.n_scans:
        _require_as_tested(result, shared, points, sizes * complete)
    names = (
        ["value"] if values.shape[1] == 1 else [f"value_{k + 1}" for k in range(values.shape[1])]
    )
    table = table.iloc[firsts].reset_index(drop=True)
    table = table.rename(columns={name: f"{name}_covariate" for name in names})
    return table.assign(**dict(zip(names, values.T, strict=True)))
