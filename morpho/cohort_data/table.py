"""The cohort as a table: a row per scan, with years since baseline derived."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from morpho.cohort_data.selection import satisfied
from morpho.errors import InputError, MorphoWarning
from morpho.schema.connection import uncollected
from morpho.schema.ledger import Ledger, Row

if TYPE_CHECKING:
    from morpho.io.tables.times import Timeline

_DIGITS = re.compile(r"(\d+)")


def natural(text: str) -> str:
    """A sort key that puts "ses-2" before "ses-10"."""
    pieces = _DIGITS.split(text)
    pieces[1::2] = [digits.zfill(20) for digits in pieces[1::2]]
    return f"{''.join(pieces)}\0{text}"


def full_table(ledger: Ledger) -> tuple[list[Row], pd.DataFrame]:
    """Every scan, excluded ones too, by subject and then in time. Do not modify either."""
    derived = ledger.derived
    if "table" not in derived:
        with uncollected():
            rows, table = _as_given(ledger)
        _derive_years(ledger, table)
        if len(rows) > len(ledger.visits) and has_years(table):
            order = np.lexsort((table["years"], pd.factorize(table["subject"])[0]))
            if (np.diff(order) < 0).any():
                rows, table = _taken(rows, table, order.tolist())
        derived["table"] = rows, table
    return derived["table"]


def studied(ledger: Ledger) -> Ledger:
    """The ledger as studies see it: in a cohort without scans, the tables' rows stand for them."""
    if ledger.rows or not ledger.covariates:
        return ledger
    if "studied" not in ledger.derived:
        visits = [(subject, visit) for subject, visit in ledger.covariates if visit is not None]
        visited = {subject for subject, _ in visits}
        others = [(subject, "") for subject, _ in ledger.covariates if subject not in visited]
        ledger.derived["studied"] = ledger.imagining((scan, ()) for scan in [*visits, *others])
    return ledger.derived["studied"]


def studied_table(ledger: Ledger) -> pd.DataFrame:
    """Every column that a study can use, for every scan. Do not modify it."""
    return full_table(studied(ledger))[1]


def _as_given(ledger: Ledger) -> tuple[list[Row], pd.DataFrame]:
    rows = list(ledger.rows.values())
    subjects, visits = [row.subject for row in rows], [row.visit for row in rows]
    order = np.lexsort((_ranks(visits), _ranks(subjects)))
    rows = [rows[i] for i in order.tolist()]
    columns = {
        "subject": pd.Series(np.array(subjects, object)[order], dtype=object),
        "visit": pd.Series(np.array(visits, object)[order], dtype=object),
    }
    for name, cells in ledger.cells(rows).items():
        kind = object if name in ledger.had_text and str in map(type, cells) else float
        columns[name] = pd.Series(np.fromiter(cells, kind, len(cells)), dtype=kind)
    return rows, pd.DataFrame(columns)


def _ranks(names: list[str]) -> list[int]:
    """Each name's place among the distinct ones, in natural order."""
    rank = {name: i for i, name in enumerate(sorted(dict.fromkeys(names), key=natural))}
    return [rank[name] for name in names]


def has_years(table: pd.DataFrame) -> bool:
    return "years" in table and pd.api.types.is_numeric_dtype(table["years"])


def _derive_years(ledger: Ledger, table: pd.DataFrame) -> None:
    """Baseline is a subject's first scan even if it is excluded, so exclusion moves no time."""
    if not ledger.time and ("years" in table or len(table) == len(ledger.visits)):
        return
    from morpho.io.tables.times import timeline

    try:
        found = timeline(table, ledger.time.get("column"), ledger.time.get("unit"))
    except InputError as error:  # the table stays readable; a study that needs time says why
        ledger.derived["time problem"] = str(error)
        table.drop(columns="years", errors="ignore", inplace=True)
        found = None
    ledger.derived["timeline"] = found
    if found:
        table["years"] = found.years


def _timeline(ledger: Ledger) -> Timeline | None:
    """Where ``years`` comes from. A table's own column of that name stands, but is checked too."""
    if not ledger.time and len(ledger.rows) == len(ledger.visits):
        return None
    table = full_table(ledger)[1]
    if "timeline" not in ledger.derived:
        from morpho.io.tables.times import timeline

        ledger.derived["timeline"] = timeline(table, "years") if has_years(table) else None
    return ledger.derived["timeline"]


def time_column(ledger: Ledger) -> str | None:
    return found.column if (found := _timeline(ledger)) else None


def time_source(ledger: Ledger) -> str | None:
    """The column that gives time, with its unit, for a message."""
    return f"{found.column!r} ({found.unit})" if (found := _timeline(ledger)) else None


def time_doubts(ledger: Ledger) -> list[str]:
    """What is doubtful about ``years``, and has not been said yet."""
    doubts = found.doubts if (found := _timeline(ledger)) else []
    if problem := ledger.derived.get("time problem"):
        doubts = [f"There is no column years. {problem}"]
    doubts = [each for each in doubts if each not in ledger.told]
    ledger.told.update(doubts)
    return doubts


def warn_of_time(ledger: Ledger) -> None:
    for doubt in time_doubts(ledger):
        warnings.warn(doubt, MorphoWarning, stacklevel=3)


def selected(ledger: Ledger, conditions: Sequence[str]) -> tuple[list[Row], pd.DataFrame]:
    """The scans, excluded ones too, that meet every condition."""
    rows, table = full_table(ledger)
    if not conditions or not rows:
        return rows, table
    if (memo := ("selected", *conditions)) not in ledger.derived:
        keep = np.logical_and.reduce([satisfied(table, condition) for condition in conditions])
        _remember(ledger, memo, _taken(rows, table, np.flatnonzero(keep).tolist()))
    return ledger.derived[memo]


def included(ledger: Ledger, conditions: Sequence[str]) -> tuple[list[Row], pd.DataFrame]:
    """The scans that meet every condition and are not excluded."""
    rows, table = selected(ledger, conditions)
    if not ledger.excluded:
        return rows, table
    if (memo := ("included", *conditions)) not in ledger.derived:
        keep = [i for i, row in enumerate(rows) if ledger.exclusion(row) is None]
        _remember(ledger, memo, _taken(rows, table, keep))
    return ledger.derived[memo]


def _taken(rows: list[Row], table: pd.DataFrame, keep: list[int]) -> tuple[list[Row], pd.DataFrame]:
    return [rows[i] for i in keep], table.iloc[keep].reset_index(drop=True)


def _remember(ledger: Ledger, memo: tuple[str, ...], view: object) -> None:
    """Keep only the last few views, since a script may make thousands."""
    earlier = [key for key in ledger.derived if isinstance(key, tuple) and key[0] == memo[0]]
    for key in earlier[:-3]:
        del ledger.derived[key]
    ledger.derived[memo] = view
