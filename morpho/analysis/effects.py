"""One place in every stored map: its effect and interval, whether or not anything was found."""

from __future__ import annotations

import copy
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from morpho.analysis import hypotheses
from morpho.analysis.masks import points_in
from morpho.analysis.mass_univariate import Pose, posed
from morpho.analysis.run import Run
from morpho.atlas import Atlas
from morpho.cohort_data.masks import Mask
from morpho.cohort_data.queries import Filter, results_table
from morpho.common_space.support import Support, middle
from morpho.errors import InputError, MorphoError, MorphoWarning, listing, option, spelled
from morpho.result_data import precision
from morpho.result_data.composite import read_result
from morpho.result_data.maps import MapData
from morpho.result_data.values import values_at
from morpho.schema.connection import Archive
from morpho.stats.inference import Inference, analyse

_NAMES = ["id", "study", "freeze", "measure", "formula", "contrast", "status"]
_NUMBERS = ["effect", "low", "high", "se", "stat", "n", "subjects", "p"]
_AT_POINT = ["p_corrected", "part", "x", "y", "z", "distance"]


def effects_table(
    archive: Archive, wanted: Filter, region: Any, atlas: Atlas | None
) -> pd.DataFrame:
    """See `Cohort.effects`."""
    if (wanted.near is None) == (region is None):
        near = spelled("near=(x, y, z)", "--near X Y Z")
        raise InputError(f"Give one place: {near}, or {option('region', ...)} with an atlas.")
    mask = None if region is None else _as_mask(region, atlas)
    records = []
    for names in results_table(archive, replace(wanted, near=None))[_NAMES].to_dict("records"):
        result = read_result(archive, names["id"])
        if not isinstance(result, MapData) or result.support.kind == "scalar":
            continue  # a comparison's maps have rows of their own, and a column has no place
        record = result.record
        names |= {"units": record.effect_units, "space": record.space, "scale": result.scale}
        try:
            found = _near(result, wanted) if mask is None else _in_region(result, mask)
        except MorphoError as error:
            found = {"note": str(error)}
        records.append({"note": ""} | names | found)
    place = _AT_POINT if mask is None else ["points"]
    columns = [*_NAMES, *_NUMBERS, "units", *place, "space", "scale", "note"]
    table = pd.DataFrame(records, columns=columns).astype(
        dict.fromkeys([*_NUMBERS, "scale"], float)
    )
    if mask is None and table["space"].nunique() > 1:
        warnings.warn(
            f"These results are in different spaces ({listing(table['space'].unique())}), where "
            f"the same coordinates are different places. Choose one with {option('space', ...)}, "
            "or give a region.",
            MorphoWarning,
            stacklevel=3,
        )
    return table


def _as_mask(region: Any, atlas: Atlas | None) -> Mask:
    if isinstance(region, Mask):
        return region
    if not isinstance(atlas, Atlas):
        raise InputError(f"The region {region!r:.60} needs its atlas; give {option('atlas', ...)}.")
    return atlas.mask(*region) if isinstance(region, list) else atlas.mask(region)


def _near(result: MapData, wanted: Filter) -> dict[str, Any]:
    """At the nearest tested point. The strongest one within the radius would flatter."""
    support = result.support
    distances = np.linalg.norm(support.coordinates - np.asarray(wanted.near, float), axis=1)
    if regions := support.space.regions:  # to each one's nearest vertex
        far = {part: np.full(len(names), np.inf) for part, names in regions.names.items()}
        for part, mesh in regions.spheres.items():
            own, on = regions.labels[part], regions.labels[part] >= 0
            np.minimum.at(
                far[part], own[on], np.linalg.norm(middle(mesh)[on] - wanted.near, axis=1)
            )
        distances = support.take(far)
    distances[np.isnan(result.field.stat)] = np.inf
    point = int(np.argmin(distances))
    if not distances[point] <= wanted.radius:
        raise InputError(f"No point within {wanted.radius:g} mm was tested.")
    place = dict(zip("xyz", support.coordinates[point], strict=True))
    place |= {"part": support.parts[point], "distance": distances[point]}
    place |= {"note": f"This is the region {support.names[point]}."} if regions else {}
    counts = {"n": result.record.n_scans, "subjects": result.record.n_subjects}
    if result.field.n is not None and not (result.request.change or result.record.averaged):
        counts["n"] = result.field.n[point]
    return _estimate(result, point) | place | counts | {"p_corrected": result.p_corrected[point]}


def _estimate(result: MapData, point: int) -> dict[str, Any]:
    field = result.field
    found = {"stat": field.stat[point], "p": field.p[point]}
    if not precision.has_precision(result):
        return found | {"note": "An F test has no one signed effect."}
    low, high = (end[point] for end in precision.interval(result))
    return found | {"effect": field.effect[point], "low": low, "high": high, "se": field.se[point]}


class _AsItWas(Run):
    """A stored result's run, for posing its model again."""

    def __init__(self, result: MapData) -> None:
        self.archive, self.definition = result.archive, result.settings
        self.sample, self.frame = result.sample(), result.frame


def _in_region(result: MapData, mask: Mask) -> dict[str, Any]:
    """The result's model, fitted to each scan's mean. The map's own errors do not average."""
    inside = points_in(mask._record, result.support, result.frame)
    if not inside.any():
        raise InputError("No point of the region was tested.")
    run, measure = _AsItWas(result), result.measure()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MorphoWarning)  # the result has them
        table = values_at(result, mask=result.support.spread(inside, False))
        hypothesis = posed(run, measure, _pose(result.record.question))
    means = [column[:, None] for column in table.iloc[:, -measure.components :].to_numpy().T]
    variance = "unequal" if result.field.notes.get("robust") else None
    inference = Inference("none", tail=result.settings.tail, variance=variance)
    fitted = copy.copy(result)
    fitted.field = hypothesis.finish(
        analyse(hypothesis.model, means, Support.single().domain(), inference)
    )
    found = {"n": len(run.sample.rows), "subjects": table["subject"].nunique()}
    if result.withdrawn:
        found["note"] = "Fitted without the subjects who have withdrawn."
    return found | _estimate(fitted, 0) | {"points": int(inside.sum())}


def _pose(question: dict[str, Any]) -> Pose:
    if question["method"] == "correlate_measures":
        return hypotheses.measure_correlation
    if question["method"] != "correlate_score":
        return hypotheses.contrast_test
    if (between := question["between"]) is None:
        return partial(hypotheses.score_correlation, score=question["score"])
    return partial(hypotheses.correlation_difference, score=question["score"], between=between)
