"""Add a pipeline's folder together with its tables."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from morpho.cohort_data.ingest.admission import admitted
from morpho.cohort_data.ingest.fit import FitOptions
from morpho.cohort_data.ingest.report import ImportReport
from morpho.cohort_data.ingest.runs import add_runs
from morpho.cohort_data.ingest.scans import ScanRivals, import_planned, plan_folder, rehearse
from morpho.cohort_data.ingest.table_files import linked, named_table, own_tables, with_found
from morpho.cohort_data.ingest.tables import add_tables, rehearse_tables
from morpho.cohort_data.ingest.volumes import add_volumes
from morpho.errors import InputError, listing
from morpho.io.pipelines.discovery import discover
from morpho.schema.connection import Archive, uncollected
from morpho.schema.ledger import Ledger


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
    guard = ScanRivals(archive) if archive else None
    ledger = archive.ledger() if archive else Ledger()
    expected = with_found(ledger, found) if table is not None or found.tables else ledger
    if table is None:
        rounds = own_tables(found.tables, table_options, expected, report)
    else:
        rounds = [[named_table(table, table_options, expected)]]
        found = linked(found, rounds[0][0], ledger)
    with uncollected():
        found = admitted(archive, found, report)
        jobs = plan_folder(ledger, found, options, report)
        if dry_run:
            rehearse(jobs, report)
            add_volumes(archive, found, options, report)
        if rounds and (dry_run or table is not None):
            scans = [job.scan for job in jobs if job.name not in report.failed]
            scans += [scan for each in found.volumes.values() for scan in each]
            future = ledger.imagining(((s.subject, s.visit), s.aliases) for s in scans)
            rehearse_tables(future, rounds, report if dry_run else ImportReport())
    if archive is None or guard is None or dry_run:
        return report
    import_planned(guard, found, jobs, report)
    add_volumes(archive, found, options, report)
    if report.failed and not any((report.added, report.replaced, report.unchanged, report.changed)):
        raise InputError(_all_failed(report.failed))
    add_runs(archive, found.everything, report)
    add_tables(archive, rounds, report)
    return report


def _all_failed(failed: dict[str, str]) -> str:
    reasons = [f"{name}: {why}" for name, why in failed.items()]
    if len(reasons) == 1:
        return reasons[0]
    more = [f"The others are {listing(list(failed)[3:])}."] * (len(reasons) > 3)
    return "\n".join([f"None of the {len(reasons):,} scans could be added.", *reasons[:3], *more])
