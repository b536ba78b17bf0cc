"""How many scans each group has at each visit, and who is missing."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from morpho.cohort_data.table import full_table, has_years, included, natural, studied
from morpho.errors import InputError, unknown
from morpho.schema.ledger import Ledger

_COUNTS = ["visit", "subjects", "scans", "missing", "missing_subjects"]


def visit_summary(ledger: Ledger, conditions: Sequence[str], by: str | None) -> pd.DataFrame:
    """A scan counts in its own group. A missed visit, or a scan that names no group, counts in
    the subject's last one before it, or else in their first."""
    everything, table = full_table(ledger)[1], included(ledger, conditions)[1]
    if by is not None and by not in table:
        raise InputError(unknown("column", by, table.columns))
    by = None if by == "visit" else by or ("group" if "group" in table else None)
    visits = comparable_visits(everything, table)
    order = visit_order(table, visits)
    own = table[by].astype(object) if by else pd.Series("all", table.index, dtype=object)
    grid = pd.MultiIndex.from_product([table["subject"].unique(), order], names=["who", "when"])
    own = own.set_axis(pd.MultiIndex.from_arrays([table["subject"], visits]))
    codes, levels = pd.factorize(own, sort=True)
    known = pd.Series(codes, own.index).where(codes >= 0).reindex(grid)
    filled = known.groupby("who", sort=False).ffill().groupby("who", sort=False).bfill()
    slots = grid.to_frame(index=False).assign(present=grid.isin(own.index))
    records = []
    for code, members in slots.groupby(filled.fillna(-1).to_numpy(int)):
        group = "(missing)" if code < 0 else levels[code]
        for visit, due in members.groupby(pd.Categorical(members["when"], order), observed=True):
            absent = list(due["who"][~due["present"]])
            records.append((group, visit, len(due), len(due) - len(absent), len(absent), absent))
    name = f"{by}_covariate" if by in _COUNTS else by or "group"
    return pd.DataFrame(records, columns=[name, *_COUNTS])


def unselected(ledger: Ledger, conditions: Sequence[str]) -> tuple[int, ...]:
    """How many scans a selection leaves out, and how many subjects lose all of theirs."""
    if not conditions:
        return ()
    everyone, chosen = (included(studied(ledger), each)[1]["subject"] for each in ((), conditions))
    return len(everyone) - len(chosen), everyone.nunique() - chosen.nunique()


def visit_order(table: pd.DataFrame, visits: pd.Series) -> list[str]:
    """By time where that is known, and else by name."""
    order = sorted(visits.unique(), key=natural)
    if has_years(table):
        order.sort(key=table["years"].groupby(visits).median().fillna(float("inf")).__getitem__)
    return order


def comparable_visits(everything: pd.DataFrame, table: pd.DataFrame) -> pd.Series:
    """Visits that are named after their scan or their date are numbered in order."""
    scans = everything[["subject", "visit"]]
    by_subject, count = scans.groupby("subject", sort=False), scans["visit"].nunique()
    private = count == len(scans) or count > 2 * by_subject.size().max()
    if by_subject.ngroups < 2 or count <= 2 or not private:
        return table["visit"]
    numbered = scans.assign(number=(by_subject.cumcount() + 1).astype(str))
    return table[["subject", "visit"]].merge(numbered, how="left")["number"]
