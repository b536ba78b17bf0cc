"""The volumes that a pipeline's folder holds beside its surfaces, added as maps."""

from __future__ import annotations

from morpho.cohort_data.ingest.fit import FitOptions
from morpho.cohort_data.ingest.maps import add_maps
from morpho.cohort_data.ingest.report import ImportReport
from morpho.errors import InputError
from morpho.io.pipelines.records import Discovery
from morpho.schema.connection import Archive
from morpho.schema.ledger import label


def add_volumes(
    archive: Archive | None, found: Discovery, options: FitOptions, report: ImportReport
) -> None:
    """Add them after the surfaces. Without any, a scan's outcome is that of its volume."""
    rows, settled = archive.ledger().rows if archive else {}, set(report.unchanged)
    for name, volumes in found.volumes.items():
        maps = {}
        for volume in volumes:
            scan_id = volume.subject, volume.visit
            stored = scan_id in rows and name in rows[scan_id].maps
            if report.dry_run and not found.scans:
                (report.unchanged if stored else report.added).append(label(*scan_id))
            elif label(*scan_id) not in report.failed and not (
                stored and label(*scan_id) in settled
            ):
                maps[scan_id] = volume.files["volume"]
        if report.dry_run or archive is None or not maps:
            continue
        try:
            outcome = add_maps(
                archive,
                name,
                maps,
                None,
                None,
                volumes[0].common_space,
                options.replace,
                reason=options.reason,
            )
        except InputError as error:
            if not found.scans:
                raise InputError(" ".join([str(error), *found.notes])) from error
            report.failed[name] = f"no volume was added, because of {error}"
            continue
        for kind in ("changed",) if found.scans else ("added", "replaced", "unchanged", "changed"):
            names = getattr(report, kind)
            names[:] = dict.fromkeys([*names, *getattr(outcome, kind)])
        report.flagged |= {
            scan: "; ".join(filter(None, [report.flagged.get(scan), reason]))
            for scan, reason in outcome.flagged.items()
        }
        report.notes += outcome.notes
