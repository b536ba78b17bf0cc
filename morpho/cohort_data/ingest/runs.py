"""What a pipeline has recorded of each scan, kept as covariates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

from morpho.cohort_data.ingest.report import ImportReport
from morpho.cohort_data.ingest.sources import stamp_of
from morpho.cohort_data.updates import Updates
from morpho.errors import InputError, counted, listing
from morpho.io.pipelines.records import ScanFiles
from morpho.io.pipelines.registry import PIPELINES
from morpho.schema.connection import Archive
from morpho.schema.ledger import Ledger, Value, label
from morpho_store import Item

# Users' tables have their own icv and version, often in other units. These never meet them.
VERSION, ICV, EULER = RUN_COLUMNS = ("pipeline_version", "pipeline_icv", "pipeline_euler")


def add_runs(archive: Archive, scans: Iterable[ScanFiles], report: ImportReport) -> None:
    """Store the values of the scans that came in. Those that were there gain what they lack."""
    ledger, fresh = archive.ledger(), {*report.added, *report.replaced}
    unchanged, found = set(report.unchanged), []
    for scan in scans:
        scan_id = scan.subject, scan.visit
        name, read = label(*scan_id), PIPELINES[scan.layout].read_run
        stored = ledger.covariates.get(scan_id, {})
        lacking = [column for column in RUN_COLUMNS if stored.get(column) is None]
        wanted = RUN_COLUMNS if name in fresh else lacking if name in unchanged else ()
        if read is None or not wanted:
            continue
        run = read(scan)
        values: dict[str, Value] = {VERSION: run.version, ICV: run.icv, EULER: run.euler}
        values = {c: values[c] for c in wanted if values[c] is not None or c not in lacking}
        found.append((scan, values))
        if run.doubts and name in fresh:
            report.flagged[name] = "; ".join(filter(None, [report.flagged.get(name), *run.doubts]))
    with archive.exclusive() as ledger:
        items = _events(ledger, found, report)
        if not archive.store.read_only:
            archive.put(items)
    if (items or fresh) and (mixture := _mixture(archive.ledger())):
        report.notes.append(mixture)


def _events(
    ledger: Ledger, found: list[tuple[ScanFiles, dict[str, Value]]], report: ImportReport
) -> list[Item]:
    """Nothing for a scan that another writer has since withdrawn or replaced."""
    updates, items = Updates(ledger, "scan"), []
    for scan, values in found:
        scan_id = scan.subject, scan.visit
        try:
            new = updates.events(scan_id, values, source="the pipeline's records")
        except InputError as error:
            report.notes.append(f"The pipeline's values were left out. {error}")
            break
        if new and scan_id in ledger.rows:
            items += new if not scan.parts or ledger.stamps.get(scan_id) == stamp_of(scan) else []
    return items


def _mixture(ledger: Ledger) -> str | None:
    rows = [row for row in ledger.rows.values() if ledger.exclusion(row) is None]
    versions = [(ledger.values(row).get(VERSION), row.scan) for row in rows]
    counts = Counter(version for version, scan in versions if version or scan)
    if len(counts) < 2:
        return None
    kinds = listing(
        f"{version or 'an unrecorded version'} ({counted(count, 'scan')})"
        for version, count in counts.most_common()
    )
    return (
        f"This cohort mixes pipelines or their versions: {kinds}. They differ in thickness by as "
        f"much as many effects do. Process all scans alike, or put {VERSION} in the model."
    )
