"""Commands that find stored results and print them."""

# Groups of flags are frozen, so they can be defaults.
# ruff: noqa: B008

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

from cyclopts import Parameter

import morpho
from morpho.cli.findings import present
from morpho.cli.options import At, Flag, Printing, Regions, Store, opened
from morpho.cli.output import NO_RESULTS, SHORT_ID, complain, heading, say
from morpho.cli.tables import draw, emit, emit_json, without_blanks
from morpho.errors import InputError, counted, listing, unknown

if TYPE_CHECKING:
    import pandas as pd

Listed = Literal[
    "peaks", "clusters", "values", "trajectory", "overlap", "within", "scans", "dropped"
]
_MOST_PEAKS = 5
_SHOWN_OF_POINTS = [
    "part",
    "x",
    "y",
    "z",
    "size",
    "unit",
    "stat",
    "effect",
    "p_corrected",
    "region",
]


def query(
    store: Store,
    /,
    *,
    study: list[str] | None = None,
    measure: list[str] | None = None,
    contrast: list[str] | None = None,
    max_p: float | None = None,
    since: str | None = None,
    until: str | None = None,
    stale: Annotated[bool | None, Parameter(negative="--current")] = None,
    near: tuple[float, float, float] | None = None,
    radius: float = 10.0,
    space: str | None = None,
    at: At = None,
    peaks: Flag = False,
    format: Printing = "table",
) -> None:
    """List stored results, oldest first, or their peaks. Only the store's catalog is read.

    Parameters
    ----------
    study
        Of this study or battery. Repeat this flag, or the next two, for several.
    measure
        Of this measure, as the list names it.
    contrast
        Of this contrast.
    max_p
        With a corrected p of at most this.
    since
        Made on or after this date (UTC), such as 2026-03-31 or today.
    until
        Made on or before this date.
    stale
        Only those that are stale or superseded; with --current, only the others.
    near
        With a significant peak near X Y Z, in mm. With --peaks, any peak there.
    radius
        How near, in mm.
    space
        With coordinates in this space, such as MNI305.
    peaks
        List a row per peak rather than per result.
    """
    cohort = opened(store, at)
    known = [*cohort.studies, *cohort.batteries]
    for name in study or ():
        if name not in known and cohort.results(name).empty:
            raise InputError(unknown("study", name, known))
    filters: dict[str, Any] = {"contrast": contrast, "max_p": max_p, "since": since, "until": until}
    filters |= {"stale": stale, "near": near, "radius": radius, "space": space}
    table = (cohort.peaks if peaks else cohort.results)(study, measure, **filters)
    if table.empty:  # a program still gets its header or its empty list
        say(_why_empty(cohort, measure), sys.stdout if format == "table" else sys.stderr)
    if format != "table":
        emit(table, format)
    elif peaks:
        _draw_peaks(table, cohort.results().set_index("id"))
    else:
        _draw_results(table)


def _why_empty(cohort: morpho.Cohort, measures: list[str] | None) -> str:
    results = cohort.results()
    if results.empty:
        return NO_RESULTS
    for measure in measures or ():
        if measure not in set(results["measure"]):
            return unknown("result of the measure", measure, results["measure"].unique())
    return f"Nothing matches, among {counted(len(results), 'result')}."


def _question(result: Any) -> str:
    """What a row of `Cohort.results` asked, and what its p is."""
    p = "p uncorrected" if result.correction == "none" else f"p corrected by {result.correction}"
    return f"Formula {result.formula}; contrast {result.contrast}; {p}"


def _draw_results(table: pd.DataFrame) -> None:
    table = table.assign(
        id=table["id"].str[:SHORT_ID], made=[f"{t:%Y-%m-%d}" for t in table.created]
    )
    wanted = ["id", "measure", "scans", "p_corrected", "made", "status"]
    for number, ((study, freeze), results) in enumerate(
        table.groupby(["study", "freeze"], sort=False)
    ):
        heading(f"Study {study}{f' at {freeze}' if freeze else ''}", first=not number)
        alike = results.groupby(["formula", "contrast", "correction"], sort=False, dropna=False)
        for later, (_, rows) in enumerate(alike):
            say("\n" * bool(later) + _question(rows.iloc[0]))
            draw(rows[wanted], headers={"p_corrected": "least p"})
            for reason, some in rows[rows["stale"]].groupby("reason", sort=False):
                say(f"{listing(some['id'])}: {reason}")


def _draw_peaks(table: pd.DataFrame, results: pd.DataFrame) -> None:
    wanted = ["part", "region", *"xyz", "stat", "effect", "p_corrected", "scale", "distance"]
    for number, (key, result) in enumerate(results[results.index.isin(table["id"])].iterrows()):
        rows = table[table["id"] == key]
        name = f"result {str(key)[:SHORT_ID]}, {result.status}"
        heading(f"Study {result.study}: {result.measure} ({name})", first=not number)
        space = f"; mm in {listing(rows['space'].unique())}" if rows["x"].notna().any() else ""
        say(_question(result) + space)
        shown = without_blanks(rows[[name for name in wanted if name in rows]].head(_MOST_PEAKS))
        draw(shown, headers={"p_corrected": "p"})
        if len(rows) > _MOST_PEAKS:
            say(f"... and {len(rows) - _MOST_PEAKS:,} more, which --format csv lists.")


def show(
    store: Store,
    result: str,
    /,
    *,
    listed: Annotated[Listed | None, Parameter(name="--list")] = None,
    scale: float | None = None,
    at: At = None,
    format: Printing = "table",
    labels: Regions = Regions(),
) -> None:
    """Print one stored result: its findings, or one of its tables.

    Parameters
    ----------
    result
        Its id, or the start of it, from 'morpho query'.
    listed
        Print this table instead. values has each scan's value at the strongest peak.
    scale
        Show this registration scale rather than the optimal one.
    """
    from morpho.export.sidecar import described

    found, atlas = opened(store, at).result(result), labels.load()
    if scale is not None:
        if not isinstance(found, morpho.Result):
            raise InputError(f"--scale is for one map, and {found.id} is made of several.")
        found = found.at_scale(scale)
    if listed is not None:
        table = _listed(found, listed, atlas)
        if format == "table":
            _draw_listed(found, listed, table)
        else:
            emit(table, format)
        if found.status != "current":
            complain("Warning", f"{found.id} is {found.status} ({found.stale_reason}).")
    elif format == "json":
        emit_json(described(found._data))
    elif format == "csv":
        raise InputError("--format csv prints one table; choose it, as with --list peaks.")
    else:
        present(found._data, atlas)


def _draw_listed(result: Any, name: str, table: pd.DataFrame) -> None:
    from morpho.result_data.sentences import p_name

    if table.empty:
        say(f"The table of {name} is empty.")
    elif name in ("peaks", "clusters"):
        shown = without_blanks(table[[each for each in _SHOWN_OF_POINTS if each in table]])
        draw(shown, headers={"stat": result.statistic, "p_corrected": p_name(result._data)})
    else:
        draw(without_blanks(table), exact=name == "scans")


def _listed(result: Any, name: str, atlas: morpho.Atlas | None) -> pd.DataFrame:
    if not hasattr(type(result), name):
        others = [each for each in get_args(Listed) if hasattr(type(result), each)]
        raise InputError(f"{result.id} has no table of {name}. It has: {listing(others)}.")
    if name in ("peaks", "clusters"):
        return getattr(result, name)(atlas=atlas)
    table = result.values() if name == "values" else getattr(result, name)
    return table.reset_index(drop=table.index.name is None)
