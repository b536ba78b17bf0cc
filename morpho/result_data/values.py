"""Each scan's value at a place of a result, from the scans as they were."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from morpho.arrays import Floats, Ints
from morpho.cohort_data.ingest.arrays import checked_mask
from morpho.cohort_data.queries import LEVEL
from morpho.cohort_data.sample import MAPS, SURFACES, Request, Sample
from morpho.common_space.regions import region_names
from morpho.errors import InputError, NotFoundError
from morpho.measures.change import by_subject, subject_means
from morpho.measures.registry import from_spec, is_custom
from morpho.runtime.threads import thread_map
from morpho.schema.ledger import Row, map_entry, scan_entry
from morpho.schema.rosters import find_roster, to_frame

if TYPE_CHECKING:
    from morpho.result_data.maps import Result

_FARTHEST = 10.0  # mm from an asked place to the nearest tested point


def chosen_points(
    result: Result, peak: Any, cluster: Any, near: Any, mask: Any, region: Any, atlas: Any
) -> Ints:
    support = result._support
    points: Ints
    if sum(each is not None for each in (peak, cluster, near, mask, region)) > 1:
        raise InputError("Give one place: a peak, a cluster, near=, a mask or a region.")
    if cluster is not None:
        points = np.flatnonzero((result._labels(LEVEL) == cluster) & (cluster > 0))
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
        parts, names = region_names(support, atlas, result._frame)
        points = np.flatnonzero((parts == region[0]) & (names == region[1]))
    else:
        points = result._peak_points()[peak or 0 :][:1]
    if not len(points):
        raise NotFoundError(
            "No tested point lies at that place. See result.peaks(), result.clusters() and "
            "atlas.regions."
        )
    return points


def sample_as_it_was(result: Result) -> Sample:
    """The result's scans, replaced ones included and withdrawn ones left out."""
    archive, meta = result._archive, result._meta
    keys, roster = archive.ledger().keys, find_roster(archive, meta["roster"]).meta
    request = Request.from_json(meta["request"])
    table = to_frame(dict(roster["columns"]))
    table = table[~table["subject"].isin(roster["erased"])].reset_index(drop=True)
    rows = [
        Row(
            record["subject"],
            record["visit"],
            scan_entry(archive.entry(keys[record[SURFACES]])) if request.surfaces else None,
            {name: map_entry(archive.entry(keys[record[MAPS + name]])) for name in request.maps},
        )
        for record in table.to_dict("records")
    ]
    if not rows:
        raise NotFoundError("Every subject of this result has withdrawn, so it has no values.")
    covariates = table[[name for name in table if not name.startswith("@")]]
    return Sample(request, rows, covariates, result._frame.parts, {})


def _mean(values: Floats, sizes: Floats) -> Floats:
    """Over the last axis, by area. NaNs enter nothing, as in `Study.regions`."""
    finite = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(finite, values, 0) @ sizes / (finite @ sizes)


def _require_as_tested(result: Result, values: Floats, points: Ints, sizes: Floats) -> None:
    """A user's measure is run again, and may have changed since the test."""
    stored = result._archive.read(result._meta["statistics"][result._index], ["mean"])["mean"]
    then = stored[:, points].astype(np.float64)
    allowed = 1e-4 * np.maximum(abs(values).max(axis=0), abs(then).max(axis=1))
    if (abs(values.mean(axis=0) - then @ sizes / sizes.sum()) > allowed).any():
        raise InputError(
            f"{result.measure} no longer gives the values that were tested: its code or settings "
            "have changed. Test it again."
        )


def values_at(result: Result, points: Ints) -> pd.DataFrame:
    measure = result._measure or from_spec(result._meta["spec"])
    sample = sample_as_it_was(result)
    frame = result._frame
    if masks := result._meta.get("masks"):
        frame = replace(frame, masks=result._archive.read(result.id, masks))
    reader, groups = measure._reader(frame, sample), measure._groups(sample)
    table = sample.table
    if result._meta["averaged"]:
        reader, groups = subject_means(reader, sample), by_subject(sample)
        table = table.assign(
            **table.select_dtypes("number").groupby(table["subject"]).transform("mean")
        )
    firsts = [group[0] for group in groups] if groups else list(range(len(table)))
    sizes = result._domain.sizes[points] if len(points) > 1 else np.ones(1)

    def value(i: int) -> Floats:
        maps = reader.support.spread(reader.read(sample.rows[i], result._index))
        return _mean(result._support.take(maps)[:, points], sizes)

    values = np.array(list(thread_map(value, firsts)))
    if is_custom(result._meta["spec"]) and len(sample.rows) == result._meta["n_scans"]:
        _require_as_tested(result, values, points, sizes)
    names = (
        ["value"] if values.shape[1] == 1 else [f"value_{k + 1}" for k in range(values.shape[1])]
    )
    table = table.iloc[firsts].reset_index(drop=True)
    table = table.rename(columns={name: f"{name}_covariate" for name in names})
    return table.assign(**dict(zip(names, values.T, strict=True)))
