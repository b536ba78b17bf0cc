"""The check of variances for a result of the first release, which was stored without one."""

from __future__ import annotations

from functools import partial
from typing import Any

import pandas as pd

from morpho.analysis import hypotheses
from morpho.analysis.assumptions import failed_check
from morpho.measures.matrices import matrices
from morpho.result_data.maps import MapData
from morpho.result_data.values import reader_of
from morpho.stats.relabelling import Plan
from morpho.stats.streaming import Stream
from morpho.stats.variance import judge, survey


def recheck(result: MapData) -> str | None:
    """The warning, if the values that were tested fail the check. Nothing is stored."""
    if "variance" in result.record.details:
        return None
    measure, sample, it = result.measure(), result.sample(), result.settings
    firsts = measure._firsts(sample)
    table = sample.table.iloc[firsts].reset_index(drop=True)
    hypothesis = _pose(result.record.question)(it, measure, table)
    model = hypothesis.model.for_measures(measure.components)
    column = "subject" if hypothesis.paired else it.blocks
    blocks = None if column is None else pd.factorize(hypothesis.table[column])[0]
    reader, firsts = reader_of(result, measure, sample)
    units = [sample.rows[first] for first in firsts]
    with matrices(result.archive, reader, units, result.index) as (data, _):
        plan = Plan(it.permutations, it.seed, blocks, it.whole_blocks)
        found = survey(model, Stream(data, model.footprint), plan, 1.0)[0]
    if found is None or (outcome := judge([found])).cause is None:
        return None
    return f"Result {result.id} ({result.record.measure}): {failed_check(outcome, hypothesis)}"


def _pose(question: dict[str, Any]) -> Any:
    if question["method"] == "test":
        return hypotheses.contrast_test
    if question["method"] == "correlate_measures":
        return hypotheses.measure_correlation
    if question["between"] is None:
        return partial(hypotheses.score_correlation, score=question["score"])
    options = {name: question[name] for name in ("score", "between")}
    return partial(hypotheses.correlation_difference, **options)
