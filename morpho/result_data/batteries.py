"""A battery's stored results, as one table and in sentences."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from morpho.cohort_data.queries import Filter, results_table
from morpho.errors import NotFoundError, counted, joined, spelled
from morpho.result_data import sentences
from morpho.result_data.maps import MapData
from morpho.schema.connection import Archive
from morpho.schema.plans import versions
from morpho.schema.results import stored_results

_OF_PEAK = ["part", "x", "y", "z", "stat", "effect"]


def latest_run(archive: Archive, name: str) -> list[MapData]:
    """The results that no others supersede, in the plan's order."""
    table = results_table(archive, Filter(name, own=True))
    if table.empty:
        run = spelled("battery.run()", "'morpho run'")
        raise NotFoundError(f"The battery {name!r} has not been run. {run} does that.")
    return [MapData(archive, key) for key in table["id"][table["status"] != "superseded"]]


def first_run(archive: Archive, name: str) -> str | None:
    """When a battery first gave results, on any freeze."""
    stored = stored_results(archive.today)
    return next((e.time for e, record in stored if record.battery and record.study == name), None)


def overview(results: Sequence[MapData]) -> pd.DataFrame:
    """See `Battery.table`."""
    rows = []
    for result in results:
        record, peaks = result.record, result.peaks()
        peak = peaks.iloc[0][_OF_PEAK].to_dict() if len(peaks) else dict.fromkeys(_OF_PEAK, np.nan)
        rows.append(
            {"id": result.id, "measure": record.measure, "contrast": record.contrast}
            | {"scans": record.n_scans, **peak, "units": record.effect_units}
            | {"p_alone": record.details["p_alone"], "p_corrected": record.p}
            | {"clusters": int(result.labels().max()), "status": result.status[0]}
        )
    return pd.DataFrame(rows)


def of_plan(result: MapData) -> str:
    """When the plan of a battery's result was made, and whether results were known by then."""
    record = result.record
    times, seen = versions(result.archive, record.study), first_run(result.archive, record.study)
    assert record.plan is not None
    assert seen is not None
    planned = times[record.plan]
    tests = counted(len(record.battery), "test")
    text = f"The battery {record.study} has {tests}, planned on {_minute(planned)}"
    if earlier := [_minute(time) for time in times.values() if time < planned]:
        when = "after its first" if seen < planned else "before any"
        text += f". That amends the plan of {joined(earlier)}, {when} results were seen"
    return f"{text}. Each corrected p allows for all the tests."


def _minute(time: str) -> str:
    return f"{pd.Timestamp(time):%Y-%m-%d %H:%M} UTC"


def summary(results: Sequence[MapData]) -> str:
    lines = [of_plan(results[0]), *dict.fromkeys(map(sentences.included, results))]
    for number, result in enumerate(results, 1):
        what = f"{sentences.title(result)}, {result.record.contrast}"
        lines.append(f"{number}. {what}: {sentences.finding(result)}")
    notes = dict.fromkeys(warning for result in results for warning in result.record.warnings)
    return "\n".join([*lines, *(f"Note: {note}" for note in notes)])
