"""Read the tables of an import against its scans, and group the scans as a table says."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from morpho.cohort_data.ids import lenient_matches, place_rows
from morpho.cohort_data.ingest.joins import Table
from morpho.cohort_data.ingest.report import ImportReport
from morpho.errors import InputError, listing, require_choice
from morpho.io.pipelines.records import Discovery, ScanFiles
from morpho.io.tables.ids import id_key, short_visit
from morpho.io.tables.keys import Scans
from morpho.io.tables.read import read_table
from morpho.io.tables.wide import wide_to_visits
from morpho.schema.ledger import Ledger, ScanId

_TABLE_OPTIONS = (
    *("wide", "id_column", "visit_column", "encoding", "decimal", "day_first", "sheet"),
    *("missing", "text"),
)


def named_table(table: Any, options: Mapping[str, Any] | None, ledger: Ledger) -> Table:
    """Read a file or a DataFrame against a cohort, with the keywords of `Cohort.add_table`."""
    options = dict(options or {})
    for name in options:
        require_choice("table option", name, _TABLE_OPTIONS)
    wide = options.pop("wide", False)
    scans = Scans(ledger.visits, partial(place_rows, ledger, lenient=True))
    frame = read_table(table, **options, scans=scans)
    keys, shared = frame.attrs.pop("keys"), frame.attrs.pop("shared")
    if wide:
        endings = None if isinstance(wide, bool) else [wide] if isinstance(wide, str) else wide
        frame = wide_to_visits(frame, visits=endings)
    source = "a DataFrame" if isinstance(table, pd.DataFrame) else Path(table).name
    return Table(frame, source, keys, shared)


def own_tables(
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
            table = replace(named_table(path, options, ledger), source=source, optional=True)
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


def with_found(ledger: Ledger, found: Discovery) -> Ledger:
    """The cohort as it will be with a folder's scans, to choose a table's columns by."""
    scans = (
        ((scan.subject, short_visit(scan.subject, scan.visit)), scan.aliases)
        for scan in found.everything
        if scan.visit or not ledger.aliases.get(scan.subject)
    )
    return ledger.imagining(scans)


def linked(found: Discovery, table: Table, ledger: Ledger) -> Discovery:
    """Make the folders that a table lists as visits of one subject that subject's."""
    single = [scan.subject for scan in found.everything if not scan.visit]
    rows = {name: row for row, name in table.scan_names.items()}
    links: dict[str, ScanId] = {}
    if table.keys.scan:  # one that is stored as a subject stays so, until it is regrouped
        new = (name for name in single if (name, "") not in ledger.rows)
        for name, listed in lenient_matches(new, rows).items():
            links[name] = rows[listed][0], rows[listed][1] or name
    else:
        # A subject with a folder of their own is a subject, unless that is one of several visits.
        bases = {name: row[0] for name, row in rows.items()}
        own_folder, counts = lenient_matches(bases.values(), single), Counter(bases.values())
        for name in single:
            base = bases.get(name)
            if base and (base not in own_folder or (bases.get(base) == base and counts[base] > 1)):
                links[name] = base, name

    def moved(scan: ScanFiles) -> ScanFiles:
        if not scan.visit and scan.subject in links:
            subject, visit = links[scan.subject]
            return replace(
                scan, subject=subject, visit=visit, aliases=(scan.subject, *scan.aliases)
            )
        # A folder that is named as a session may be listed under a subject of another name.
        folder = scan.former_subject or ""
        other = folder in rows and id_key(rows[folder][0]) not in map(
            id_key, (scan.subject, folder)
        )
        if other and scan.subject not in ledger.visits:
            return replace(scan, subject=rows[folder][0], visit=rows[folder][1] or folder)
        return scan

    volumes = {name: list(map(moved, scans)) for name, scans in found.volumes.items()}
    return replace(found, scans=list(map(moved, found.scans)), volumes=volumes)
