"""Add a pipeline's folder together with its tables."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from morpho.cohort_data.ids import lenient_matches
from morpho.cohort_data.ingest.fit import FitOptions
from morpho.cohort_data.ingest.report import ImportReport
from morpho.cohort_data.ingest.scans import import_planned, plan_folder, rehearse
from morpho.cohort_data.ingest.tables import Table, add_tables, rehearse_tables
from morpho.errors import InputError, listing, require_choice
from morpho.io.pipelines.discovery import discover
from morpho.io.pipelines.records import Discovery
from morpho.io.tables.read import read_table, wide_to_visits
from morpho.schema.connection import Archive, uncollected
from morpho.schema.ledger import Ledger

_TABLE_OPTIONS = (
    *("wide", "id_column", "visit_column", "encoding", "decimal", "day_first", "sheet"),
    *("missing", "text"),
)


def named_table(table: Any, options: Mapping[str, Any] | None) -> Table:
    """Read a file or a DataFrame, with the keywords of `Cohort.add_table`."""
    options = dict(options or {})
    for name in options:
        require_choice("table option", name, _TABLE_OPTIONS)
    wide = options.pop("wide", False)
    frame = read_table(table, **options)
    if wide:
        endings = None if isinstance(wide, bool) else [wide] if isinstance(wide, str) else wide
        frame = wide_to_visits(frame, visits=endings)
    return Table(frame, "a DataFrame" if isinstance(table, pd.DataFrame) else Path(table).name)


def add_folder(
    archive: Archive | None,
    source: str | os.PathLike[str],
    layout: str | None,
    table: Any,
    table_options: Mapping[str, Any] | None,
    sphere: Any,
    options: FitOptions,
    dry_run: bool,
) -> ImportReport:
    """A named table is tried first, so that a faulty one costs no fitting.

    A dry run needs no store.
    """
    found, report = discover(source, layout, sphere), ImportReport(dry_run=dry_run)
    ledger = archive.ledger() if archive else Ledger()
    if table is None:
        rounds = _own_tables(found.tables, table_options, ledger, report)
    else:
        rounds = [[named_table(table, table_options)]]
        found = _linked(found, rounds[0][0].frame)
    with uncollected():
        jobs = plan_folder(ledger, found, options, report)
        if dry_run:
            rehearse(jobs, report)
        if rounds and (dry_run or table is not None):
            scans = [job.scan for job in jobs if job.name not in report.failed]
            future = ledger.imagining(((s.subject, s.visit), s.aliases) for s in scans)
            rehearse_tables(future, rounds, report if dry_run else ImportReport())
    if archive is None or dry_run:
        return report
    import_planned(archive, jobs, report)
    if report.failed and not any((report.added, report.replaced, report.unchanged, report.changed)):
        raise InputError(_all_failed(report.failed))
    add_tables(archive, rounds, report)
    return report


def _all_failed(failed: dict[str, str]) -> str:
    reasons = list(failed.values())
    if len(reasons) == 1:
        return reasons[0]
    more = [f"The others are {listing(list(failed)[3:])}."] * (len(reasons) > 3)
    return "\n".join([f"None of the {len(reasons):,} scans could be added.", *reasons[:3], *more])


def _own_tables(
    paths: list[Path], options: Mapping[str, Any] | None, ledger: Ledger, report: ImportReport
) -> list[list[Table]]:
    """A BIDS folder's tables: participants, all sessions together, and each phenotype."""
    participants: list[Table] = []
    sessions: list[Table] = []
    scores: list[Table] = []
    for name in options or ():
        require_choice("table option", name, _TABLE_OPTIONS)
    for path in paths:
        is_score = path.parent.name == "phenotype"
        source = f"phenotype/{path.name}" if is_score else path.name
        try:
            table = Table(named_table(path, options).frame, source, optional=True)
        except InputError as error:
            report.failed_tables[source] = str(error)
            continue
        is_session = path.name.endswith("_sessions.tsv")
        (scores if is_score else sessions if is_session else participants).append(table)
    owners = {column.casefold(): source for column, source in ledger.sources.items()}
    owners |= {name.casefold(): "" for each in (*participants, *sessions) for name in each.columns}
    rounds = [participants, sessions, *([_apart(each, owners, report)] for each in scores)]
    return [tables for tables in rounds if tables]


def _apart(table: Table, owners: dict[str, str], report: ImportReport) -> Table:
    """Two instruments may each have a "total". The later one's is named after its file."""
    renamed = {
        name: f"{Path(table.source).stem}_{name}"
        for name in table.columns
        if owners.setdefault(name.casefold(), table.source) != table.source
    }
    if renamed:
        pairs = listing(f"{old} as {new}" for old, new in renamed.items())
        report.notes.append(f"{table.source} shares columns with another table; read {pairs}.")
    return replace(table, frame=table.frame.rename(columns=renamed))


def _linked(found: Discovery, table: pd.DataFrame) -> Discovery:
    """Make folders that a table lists as visits of one subject (as qdec does) that subject's."""
    if "visit" not in table or not table["visit"].is_unique:
        return found
    bases = dict(zip(table["visit"], table["subject"], strict=True))
    single = [scan.subject for scan in found.scans if not scan.visit]
    # A subject with a folder of their own is a subject, unless that is one of several visits.
    own_folder, counts = lenient_matches(bases.values(), single), Counter(bases.values())
    links = {
        name: base
        for name in single
        if (base := bases.get(name))
        and (base not in own_folder or (bases.get(base) == base and counts[base] > 1))
    }
    scans = [
        replace(scan, subject=links[scan.subject], visit=scan.subject, aliases=(scan.subject,))
        if not scan.visit and scan.subject in links
        else scan
        for scan in found.scans
    ]
    return replace(found, scans=scans)
