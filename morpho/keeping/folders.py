"""Add a pipeline's folder together with its tables."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from morpho.archive.connection import Archive
from morpho.archive.ledger import Ledger, Row, label
from morpho.errors import InputError, listing
from morpho.io.layouts.discovery import discover
from morpho.io.layouts.records import Discovery
from morpho.io.tables import read_table
from morpho.keeping import covariates, importing
from morpho.keeping.fitting import FitOptions
from morpho.keeping.matching import lenient_matches, place_rows
from morpho.keeping.outcome import ImportReport

Table: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def named_table(table: Table, wide: bool = False, **options: Any) -> tuple[pd.DataFrame, str]:
    """A table, and what the history calls it."""
    frame = read_table(table, **options)
    if wide:
        from morpho.io.wide import wide_to_visits

        frame = wide_to_visits(frame)
    return frame, "a DataFrame" if isinstance(table, pd.DataFrame) else Path(table).name


def add_folder(
    archive: Archive | None,
    source: str | os.PathLike[str],
    layout: str | None,
    table: Table | None,
    table_options: Mapping[str, Any] | None,
    sphere: Any,
    options: FitOptions,
    dry_run: bool,
) -> ImportReport:
    """Tables are read first, so that a faulty one costs no fitting. A dry run needs no store."""
    found, report = discover(source, layout, sphere), ImportReport(dry_run=dry_run)
    if table is None:
        tables = [named_table(path) for path in found.tables]
    else:
        tables = [named_table(table, **(table_options or {}))]
    ledger = archive.ledger() if archive else Ledger()
    for frame, _ in tables:
        found = _linked(found, frame, ledger)
    if archive is None or dry_run:
        importing.rehearse(importing.plan_folder(ledger, found, options, report), report)
        _rehearse_tables(found, [frame for frame, _ in tables], report)
        return report
    importing.import_folder(archive, found, options, report)
    if report.failed and not (
        report.added or report.replaced or report.unchanged or report.changed
    ):
        raise InputError(listing(report.failed.values(), 3))
    covariates.add_tables(archive, tables, report)
    return report


def _linked(found: Discovery, table: pd.DataFrame, ledger: Ledger) -> Discovery:
    """Make folders that a table lists as visits of one subject (as qdec does) that subject's."""
    if "visit" not in table:
        return found
    pairs = dict(zip(table["visit"], table["subject"], strict=True))
    if len(pairs) < len(table):
        return found
    single = [scan.subject for scan in found.scans if not scan.visit]
    subjects = lenient_matches(list(dict.fromkeys(table["subject"])), single)
    links = {name: pairs[name] for name in single if name in pairs and pairs[name] not in subjects}
    if stored := [name for name in links if (name, "") in ledger.rows]:
        raise InputError(
            f"The table lists {listing(stored)} as visits, but the store holds them as separate "
            "subjects. Add the folder with this table to a new store."
        )
    scans = [
        replace(scan, subject=links[scan.subject], visit=scan.subject)
        if scan.subject in links
        else scan
        for scan in found.scans
    ]
    return replace(found, scans=scans)


def _rehearse_tables(found: Discovery, tables: list[pd.DataFrame], report: ImportReport) -> None:
    imagined = Ledger()
    for scan in found.scans:
        imagined.rows[scan.subject, scan.visit] = Row(scan.subject, scan.visit)
        imagined.visits.setdefault(scan.subject, []).append(scan.visit)
    aliases = [
        (alias, (scan.subject, scan.visit)) for scan in found.scans for alias in scan.aliases
    ]
    covered = set()
    for table in tables:
        given = covariates.row_names(table)
        placed = place_rows(imagined, given, aliases=aliases)
        covered |= set(placed.values())
        report.rows_without_scan += [label(*row) for row in given if row not in placed]
    if tables:
        report.scans_without_row = covariates.uncovered(imagined, covered)
