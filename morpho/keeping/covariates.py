"""Changes to covariates, as events.

A table changes a value only where it differs from the last table's, so that importing the same
table again never undoes a correction.
"""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from morpho.archive.connection import Archive
from morpho.archive.ledger import Ledger, Level, Value, event, label
from morpho.errors import InputError, listing
from morpho.keeping.matching import WITHDRAWN, place_rows, withdrawn_among
from morpho.keeping.outcome import ImportReport
from morpho_store import Item

_RESERVED = ("subject", "visit")


def checked_values(values: Mapping[str, Any] | None, name: str) -> dict[str, Value]:
    """Covariates as they are stored: numbers, text, or None where missing."""
    if values is not None and not hasattr(values, "items"):
        raise InputError(f"{name}: give covariates as a dict, such as {{'age': 14.2}}.")
    checked: dict[str, Value] = {}
    for column, value in () if values is None else values.items():
        if not isinstance(column, str) or column in ("", *_RESERVED) or column.startswith("@"):
            raise InputError(f"{name}: {column!r} cannot name a covariate. Choose another name.")
        if pd.api.types.is_scalar(value) and pd.isna(value):
            checked[column] = None
        elif isinstance(value, str):
            checked[column] = value.strip() or None
        elif isinstance(value, datetime.date):
            checked[column] = value.isoformat()[:10]
        elif isinstance(value, Real | np.bool_) and np.isfinite(float(value)):
            checked[column] = float(value)
        else:
            raise InputError(f"{name}: {column} is {value!r}; give a number, text, a date or None.")
    return checked


class Updates:
    """Turns given values into events, keeping each column of one type and each level one word."""

    def __init__(self, ledger: Ledger, origin: str, **details: str) -> None:
        self._ledger, self._origin, self._details = ledger, origin, details
        self._known: dict[str, dict[str, Value]] = {}
        self._noted: dict[str, list[str]] = {}

    @property
    def notes(self) -> list[str]:
        """Where a given value was not taken as it stood."""
        return [f"{text}: {listing(names)}." for text, names in self._noted.items()]

    def forget(self, columns: list[str]) -> None:
        """Let these columns take another type or spelling: all their values are replaced."""
        self._known |= {column: {} for column in columns}

    def events(self, level: Level, values: Mapping[str, Value]) -> list[Item]:
        stored = self._ledger.covariates.get(level, {})
        imported = self._ledger.imported.get(level, {})
        changes, overrides = {}, []
        for column, given in values.items():
            value = self._consistent(level, column, given)
            if self._origin != "correction":
                if column in imported and imported[column] == value:
                    if stored.get(column, value) != value:
                        self._note(f"Corrections of {column} stand over the table's values", level)
                    continue
                if value is None and column in stored and column not in imported:
                    continue
            if level[1] is None and self._overrides(level[0], column, value):
                overrides.append(column)
            elif self._origin == "correction" and column in stored and stored[column] == value:
                continue
            changes[column] = value
        if not changes:
            return []
        details: dict[str, Any] = {"overrides": overrides} if overrides else {}
        details |= {"values": changes, "origin": self._origin, **self._details}
        return [event("covariates", level[0], level[1], **details)]

    def _note(self, text: str, level: Level) -> None:
        self._noted.setdefault(text, []).append(label(*level))

    def _overrides(self, subject: str, column: str, value: Value) -> bool:
        """Whether a subject's value replaces those of its visits: only if these do not vary."""
        visits = [
            self._ledger.covariates.get((subject, visit), {})
            for visit in self._ledger.visits.get(subject, ())
        ]
        present = {values[column] for values in visits if column in values}
        if len(present - {None}) <= 1:
            return bool(present) and (value is not None or self._origin == "correction")
        if self._origin == "correction":
            raise InputError(f"{subject}: {column} differs between visits. Name the visit.")
        self._note(f"The visits' own values of {column} stand over the table's", (subject, None))
        return False

    def _consistent(self, level: Level, column: str, value: Value) -> Value:
        if value is None:
            return None
        if column not in self._known:
            self._known[column] = self._spellings(column)
        known = self._known[column]
        example = next(iter(known.values()), value)
        if isinstance(example, str) != isinstance(value, str):
            raise InputError(
                f"{label(*level)}: {column} is {value!r}, but the cohort's {column} holds "
                f"{'text' if isinstance(example, str) else 'numbers'}, such as {example!r}. "
                "Correct the value, or give the column another name."
            )
        if not isinstance(value, str):
            known.setdefault("", value)
            return value
        spelling = known.setdefault(value.casefold(), value)
        if spelling != value:
            self._note(f"{column} {value!r} was read as the cohort's {spelling!r}", level)
        return spelling

    def _spellings(self, column: str) -> dict[str, Value]:
        known: dict[str, Value] = {}
        for values in self._ledger.covariates.values() if column in self._ledger.columns else ():
            if isinstance(value := values.get(column), str):
                known.setdefault(value.casefold(), value)
            elif value is not None:
                return {"": value}
        return known


def row_names(table: pd.DataFrame) -> list[Level]:
    visits = table["visit"] if "visit" in table else [None] * len(table)
    return [
        (subject, visit if isinstance(visit, str) and visit else None)
        for subject, visit in zip(table["subject"], visits, strict=True)
    ]


def uncovered(ledger: Ledger, covered: set[Level]) -> list[str]:
    """The scans that no row speaks of."""
    return [label(*scan) for scan in ledger.rows if not {scan, (scan[0], None)} & covered]


def add_tables(
    archive: Archive, tables: list[tuple[pd.DataFrame, str]], report: ImportReport
) -> None:
    """Store named tables' values. Rows without a scan wait in the store for one."""
    covered = {level for table in tables for level in _add_table(archive, *table, report)}
    if tables:
        report.scans_without_row = uncovered(archive.ledger(), covered)
    for names in (report.updated, report.rows_without_scan):
        names[:] = dict.fromkeys(names)


def _add_table(
    archive: Archive, table: pd.DataFrame, source: str, report: ImportReport
) -> list[Level]:
    ledger, given = archive.ledger(), row_names(table)
    placed = place_rows(ledger, given)
    withdrawn = withdrawn_among(ledger, [level[0] for level in given if level not in placed])
    columns = [column for column in table if column not in _RESERVED]
    levels = [placed.get(level, level) for level in given]
    updates = Updates(ledger, origin="table", source=source)
    updates.forget(_replaced_whole(ledger, columns, set(levels)))
    items = []
    records = table[columns].to_dict("records") if columns else [{}] * len(table)
    for asked, level, values in zip(given, levels, records, strict=True):
        if level[0] in withdrawn:
            report.skipped[label(*level)] = WITHDRAWN
            continue
        events = updates.events(level, checked_values(values, f"{source}, {label(*asked)}"))
        items += events
        if asked not in placed:
            report.rows_without_scan.append(label(*asked))
        elif events:
            report.updated.append(label(*level))
    archive.put(items)
    report.notes += updates.notes
    return list(placed.values())


def _replaced_whole(ledger: Ledger, columns: list[str], levels: set[Level]) -> list[str]:
    """Columns in which the table gives anew every value that the cohort has."""
    elsewhere = {
        column
        for level, values in ledger.covariates.items()
        for column, value in values.items()
        if value is not None
        and (level not in levels or ledger.imported.get(level, {}).get(column) != value)
    }
    return [column for column in columns if column not in elsewhere]


def waiting_rows(ledger: Ledger) -> list[Level]:
    """Rows of earlier tables that matched no scan."""
    return [
        level
        for level, values in ledger.covariates.items()
        if values
        and (level[0] not in ledger.visits if level[1] is None else level not in ledger.rows)
    ]


def adopt_waiting_rows(archive: Archive) -> None:
    """Give new scans the rows that earlier tables held under another spelling of their names."""
    ledger = archive.ledger()
    if not (waiting := waiting_rows(ledger)):
        return
    updates = Updates(ledger, origin="table", source="an earlier table")
    items = []
    for asked, level in place_rows(ledger, waiting, lenient=True).items():
        own = ledger.covariates.get(level, {})
        lacking = {name: v for name, v in ledger.covariates[asked].items() if name not in own}
        items += updates.events(level, lacking)
    archive.put(items)
