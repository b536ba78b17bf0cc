"""Commands that describe a cohort."""

# Groups of flags are frozen, so they can be defaults.
# ruff: noqa: B008

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import morpho
from morpho.cli.options import At, Computing, Printing, Select, Several, Store, opened, selected
from morpho.cli.output import file_size, heading, say
from morpho.cli.tables import draw, emit, without_blanks
from morpho.errors import counted, listing

if TYPE_CHECKING:
    import pandas as pd


def info(store: Store, /, *, by: str | None = None, at: At = None) -> None:
    """Describe a store: its subjects by group and visit, its covariates and its studies.

    Parameters
    ----------
    by
        The column that groups the subjects. By default group, if there is one.
    """
    from morpho.cohort_data.freezes import stored_freezes

    cohort = opened(store, at)
    table, summary, studies = cohort.table, cohort.summary(by), _studies(cohort)
    files = [cohort.path, *cohort.path.rglob("*")]
    on_disk = file_size(sum(file.stat().st_size for file in files if file.is_file()))
    say(f"{store}: {counted(len(table), 'scan')} of {counted(len(cohort), 'subject')}, {on_disk}")
    if cohort.maps:
        say(f"Imported maps: {listing(cohort.maps)}")
    if withdrawn := sorted(cohort._archive.ledger().withdrawn):
        say(f"Withdrawn: {listing(withdrawn)}")
    if freezes := list(stored_freezes(cohort._archive)):
        say(f"Freezes: {listing(freezes)}")
    if cohort.batteries:
        say(f"Batteries: {listing(cohort.batteries)}")
    if len(summary):
        heading("Subjects")
        summary["missing_subjects"] = [listing(each, 5) for each in summary["missing_subjects"]]
        empty = [n for n in ("visit", "missing", "missing_subjects") if not any(summary[n])]
        draw(summary.drop(columns=empty), headers={"missing_subjects": "who"})
    for title, frame in [
        ("Covariates, over scans", _covariates(table)),
        ("Excluded", without_blanks(cohort.excluded)),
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

    from morpho.schema.studies import latest_definitions

    results, rows = cohort.results(), []
    results = results[results["freeze"].isin(["", cohort._archive.frozen_as])]
    for name, definition in latest_definitions(cohort._archive).items():
        status = results["status"][results["study"] == name]
        counts = [int((status == each).sum()) for each in ("current", "stale")]
        rows.append((name, definition.formula, definition.contrast, *counts))
    return pd.DataFrame(rows, columns=["study", "formula", "contrast", "current", "stale"])


def history(store: Store, subject: str | None = None, /, *, format: Printing = "table") -> None:
    """Print every addition, correction, exclusion and withdrawal, oldest first. Times are UTC.

    Parameters
    ----------
    subject
        Only this subject's.
    """
    table = morpho.Cohort.open(store).history(subject)
    if format == "table":
        table = without_blanks(table.fillna(""))
    emit(table, format, keys=3, exact=True)


def quality(
    store: Store,
    /,
    *,
    space: Literal["auto", "pipeline", "procrustes"] = "auto",
    select: Select = None,
    at: At = None,
    by: Several = None,
    format: Printing = "table",
    computing: Computing = Computing(),
) -> None:
    """Print each scan's fit error, degree, distance from the template and thickness, and flag
    the scans that look faulty.

    Parameters
    ----------
    space
        The common space: by each scan's own affine (pipeline), or by aligning the scans.
    by
        Print only mean thickness by visit and these columns, such as site.
    """
    from morpho.cohort_data.acquisition import thickness_by_wave

    with computing.open(store, at=at) as cohort:
        table = selected(cohort, select).quality(space=space)
    if by:
        emit(thickness_by_wave(cohort._archive.ledger(), table, by), format, keys=3)
        return
    if format != "table":
        emit(table, format)
        return
    shown = without_blanks(table.drop(columns="flags"))
    draw(shown, keys=1 + ("visit" in shown), headers={n: n.replace("_", " ") for n in shown})
    if "mean_thickness" in table:
        waves = without_blanks(thickness_by_wave(cohort._archive.ledger(), table, None))
        if len(waves) > 1:
            say("\nMean thickness in mm, and its change in % from each subject's previous scan:")
            draw(waves, keys=3, headers={"change_se": "its SE"})
    doubtful = table[table["flags"].astype(bool)]
    say(f"\nFlagged: {len(doubtful):,} of {counted(len(table), 'scan')}.")
    for subject, visit, why in doubtful[["subject", "visit", "flags"]].to_numpy():
        say(f"  {f'{subject} {visit}'.strip()}: {why}")
