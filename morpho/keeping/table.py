"""The cohort as a table: a row per scan, with years since baseline derived."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from morpho.archive.ledger import Ledger, Row
from morpho.archive.rosters import to_frame
from morpho.errors import InputError
from morpho.keeping.selection import satisfied


def natural(text: str) -> tuple[str, str]:
    """A sort key that puts "ses-2" before "ses-10"."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), text), text


def full_table(ledger: Ledger) -> tuple[list[Row], pd.DataFrame]:
    """Every scan, excluded ones too, by subject and then in time. Do not modify either."""
    if "table" not in ledger.derived:
        rows = [
            ledger.rows[subject, visit]
            for subject in sorted(ledger.visits, key=natural)
            for visit in _in_order(ledger.visits[subject])
        ]
        values = [ledger.values(row) for row in rows]
        used = set().union(*values)
        table = to_frame(
            {"subject": [row.subject for row in rows], "visit": [row.visit for row in rows]}
            | {name: [each.get(name) for each in values] for name in ledger.columns if name in used}
        )
        _derive_years(ledger, table)
        if len(rows) > len(ledger.visits) and _has_years(table):
            order = np.lexsort((table["years"], pd.factorize(table["subject"])[0]))
            rows, table = [rows[i] for i in order], table.iloc[order].reset_index(drop=True)
        ledger.derived["table"] = rows, table
    return ledger.derived["table"]


def _in_order(visits: list[str]) -> list[str]:
    return sorted(visits, key=natural) if len(visits) > 1 else visits


def _has_years(table: pd.DataFrame) -> bool:
    return "years" in table and pd.api.types.is_numeric_dtype(table["years"])


def _derive_years(ledger: Ledger, table: pd.DataFrame) -> None:
    """Baseline is a subject's first scan even if it is excluded, so exclusion moves no time."""
    if not ledger.time and ("years" in table or len(table) == len(ledger.visits)):
        return
    from morpho.io.times import find_time_column, years_since_baseline

    try:
        column = ledger.time.get("column") or find_time_column(table)
        if column is not None and column in table:
            table["years"] = years_since_baseline(table, column, unit=ledger.time.get("unit"))
    except InputError as error:  # the table stays readable; a study that needs time says why
        ledger.derived["time problem"] = str(error)


def selected(ledger: Ledger, conditions: Sequence[str]) -> tuple[list[Row], pd.DataFrame]:
    """The scans, excluded ones too, that meet every condition."""
    rows, table = full_table(ledger)
    if not conditions or not rows:
        return rows, table
    keep = np.logical_and.reduce([satisfied(table, condition) for condition in conditions])
    return [rows[i] for i in np.flatnonzero(keep)], table[keep].reset_index(drop=True)


def included(ledger: Ledger, conditions: Sequence[str]) -> tuple[list[Row], pd.DataFrame]:
    """The scans that meet every condition and are not excluded."""
    rows, table = selected(ledger, conditions)
    keep = [i for i, row in enumerate(rows) if ledger.exclusion(row) is None]
    return [rows[i] for i in keep], table.iloc[keep].reset_index(drop=True)


def visit_summary(table: pd.DataFrame, by: str | None) -> pd.DataFrame:
    """Scans and missing scans by group and visit."""
    visits = table["visit"]
    if visits.is_unique and not table["subject"].is_unique and visits.nunique() > 2:
        # Visits named after their scan, as FreeSurfer's are, are compared by their order.
        visits = (table.groupby("subject").cumcount() + 1).astype(str)
    groups = table[by].astype(object).fillna("(missing)") if by else pd.Series("all", table.index)
    records = []
    for group, members in table.groupby(groups):
        everyone = list(members["subject"].unique())
        for visit in sorted(visits.unique(), key=natural):
            present = set(members["subject"][visits[members.index] == visit])
            absent = [subject for subject in everyone if subject not in present]
            records.append((group, visit, len(everyone), len(present), len(absent), absent))
    columns = [by or "group", "visit", "subjects", "scans", "missing", "missing_subjects"]
    return pd.DataFrame(records, columns=columns)
