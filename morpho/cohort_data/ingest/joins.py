"""Which scan each row of a table goes to, and what the user is told of that."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from morpho.cohort_data.ids import (
    place_rows,
)
from morpho.cohort_data.misreads import regroup_by
from morpho.cohort_data.updates import RESERVED
from morpho.errors import listing, option, quoted
from morpho.io.tables.cells import as_text, name_key
from morpho.io.tables.ids import id_key
from morpho.io.tables.keys import KeyColumns
from morpho.schema.ledger import Ledger, Level, Value, label


@dataclass(frozen=True)
class Table:
    """A table as it was read, and what the history calls it."""

    frame: pd.DataFrame
    source: str
    keys: KeyColumns
    shared: Sequence[str] = ()  # columns that REDCap had at one event, and that all events got
    optional: bool = False  # found in a folder, not asked for: a fault in it stops nothing else

    @property
    def columns(self) -> list[str]:
        return [column for column in self.frame if column not in RESERVED]

    @cached_property
    def rows(self) -> list[Level]:
        visits = self.frame["visit"] if "visit" in self.frame else [None] * len(self.frame)
        return [
            (subject, visit if isinstance(visit, str) and visit else None)
            for subject, visit in zip(self.frame["subject"], visits, strict=True)
        ]

    @cached_property
    def scan_names(self) -> dict[Level, str]:
        """The folder of each row, where a column names it. In a qdec table, the visit does."""
        if self.keys.scan:
            return dict(zip(self.rows, self.frame[self.keys.scan], strict=True))
        names = {row: row[1] for row in self.rows if row[1]}
        return names if len(set(names.values())) == len(self.rows) else {}


def place_table(ledger: Ledger, table: Table) -> dict[Level, Level]:
    """The subject or scan of each row. A scan that a row names goes before its subject's visit."""
    if table.keys.scan:
        named = place_rows(ledger, [(name, None) for name in table.scan_names.values()])
        own = {row: named[n, None] for row, n in table.scan_names.items() if (n, None) in named}
        placed = place_rows(ledger, [row for row in table.rows if row not in own])
        taken = set(own.values())
        return own | {row: level for row, level in placed.items() if level not in taken}
    placed = place_rows(ledger, table.rows)
    return placed | {
        row: (name, None)
        for row, name in table.scan_names.items()
        if row not in placed and ledger.visits.get(name) == [""] and _names_folder(name, table)
    }


def _names_folder(visit: str, table: Table) -> bool:
    return name_key(table.keys.visit or "") == "fsid" or not visit.isdigit()


def _kept_apart(table: Table, placed: dict[Level, Level]) -> dict[Level, Level]:
    """The rows whose scan is kept as a subject of its own, though the table gives it a person."""
    return {row: placed[row] for row in table.scan_names if placed.get(row, row)[1] is None}


def ids_to_keep(
    ledger: Ledger, table: Table, placed: dict[Level, Level]
) -> dict[Level, dict[str, Value]]:
    """The IDs that are stored as a covariate too.

    These are the people of scans that may have to be regrouped, and any that an earlier table,
    joined by another column, left as a covariate.
    """
    name = _person_column(table)
    kind = None if name in table.columns else ledger.columns.get(name)
    if kind == "number":
        keys = {row: id_key(row[0]) for row in table.rows}
        return {row: {name: float(key)} for row, key in keys.items() if key.isdecimal()}
    return {row: {name: row[0]} for row in (table.rows if kind else _kept_apart(table, placed))}


def join_doubts(ledger: Ledger, table: Table, placed: dict[Level, Level]) -> list[str]:
    """Signs that the table and the store do not count people and visits alike."""
    doubts = []
    people = Counter(subject for subject, _ in table.rows)
    column = table.keys.repeated
    if any(people[subject] > 1 for subject, _ in _kept_apart(table, placed)):
        column = _person_column(table)
    if column:
        doubts.append(
            f"The column {column!r} gives several scans one person, but the store counts each scan "
            f"as a subject. If they are visits, group them with {regroup_by(column)}."
        )
    open_rows = [row for row in table.rows if row not in placed and row[1] and people[row[0]] > 1]
    known = place_rows(ledger, list({(row[0], None) for row in open_rows}), lenient=True)
    joined = {subject for subject, _ in placed.values()}
    if lost := sorted({subject for subject, _ in known.values()} - joined):
        theirs = [visit for visit in ledger.visits[lost[0]] if visit]
        doubts.append(
            f"No visit in the table is one of the scans of {listing(lost)}. The table has "
            f"{quoted(dict.fromkeys(visit for _, visit in open_rows), 4)}, and "
            + (
                f"the scans {quoted(theirs, 4)}. Rename them, or give "
                f"{option('visit_column', ...)}."
                if theirs
                else "the scans have no visits. Keep only each scan's own row."
            )
        )
    return doubts


def _person_column(table: Table) -> str:
    return "person" if table.keys.subject in RESERVED else table.keys.subject


def join_account(table: Table, placed: dict[Level, Level], others: int) -> list[str]:
    """Which columns identified the rows, and a few rows with the scans that they went to."""
    keys = table.keys
    roles = [f"subject from {keys.subject!r}"]
    if "visit" in table.frame:
        column = keys.visit or keys.scan
        roles.append(f"visit from {column!r}" if column else "visit from the columns' endings")
    if keys.scan:
        roles.append(f"scan from {keys.scan!r}")
    lines = [f"{table.source}{f' and {others:,} like it' * bool(others)}: {', '.join(roles)}."]
    if keys.passed_over:
        lines[0] += f" Passed over, as less exact: {quoted(keys.passed_over)}."
    if table.shared:
        lines[0] += f" Given at one event, and taken for all: {quoted(table.shared)}."
    joined = [i for i, row in enumerate(table.rows) if row in placed]
    for i in sorted({joined[n * (len(joined) - 1) // 2] for n in range(3)} if joined else ()):
        row, values = table.rows[i], table.frame.iloc[i][table.columns].dropna()
        shown = listing((f"{name} = {as_text(value):.24}" for name, value in _plain(values)), 4)
        lines.append(f"  {label(*placed[row])} has the row {label(*row)}: {shown}".rstrip(": "))
    return lines


def _plain(values: pd.Series) -> list[tuple[object, str | float]]:
    return [(name, v if isinstance(v, str) else float(f"{v:.8g}")) for name, v in values.items()]
