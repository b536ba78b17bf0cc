"""Tables of covariates, matched to the cohort's scans. Rows without a scan wait for one."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from morpho.cohort_data.ids import (
    WITHDRAWN,
    by_key,
    lenient_matches,
    place_rows,
    withdrawn_among,
)
from morpho.cohort_data.ingest.joins import (
    Table,
    ids_to_keep,
    join_account,
    join_doubts,
    place_table,
)
from morpho.cohort_data.ingest.report import ImportReport
from morpho.cohort_data.table import time_doubts, time_source
from morpho.cohort_data.updates import Updates, checked_values, visit_values
from morpho.errors import InputError
from morpho.io.tables.ids import id_key, visit_key
from morpho.schema.connection import Archive, uncollected
from morpho.schema.ledger import Ledger, Level, label
from morpho_store import Item


def add_tables(archive: Archive, rounds: Sequence[Sequence[Table]], report: ImportReport) -> None:
    """Store tables' values, a commit a round. The tables of a round speak of different subjects."""
    covered: set[Level] = set()
    changed = False
    with archive.exclusive(), uncollected():
        for tables in rounds:
            items = _events(archive.ledger(), tables, covered, report)
            archive.put(items)
            changed = changed or bool(items)
    _finish(archive.ledger(), covered, report, bool(rounds))
    if rounds and (time := time_source(archive.ledger())):
        report.joins.append(f"Time comes from {time}.")
    if changed:
        report.notes += time_doubts(archive.ledger())


def rehearse_tables(
    ledger: Ledger, rounds: Sequence[Sequence[Table]], report: ImportReport
) -> None:
    """Report what `add_tables` would do, and raise what it would."""
    covered: set[Level] = set()
    for tables in rounds:
        _events(ledger, tables, covered, report)
    _finish(ledger, covered, report, bool(rounds))


def _finish(ledger: Ledger, covered: set[Level], report: ImportReport, any_table: bool) -> None:
    if any_table:
        report.scans_without_row = [
            label(*scan)
            for scan in ledger.rows
            if scan not in covered and (scan[0], None) not in covered
        ]
    for names in (report.updated, report.rows_without_scan, report.notes):
        names[:] = dict.fromkeys(names)


def _events(
    ledger: Ledger, tables: Sequence[Table], covered: set[Level], report: ImportReport
) -> list[Item]:
    updates, waiting, items = Updates(ledger, "table"), _Waiting(ledger), []
    told = False  # a round's tables are alike, so one stands for all
    for table in tables:
        try:
            placed = place_table(ledger, table)
            levels = waiting.spelled([row for row in table.rows if row not in placed]) | placed
            if len(tables) == 1:
                updates.forget(_replaced_whole(ledger, table.columns, set(levels.values())))
            items += _table_events(ledger, table, levels, placed, updates, report)
        except InputError as error:
            if not table.optional:
                raise InputError(f"{table.source}: {error}") from error
            report.failed_tables[table.source] = str(error)
        else:
            covered.update(placed.values())
            report.notes += join_doubts(ledger, table, placed)
            if not told and (told := bool(placed) or table is tables[-1]):
                report.joins += join_account(table, placed, len(tables) - 1)
    report.notes += updates.notes
    return items


def _table_events(
    ledger: Ledger,
    table: Table,
    levels: dict[Level, Level],
    placed: dict[Level, Level],
    updates: Updates,
    report: ImportReport,
) -> list[Item]:
    rows, columns = table.rows, table.columns
    strangers = {row[0] for row in rows if row not in placed}
    withdrawn = withdrawn_among(ledger, strangers)
    alike = by_key(subject for subject, _ in rows) if strangers else {}
    exact = {name for names in alike.values() if len(names) > 1 for name in names} & strangers
    cells = table.frame[columns].to_numpy(dtype=object).tolist()
    own_ids = ids_to_keep(ledger, table, placed)
    events = {
        row: updates.events(
            levels[row],
            checked_values(
                dict(zip(columns, values, strict=True)) | own_ids.get(row, {}), label(*row)
            ),
            source=table.source,
            **({"exact": True} if row[0] in exact else {}),
        )
        for row, values in zip(rows, cells, strict=True)
        if row[0] not in withdrawn
    }
    for row in rows:
        if row not in events:
            report.skipped[label(*row)] = WITHDRAWN
        elif row not in placed:
            report.rows_without_scan.append(label(*row))
        elif events[row]:
            report.updated.append(label(*levels[row]))
    return [item for items in events.values() for item in items]


def _replaced_whole(ledger: Ledger, columns: list[str], levels: set[Level]) -> list[str]:
    """Columns in which the table gives anew every value that the cohort has."""

    def elsewhere(column: str) -> bool:
        return any(
            (value := values.get(column)) is not None
            and (level not in levels or ledger.imported.get(level, {}).get(column) != value)
            for level, values in ledger.covariates.items()
        )

    return [column for column in columns if column in ledger.columns and not elsewhere(column)]


def waiting_rows(ledger: Ledger) -> list[Level]:
    """Rows of earlier tables that matched no scan."""
    return [
        level
        for level in ledger.covariates
        if (level[0] not in ledger.visits if level[1] is None else level not in ledger.rows)
    ]


class _Waiting:
    """Keeps each waiting row under one spelling, so that a newer table's values replace it."""

    def __init__(self, ledger: Ledger) -> None:
        self._visits: dict[str, list[str]] = defaultdict(list)
        for subject, visit in waiting_rows(ledger):
            self._visits[subject] += [] if visit is None else [visit]
        self._names = by_key(name for name in self._visits if name not in ledger.exact)

    def spelled(self, rows: list[Level]) -> dict[Level, Level]:
        given: dict[str, list[str]] = defaultdict(list)
        for subject, visit in rows:
            given[subject] += [] if visit is None else [visit]
        alike = [name for each in given for name in self._names.get(id_key(each), ())]
        subjects = lenient_matches(given, [*alike, *(given.keys() & self._visits.keys())])
        visits = {
            name: lenient_matches(given[name], self._visits[known], visit_key(known))
            for name, known in subjects.items()
        }
        return {
            (name, visit): (
                subjects.get(name, name),
                visit and visits.get(name, {}).get(visit, visit),
            )
            for name, visit in rows
        }


def adopt_waiting_rows(archive: Archive) -> None:
    """Give scans the rows that earlier tables held under another spelling."""
    with archive.exclusive() as ledger:
        archive.put(_adoptions(ledger))


def _adoptions(ledger: Ledger) -> list[Item]:
    waiting = waiting_rows(ledger)
    updates, items = Updates(ledger, "table"), []
    for asked, level in place_rows(ledger, waiting, lenient=True).items():
        own = ledger.covariates.get(level, {})
        lacking = {
            column: value
            for column, value in ledger.covariates[asked].items()
            if column not in own
            and (level[1] is not None or not visit_values(ledger, level[0], column))
        }
        items += updates.events(level, lacking, source="an earlier table")
    return items
