"""A statistic at every point and scale: measure, model, correct, save."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from morpho.analysis import doubts
from morpho.analysis.assumptions import with_gaps, with_variances
from morpho.analysis.drift import of_drift
from morpho.analysis.hypotheses import Hypothesis
from morpho.analysis.masks import circularity
from morpho.analysis.run import Run
from morpho.analysis.settings import inference_of
from morpho.cohort_data.queries import LEVEL
from morpho.cohort_data.sample import ANOTHER_VISIT
from morpho.common_space.support import equal_area_sphere
from morpho.errors import DesignError, listing, option
from morpho.harmonics.kernel import kernel_fwhm
from morpho.measures.base import Measure
from morpho.measures.change import by_subject, subject_means
from morpho.measures.matrices import fill_stages, matrices
from morpho.measures.reader import Reader
from morpho.result_data.peaks import catalog_peaks
from morpho.runtime.progress import track
from morpho.runtime.threads import thread_map
from morpho.schema.batches import produce
from morpho.schema.connection import Archive
from morpho.schema.derived import statistic_item
from morpho.schema.keys import digest
from morpho.schema.ledger import Row
from morpho.schema.results import MapRecord
from morpho.schema.settings import Definition
from morpho.schema.spaces import space_item
from morpho.stats.inference import Corrected, Field, Inference, analyse, check, correct, verdict
from morpho.stats.search import strongest
from morpho.stats.tails import toward
from morpho_store import Item

Pose = Callable[[Definition, Measure, pd.DataFrame], Hypothesis]


def map_result(
    run: Run, measure: Measure, pose: Pose, name: str, variance_floor: float = 0.0
) -> str:
    """The id of the result, computed and stored if need be. ``pose`` gives the model."""
    if run.is_done():
        return run.key
    sample, archive = run.sample, run.archive
    firsts = measure._firsts(sample)
    hypothesis = posed(run, measure, pose)
    inference = replace(inference_for(run, hypothesis), variance_floor=variance_floor)
    model = hypothesis.model.for_measures(measure.components)
    check(model, inference)
    cautions = [*run.cautions(), *dict.fromkeys(measure._cautions(run.frame))]
    cautions += doubts.of_harmonizing(measure, sample.table, hypothesis.variable)
    cautions += doubts.of_scans(run, measure, hypothesis.table, hypothesis.tested)

    cautions += of_drift(run, measure, hypothesis)
    cautions += doubts.said(
        circularity(archive, run.definition.mask, sample.rows, hypothesis.contrast)
    )
    reader = run.reader(measure)
    if hypothesis.averaged:
        reader, firsts = subject_means(reader, sample), [each[0] for each in by_subject(sample)]
    if reader.support.kind == "scalar":  # one point has no clusters, and needs no correction
        resampled = inference.method.resampled
        inference = replace(inference, correction="permutation" if resampled else "none")
    if reader.support.kind == "regions" and inference.method.family != "pointwise":
        peaks = "permutation" if inference.method.resampled else "rft"  # no region has neighbours
        inference = replace(inference, correction=peaks, fwhm=None)
    on_sphere = run.definition.smoothness == "kernel" and inference.method.random_field
    on_sphere = on_sphere and reader.support.is_map
    if on_sphere:
        inference = replace(inference, fwhm=_kernel_width(run, measure))
    basis: list[Any] = [
        measure._spec(),
        run.frame.fingerprint(),
        sample.data(),
        run.nonce,
        on_sphere,
    ]
    basis += run.definition.additions().items()  # any of them may change the statistic
    levels = measure._levels if measure._widths else measure._scales
    units = [sample.rows[i] for i in firsts]

    def tested(inference: Inference) -> tuple[list[str], list[Field]]:
        settings = inference.settings()
        keys = [digest("statistic", basis, hypothesis.fingerprint, settings, at) for at in levels]
        if missing := [index for index, key in enumerate(keys) if key not in archive]:
            fill_stages(archive, reader, sample.rows)
            make = _Scales(archive, reader, units, hypothesis, inference, on_sphere, keys).make
            what = f"Testing {measure.label}"
            produce(archive, make, missing, len(missing), what, large=True, subjects=run.subjects)
        return keys, [Field.from_arrays(archive.read(key)) for key in keys]

    # One verdict holds for all levels. It needs each level's check, which comes with its test.
    jointly = inference.variance == "auto" and len(levels) > 1
    inference = replace(inference, variance="equal") if jointly else inference
    keys, fields = tested(inference)
    if jointly and (outcome := verdict(fields)) is not None and outcome.cause is not None:
        with suppress(DesignError):  # the result warns that the plain test was kept
            check(model, robust := replace(inference, variance="unequal"))
            inference, (keys, fields) = robust, tested(robust)
    if not any(field.n_tested for field in fields):
        raise DesignError(
            f"{measure.label} is the same in every scan, or fitted exactly, at every point"
            f"{' (at scale 1 all scans coincide)' if measure._scales == (1,) else ''}: there is "
            "nothing to test."
        )
    widths = measure._widths
    corrected = correct(fields, reader.support.domain(on_sphere), inference, len(widths) or 1)
    if reader.support.kind == "scalar":
        corrected = _as_one_test(corrected)
    corrected = with_variances(corrected, fields, hypothesis, run.definition.variance)
    merged: list[Item] = []
    if widths:
        fields, corrected, merged = _merged(archive, keys, fields, corrected, widths)
    heights = np.array([_extreme(np.max, toward(f.stat, inference.tail)) for f in fields])
    found = [np.any(p <= LEVEL) for p in corrected.p_corrected]
    if widths and any(found):  # a narrow width's peak may be the higher, and yet not significant
        heights = np.where(found, heights, np.nan)
    best = int(np.nanargmax(heights))
    corrected = with_gaps(corrected, fields[best], len(units), run.definition)
    masks = {**run.frame.masks, **reader.masks}
    cautions += [*hypothesis.notes, *reader.notes, *corrected.warnings]
    support = space_item(reader.support.space, "support")
    record = MapRecord(
        **run.inputs(),
        **_described(run, measure, hypothesis, reader, fields, corrected, best),
        measure=name,
        warnings=[*cautions, *_unconverged(fields[best])],
        statistics=[item.key for item in merged] or keys,
        widths=widths,
        searched=keys if widths else (),
        support=support.key,
        masks=list(masks),
    )
    arrays = {f"p_corrected/{i}": p for i, p in enumerate(corrected.p_corrected)}
    run.save(record, {**arrays, **masks}, [support, *merged], [*keys, *reader.records])
    return run.key


def posed(run: Run, measure: Measure, pose: Pose) -> Hypothesis:
    """The model, for a row to each value of the measure, and with the covariate that it brings."""
    sample, definition = run.sample, run.definition
    firsts = measure._firsts(sample)
    table = sample.table.iloc[firsts].reset_index(drop=True)
    if measure._covariate is not None:
        reader, name = measure._covariate._reader(run.frame, sample), "scan_mean"
        fill_stages(run.archive, reader, sample.rows)
        while name in table:
            name += "_"
        values = thread_map(lambda i: reader.read(sample.rows[i], 0)[0, 0], firsts)
        table[name] = list(track(values, "Taking each scan's mean", len(table)))
        definition = replace(definition, formula=f"{definition.formula} + {name}")
    try:
        return pose(doubts.with_sites(definition, measure, table), measure, table)
    except DesignError as error:
        reasons = Counter(sample.dropped["reason"])
        if not (
            lacking := [f"{why} ({n})" for why, n in reasons.most_common() if why != ANOTHER_VISIT]
        ):
            raise
        raise DesignError(f"{error} Some scans were left out: {listing(lacking, 4)}.") from None


def _merged(
    archive: Archive,
    keys: list[str],
    fields: list[Field],
    corrected: Corrected,
    widths: tuple[float, ...],
) -> tuple[list[Field], Corrected, list[Item]]:
    """A field for each scale, in which each point has the width that it prefers."""
    tail, merged, items, joint, within = corrected.details["tail"], [], [], [], []
    for first in range(0, len(fields), len(widths)):
        own = slice(first, first + len(widths))
        field, p, chosen = strongest(fields[own], corrected.p_corrected[own], tail)
        merged.append(field)
        joint.append(p)
        within.append(np.fmin.reduce(corrected.p_within_scale[own]))
        preferred = np.where(np.isnan(field.stat), np.nan, np.array(widths)[chosen])
        arrays = field.to_arrays() | archive.read(keys[first], ["mean"]) | {"fwhm": preferred}
        items.append(statistic_item(digest("merged", keys, first), arrays))
    return merged, replace(corrected, p_corrected=joint, p_within_scale=within), items


def _as_one_test(corrected: Corrected) -> Corrected:
    """The account of a single p-value, which has nothing to be corrected for."""
    details = corrected.details
    if "relabellings" not in details:
        return replace(corrected, method="This is one test, with a parametric p.", warnings=[])
    source = f"{details['relabellings']:,} {details['scheme']}"
    return replace(corrected, method=f"This is one test, with a p from {source}.")


@dataclass(frozen=True)
class _Scales:
    archive: Archive
    reader: Reader
    units: list[Row]
    hypothesis: Hypothesis
    inference: Inference
    on_sphere: bool
    keys: list[str]

    def make(self, level: int) -> tuple[list[Item], None]:
        self.archive.refresh()
        domain = self.reader.support.domain(self.on_sphere)
        with matrices(self.archive, self.reader, self.units, level) as (data, mean):
            field = analyse(self.hypothesis.model, data, domain, self.inference)
        arrays = self.hypothesis.finish(field).to_arrays() | {"mean": mean.astype(np.float32)}
        return [statistic_item(self.keys[level], arrays)], None


def inference_for(run: Run, hypothesis: Hypothesis) -> Inference:
    it, table = run.definition, hypothesis.table
    column = it.blocks or ("subject" if hypothesis.paired else None)
    if hypothesis.paired and (
        it.whole_blocks or (table.groupby("subject")[column].nunique() > 1).any()
    ):
        raise DesignError("A paired design exchanges scans within subjects. Leave blocks out.")
    blocks = (
        None
        if column is None
        else pd.factorize(table["subject" if hypothesis.paired else column])[0]
    )
    return inference_of(it, blocks)


def _kernel_width(run: Run, measure: Measure) -> float:
    """The smoothing that morpho applied, in mm, which the papers take for the data's own."""
    frame, series = run.frame, 0.0
    if frame.template_key:
        spheres = frame.support.space.spheres.values()
        radius = np.sqrt(np.mean([np.sum(equal_area_sphere(mesh)[0] ** 2) for mesh in spheres]))
        series = float(radius * kernel_fwhm(frame.bandwidth, frame.degree))
    if measure._widths:
        raise DesignError(
            f"{option('smoothness', 'kernel')} needs one width of smoothing. Use 'residuals'."
        )
    if not (width := measure._smoothing(series)):
        raise DesignError(
            f"{option('smoothness', 'kernel')} needs a measure that morpho smoothed. Give the "
            "width in mm, or use 'residuals'."
        )
    return width


def _extreme(pick: Callable[[Any], Any], values: Any) -> float:
    finite = np.asarray(values)[np.isfinite(values)]
    return float(pick(finite)) if finite.size else np.nan


def _unconverged(field: Field) -> list[str]:
    failed = 0 if field.converged is None else np.sum(~field.converged & np.isfinite(field.stat))
    if not failed:
        return []
    return [f"The model did not converge at {failed:,} points; see result.converged."]


def _described(
    run: Run,
    measure: Measure,
    hypothesis: Hypothesis,
    reader: Reader,
    fields: list[Field],
    corrected: Corrected,
    best: int,
) -> dict[str, Any]:
    """What the catalog says of a map result."""
    frame, tail, scales = run.frame, run.definition.tail, measure._scales
    trajectory = {
        "scale": scales,
        "variability": [
            frame.template.variability(frame.bandwidth, frame.degree, scale or 0)
            if frame.template_key
            else None
            for scale in scales
        ],
        "max_t": [_extreme(np.max, field.stat) for field in fields],
        "min_t": [_extreme(np.min, field.stat) for field in fields],
        "p": [_extreme(np.min, p) for p in corrected.p_corrected],
        "p_within_scale": [_extreme(np.min, p) for p in corrected.p_within_scale],
    }
    return {
        "spec": measure._spec(),
        "label": measure.label,
        "units": measure.units,
        "effect_units": hypothesis.effect_units,
        "contrast": hypothesis.contrast,
        "own_contrast": run.question["method"] == "test",
        "direction": f"{hypothesis.direction} {measure._caveat}".strip(),
        "claims": hypothesis.claims,
        "adjusted_for": hypothesis.adjusted_for,
        "family": hypothesis.family,
        "variable": hypothesis.variable,
        "levels": hypothesis.levels,
        "averaged": hypothesis.averaged,
        "statistic": fields[best].kind,
        "df_numerator": fields[best].df_numerator,
        "method": corrected.method,
        "details": corrected.details,
        "space": reader.support.space.name,
        "scales": scales,
        "scale": scales[best],
        "trajectory": [list(each) for each in trajectory.items()],
        "p": _extreme(np.min, trajectory["p"]),
        "peaks": catalog_peaks(reader.support, fields, corrected.p_corrected, scales, best, tail),
    }
