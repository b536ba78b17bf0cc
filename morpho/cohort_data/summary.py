"""How many scans each group has at each visit, and who is missing."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from morpho.cohort_data.table import full_table, has_years, included, natural
from morpho.errors import InputError, unknown
from morpho.schema.ledger import Ledger

_COUNTS = ["visit", "subjects", "scans", "missing", "missing_subjects"]


def visit_summary(ledger: Ledger, conditions: Sequence[str], by: str | None) -> pd.DataFrame:
    """A subject counts in the group of their first scan that names one."""
    everything, table = full_table(ledger)[1], included(ledger, conditions)[1]
    if by is not None and by not in table:
        raise InputError(unknown("column", by, table.columns))
    by = None if by == "visit" else by or ("group" if "group" in table else None)
    groups = pd.Series("all", table.index, dtype=object)
    if by:
        first = table[by].groupby(table["subject"], sort=False).transform("first")
        groups = first.astype(object).where(first.notna(), "(missing)")
    visits = _comparable_visits(everything, table)
    order = sorted(visits.unique(), key=natural)
    if has_years(table):
        order.sort(key=table["years"].groupby(visits).median().fillna(float("inf")).__getitem__)
    records = []
    for group, members in table["subject"].groupby(groups):
        everyone = members.unique()
        attending = {visit: set(who) for visit, who in members.groupby(visits)}
        for visit in order:
            present = attending.get(visit, set())
            absent = [subject for subject in everyone if subject not in present]
            records.append((group, visit, len(everyone), len(present), len(absent), absent))
    name = f"{by}_covariate" if by in _COUNTS else by or "group"
    return pd.DataFrame(records, columns=[name, *_COUNTS])


def _comparable_visits(everything: pd.DataFrame, table: pd.DataFrame) -> pd.Series:
    """Visits that are named after their scan or their date are numbered in order."""
    scans = everything[["subject", "visit"]]
    by_subject, count = scans.groupby("subject", sort=False), scans["visit"].nunique()
    private = count == len(scans) or count > 2 * by_subject.size().max()
    if by_subject.ngroups < 2 or count <= 2 or not private:
        return table["visit"]
    numbered = scans.assign(number=(by_subject.cumcount() + 1).astype(str))
    return table[["subject", "visit"]].merge(numbered, how="left")["number"]
