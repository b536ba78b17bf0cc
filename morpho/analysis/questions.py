"""The questions that give one map. Each is stored as data, so that it can be put again."""

from __future__ import annotations

from functools import partial
from typing import Any

from morpho.analysis import hypotheses
from morpho.analysis.mass_univariate import map_result
from morpho.analysis.run import Context, Run
from morpho.errors import InputError
from morpho.measures.base import Measure
from morpho.measures.joint import Joint
from morpho.stats.inference import Inference


def contrast_map(
    context: Context,
    measure: Measure,
    alongside: Measure | None = None,
    variance_floor: float = 0.0,
) -> str:
    """Test the study's contrast, on the scans that also have ``alongside``."""
    question: dict[str, Any] = {"method": "test", "measure": measure._spec()}
    measures = [measure]
    if variance_floor:
        Inference(variance_floor=variance_floor)  # refuses a bad one before it enters a key
        question["variance_floor"] = float(variance_floor)
    if alongside is not None:
        alone, both = context.sample(measures), context.sample([measure, alongside])
        if (alone.roster(), alone.parts) != (both.roster(), both.parts):
            question["alongside"], measures = alongside._spec(), [measure, alongside]
    run = Run(context, question, measures)
    return map_result(run, measure, hypotheses.contrast_test, measure.name, variance_floor)


def correlate_score(context: Context, measure: Measure, score: str, between: str | None) -> str:
    require_numbers(measure)
    question = {"method": "correlate_score", "measure": measure._spec()}
    pose: Any = partial(hypotheses.score_correlation, score=score)
    columns = [score]
    if between is not None:
        pose = partial(hypotheses.correlation_difference, score=score, between=between)
        columns.append(between.partition(":")[0].strip().strip("`"))
    run = Run(context, question | {"score": score, "between": between}, [measure], columns)
    return map_result(run, measure, pose, f"{measure.name}~{score}")


def correlate_measures(context: Context, measure: Measure, other: Measure) -> str:
    require_numbers(measure, other)
    pair = Joint(measure, other)
    question = {"method": "correlate_measures", "measure": measure._spec(), "other": other._spec()}
    pose = hypotheses.measure_correlation
    return map_result(Run(context, question, [pair]), pair, pose, f"{measure.name}~{other.name}")


def require_numbers(*measures: Measure) -> None:
    for measure in measures:
        if measure.components != 1:
            raise InputError(
                f"{measure.label} is a vector; a correlation needs one number a point."
            )
