"""Commands that print what a store holds."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import morpho
from morpho.cli.findings import HEADERS, present
from morpho.cli.options import Computing, Regions, Select, Store, selected
from morpho.cli.output import counted, file_size, heading, say
from morpho.cli.tables import Format, draw, emit, emit_json
from morpho.errors import InputError, listing, unknown

if TYPE_CHECKING:
    import pandas as pd

Printing = Annotated[
    Format, Parameter(help="csv and json have every column and digit, and are for other programs.")
]
Listed = Literal[
    "peaks", "clusters", "values", "trajectory", "overlap", "within", "scans", "dropped"
]
SHORT_ID = 8


def query(
    store: Store,
    *,
    study: str | None = None,
    measure: str | None = None,
    contrast: str | None = None,
    max_p: float | None = None,
    since: str | None = None,
    until: str | None = None,
    stale: Annotated[bool | None, Parameter(negative="--current")] = None,
    near: tuple[float, float, float] | None = None,
    radius: float = 10.0,
    space: str | None = None,
    peaks: bool = False,
    format: Printing = "table",
) -> None:
    """List stored results, oldest first, or their peaks. Only the store's catalog is read.

    Parameters
    ----------
    study
        Of this study.
    measure
        Of this measure, as the list names it.
    contrast
        Of this contrast.
    max_p
        With a corrected p of at most this.
    since
        Made on or after this date (UTC), such as 2026-03-31.
    until
        Made on or before this date.
    stale
        Only those that are stale or superseded; with --current, only the others.
    near
        With a significant peak near X Y Z, in mm.
    radius
        How near, in mm.
    space
        With coordinates in this space, such as MNI305.
    peaks
        List a row per peak rather than per result.
    """
    cohort = morpho.Cohort.open(store)
    filters: dict[str, Any] = {"contrast": contrast, "max_p": max_p, "since": since, "until": until}
    filters |= {"stale": stale, "near": near, "radius": radius, "space": space}
    table = (cohort.peaks if peaks else cohort.results)(study, measure, **filters)
    if table.empty:
        say(_why_empty(cohort, study, measure), sys.stdout if format == "table" else sys.stderr)
    if format != "table":
        emit(table, format)
    elif len(table):
        _draw_results(table, peaks)


def _why_empty(cohort: morpho.Cohort, study: str | None, measure: str | None) -> str:
    results = cohort.results()
    if results.empty:
        return "The store has no results yet. 'morpho compare' and 'morpho test' make them."
    for what, name in (("study", study), ("measure", measure)):
        if name is not None and name not in set(results[what]):
            return unknown(what, name, results[what].unique())
    return f"Nothing matches, among {counted(len(results), 'result')}."


def _draw_results(table: pd.DataFrame, peaks: bool) -> None:
    table = table.assign(id=table["id"].str[:SHORT_ID])
    if peaks:
        wanted = ["id", "measure", "x", "y", "z", "stat", "p_corrected", "scale", "distance"]
        wanted += ["status"] * bool((table["status"] != "current").any())
    else:
        wanted = ["id", "measure", "contrast", "scans", "p_corrected", "status"]
    for number, (study, rows) in enumerate(table.groupby("study", sort=False)):
        what = f"Study {study}"
        if peaks:
            what += f": {listing(rows['contrast'].unique())} ({listing(rows['space'].unique())} mm)"
        heading(what, first=not number)
        draw(rows[[n for n in wanted if n in rows and rows[n].notna().any()]], headers=HEADERS)
        for reason, some in () if peaks else rows[rows["stale"]].groupby("reason", sort=False):
            say(f"{listing(some['id'])}: {reason}")


def show(
    store: Store,
    result: str,
    *,
    listed: Annotated[Listed | None, Parameter(name="--list")] = None,
    scale: float | None = None,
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
    from morpho.report.export_data import described

    found, atlas = morpho.Cohort.open(store).result(result), labels.load()
    if scale is not None:
        if not isinstance(found, morpho.Result):
            raise InputError(f"--scale is for one map, and {found.id} is made of several.")
        found = found.at_scale(scale)
    if listed is not None:
        emit(_listed(found, listed, atlas), format, headers=HEADERS)
    elif format == "json":
        emit_json(described(found))
    elif format == "csv":
        raise InputError("--format csv prints one table; choose it, as with --list peaks.")
    else:
        present(found, atlas)


def _listed(result: Any, name: str, atlas: morpho.Atlas | None) -> pd.DataFrame:
    if not hasattr(type(result), name):
        others = [each for each in Listed.__args__ if hasattr(type(result), each)]  # type: ignore[attr-defined]
        raise InputError(f"{result.id} has no table of {name}. It has: {listing(others)}.")
    if name in ("peaks", "clusters"):
        return getattr(result, name)(atlas=atlas)
    table = result.values() if name == "values" else getattr(result, name)
    return table.reset_index(drop=table.index.name is None)


def info(
    store: Store, *, by: str | None = None, format: Literal["table", "json"] = "table"
) -> None:
    """Describe a store: its subjects by group and visit, its covariates and its studies.

    Parameters
    ----------
    by
        The column that groups the subjects. By default group, if there is one.
    format
        json is for other programs.
    """
    cohort = morpho.Cohort.open(store)
    table, summary, studies = cohort.table, cohort.summary(by), _studies(cohort)
    files = [cohort.path, *cohort.path.rglob("*")]
    facts: dict[str, Any] = {
        "path": str(cohort.path),
        "bytes": sum(file.stat().st_size for file in files if file.is_file()),
        "subjects": len(cohort),
        "scans": len(table),
        "covariates": list(table.columns[2:]),
        "maps": cohort.maps,
        "withdrawn": sorted(cohort._archive.ledger().withdrawn),
    }
    if format == "json":
        emit_json(facts | {"summary": summary, "excluded": cohort.excluded, "studies": studies})
        return
    size = f"{counted(len(table), 'scan')} of {counted(len(cohort), 'subject')}"
    say(f"{store}: {size}, {file_size(facts['bytes'])}")
    for name in ("maps", "withdrawn"):
        if facts[name]:
            say(f"{name.capitalize()}: {listing(facts[name])}")
    if len(summary):
        heading("Subjects")
        summary["missing_subjects"] = [listing(each, 5) for each in summary["missing_subjects"]]
        empty = [n for n in ("visit", "missing", "missing_subjects") if not any(summary[n])]
        draw(summary.drop(columns=empty), headers={"missing_subjects": "who"})
    for title, frame in [
        ("Covariates", _covariates(table)),
        ("Excluded", cohort.excluded),
        ("Studies", studies),
    ]:
        if len(frame):
            heading(title)
            draw(frame)


def _covariates(table: pd.DataFrame) -> pd.DataFrame:
    import pandas as pd

    rows = []
    for name in table.columns[2:]:
        values = table[name].dropna()
        if len(values) and pd.api.types.is_numeric_dtype(values):
            text = f"{values.min():.6g} to {values.max():.6g}, mean {values.mean():.4g}"
        else:
            text = listing((f"{level} ({n})" for level, n in values.value_counts().items()), 6)
        rows.append((name, text, len(table) - len(values)))
    return pd.DataFrame(rows, columns=["column", "values", "missing"])


def _studies(cohort: morpho.Cohort) -> pd.DataFrame:
    import pandas as pd

    from morpho.archive.definitions import latest_definitions

    results, rows = cohort.results(), []
    for name, entry in latest_definitions(cohort._archive).items():
        definition, status = entry.meta["definition"], results["status"][results["study"] == name]
        counts = [int((status == each).sum()) for each in ("current", "stale")]
        rows.append((name, definition["formula"], definition["contrast"], *counts))
    return pd.DataFrame(rows, columns=["study", "formula", "contrast", "current", "stale"])


def history(store: Store, subject: str | None = None, *, format: Printing = "table") -> None:
    """Print every addition, correction, exclusion and withdrawal, oldest first. Times are UTC.

    Parameters
    ----------
    subject
        Only this subject's.
    """
    table = morpho.Cohort.open(store).history(subject)
    if format == "table":
        table = table.fillna("")
        table = table[[name for name in table if table.empty or (table[name] != "").any()]]
    emit(table, format, keys=3, exact=True)


def quality(
    store: Store,
    *,
    flagged: bool = False,
    bandwidth: float = 1e-4,
    space: Literal["auto", "pipeline", "procrustes"] = "auto",
    select: Select = None,
    format: Printing = "table",
    computing: Computing = Computing(),
) -> None:
    """Print each scan's fit error, degree, distance from the template and thickness, and flag
    the scans that look faulty.

    Parameters
    ----------
    flagged
        Only the flagged scans.
    bandwidth
        Of the series.
    space
        The common space: by each scan's own affine (pipeline), or by aligning the scans.
    """
    with computing.open(store) as cohort:
        table = selected(cohort, select).quality(bandwidth, space=space)
    doubtful = table[table["flags"].astype(bool)]
    shown = doubtful if flagged else table
    if format != "table":
        emit(shown, format)
        return
    if len(shown):
        visits = shown["visit"].astype(bool).any()
        shown = shown.drop(columns=["flags"] if visits else ["flags", "visit"])
        draw(shown, keys=1 + visits, headers={name: name.replace("_", " ") for name in shown})
        say()
    say(f"Flagged: {len(doubtful):,} of {counted(len(table), 'scan')}.")
    for subject, visit, why in doubtful[["subject", "visit", "flags"]].to_numpy():
        say(f"  {f'{subject} {visit}'.strip()}: {why}")
