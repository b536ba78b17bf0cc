"""Bring scans into a store: only the new or changed ones are read and fitted."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from morpho.archive.connection import Archive
from morpho.archive.keys import digest
from morpho.archive.ledger import Ledger, ScanEntry, ScanId, event, label
from morpho.archive.production import produce, require_disk
from morpho.errors import InputError
from morpho.keeping.covariates import Updates, adopt_waiting_rows
from morpho.keeping.fitting import FitOptions, Incoming, Meshes, fitted_item
from morpho.keeping.matching import WITHDRAWN, withdrawn_among
from morpho.keeping.outcome import ImportReport
from morpho.surface import Surface
from morpho_store import Item

if TYPE_CHECKING:
    from morpho.io.layouts.records import Discovery, ScanFiles

_BYTES_PER_PART = 530_000  # at degree 120


@dataclass(frozen=True)
class _Job:
    scan: ScanFiles | Incoming
    stored: ScanEntry | None
    options: FitOptions
    stamp: str = ""
    events: list[Item] = field(default_factory=list)  # committed with the scan, or not at all


@dataclass(frozen=True)
class _Outcome:
    name: str
    kind: str
    reason: str = ""


def import_folder(
    archive: Archive, found: Discovery, options: FitOptions, report: ImportReport
) -> None:
    """Fit what a pipeline's folder holds. One bad scan loses no other."""
    jobs = plan_folder(archive.ledger(), found, options, report)
    size = _BYTES_PER_PART * sum(len(job.scan.parts) for job in jobs if job.stored is None)
    require_disk(archive, size, f"Adding {len(jobs):,} scans")
    _tell(report, produce(archive, _run, jobs, len(jobs), "Fitting scans"))
    adopt_waiting_rows(archive)


def plan_folder(
    ledger: Ledger, found: Discovery, options: FitOptions, report: ImportReport
) -> list[_Job]:
    """The scans that must be read. The others go into the report."""
    report.layout = found.layout
    report.skipped.update((str(name), why) for name, why in found.skipped)
    report.failed.update((str(name), why) for name, why in found.broken)
    withdrawn = withdrawn_among(ledger, [scan.subject for scan in found.scans])
    jobs = []
    for files in found.scans:
        scan_id, name = (files.subject, files.visit), label(files.subject, files.visit)
        require_template(ledger, files.template, name)
        stamp, stored = _stamp(files), _stored(ledger, scan_id)
        if files.subject in withdrawn:
            report.skipped[name] = WITHDRAWN
        elif stored and ledger.stamps[scan_id] == stamp:
            report.unchanged.append(name)
        else:
            jobs.append(_Job(files, stored, options, stamp))
    return jobs


def rehearse(jobs: Sequence[_Job], report: ImportReport) -> None:
    """Report what the jobs would do, without reading a mesh."""
    for job in jobs:
        assert not isinstance(job.scan, Incoming)
        name = label(job.scan.subject, job.scan.visit)
        if job.stored is not None and digest(_hashes(job.scan)) == job.stored.source:
            report.unchanged.append(name)
        elif job.stored is not None:
            (report.replaced if job.options.replace else report.changed).append(name)
        elif job.options.register or _has_spheres(job.scan):
            report.added.append(name)
        else:
            report.failed[name] = "no registered sphere; register=True (--register) computes one"


def _has_spheres(files: ScanFiles) -> bool:
    return files.layout == "civet" or all(f"{part}/sphere" in files.files for part in files.parts)


def import_given(
    archive: Archive,
    scans: Iterable[Incoming],
    total: int | None,
    options: FitOptions,
) -> ImportReport:
    """Fit scans given as Surfaces, each with its visit's covariates."""
    ledger, report = archive.ledger(), ImportReport()
    updates = Updates(ledger, origin="scan")

    def jobs() -> Iterator[_Job]:
        seen = set()
        for scan in scans:
            scan_id, name = (scan.subject, scan.visit), label(scan.subject, scan.visit)
            if scan_id in seen:
                raise InputError(f"{name} is given twice. Give each scan of a subject a visit.")
            seen.add(scan_id)
            if withdrawn_among(ledger, [scan.subject]):
                report.skipped[name] = WITHDRAWN
                continue
            require_template(ledger, scan.template, name)
            events = updates.events(scan_id, scan.covariates)
            yield _Job(scan, _stored(ledger, scan_id), options, events=events)

    _tell(report, produce(archive, _run, jobs(), total, "Fitting scans"))
    adopt_waiting_rows(archive)
    report.notes += updates.notes
    return report


def require_template(ledger: Ledger, template: str | None, name: str) -> None:
    if template and ledger.template and template != ledger.template:
        raise InputError(
            f"{name} is registered to {template}, but this cohort is on {ledger.template}. Their "
            "points do not correspond; keep each template in a store of its own."
        )


def _stored(ledger: Ledger, scan_id: ScanId) -> ScanEntry | None:
    return ledger.rows[scan_id].scan if scan_id in ledger.rows else None


def _tell(report: ImportReport, outcomes: list[_Outcome]) -> None:
    for outcome in sorted(outcomes, key=lambda each: each.name):
        if outcome.kind == "failed":
            report.failed[outcome.name] = outcome.reason
            continue
        getattr(report, outcome.kind).append(outcome.name)
        if outcome.reason:
            report.flagged[outcome.name] = outcome.reason


def _run(job: _Job) -> tuple[list[Item], _Outcome]:
    scan, name = job.scan, label(job.scan.subject, job.scan.visit)
    try:
        hashes = {} if isinstance(scan, Incoming) else _hashes(scan)
        source = scan.source if isinstance(scan, Incoming) else digest(hashes)
        if job.stored and job.stored.source == source:
            seen = [event("seen", scan.subject, scan.visit, stamp=job.stamp)] if job.stamp else []
            return [*seen, *job.events], _Outcome(name, "unchanged")
        if job.stored and not job.options.replace:
            return [], _Outcome(name, "changed")
        incoming = scan if isinstance(scan, Incoming) else _read(scan, hashes, job.stamp)
        item = fitted_item(incoming, job.options, job.stored)
    except InputError as error:
        reason = str(error) if str(error).startswith(scan.subject) else f"{name}: {error}"
        return [], _Outcome(name, "failed", reason)
    kind = "replaced" if job.stored else "added"
    return [item, *job.events], _Outcome(name, kind, "; ".join(item.meta["flags"]))


def _stamp(files: ScanFiles) -> str:
    """Changes when a file does, and costs no reading."""
    try:
        stats = {role: Path(path).stat() for role, path in files.files.items()}
    except OSError:
        return "unreadable"
    return digest({role: (s.st_size, s.st_mtime_ns, s.st_ctime_ns) for role, s in stats.items()})


def file_hash(path: Path) -> str:
    try:
        with open(path, "rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Restore it.") from error


def _hashes(files: ScanFiles) -> dict[str, str]:
    return {role: file_hash(path) for role, path in files.files.items()}


def _is_simulated(files: ScanFiles) -> bool:
    """The simulator signs each surface that it writes, so the mark survives copying."""
    with open(files.files[f"{files.parts[0]}/white"], "rb") as stream:
        return stream.read(64)[3:].startswith(b"simulated by morpho")


def _read(files: ScanFiles, hashes: dict[str, str], stamp: str) -> Incoming:
    from morpho.io.layouts.loading import load_scan

    data = load_scan(files)
    parts = {}
    for part, arrays in data.parts.items():
        try:
            white = Surface(arrays.white, arrays.faces, arrays.sphere)
            surfaces = {"white": white, "pial": white._with_vertices(arrays.pial)}
        except InputError as error:
            roles = [f"{part}/{role}" for role in ("white", "pial", "sphere")]
            names = ", ".join(files.files[role].name for role in roles if role in files.files)
            raise InputError(f"{names}: {error}") from error
        parts[part] = Meshes(surfaces, arrays.cortex)
    provenance: dict[str, Any] = {
        "files": {
            role: {"path": str(Path(path).absolute()), "sha256": hashes[role]}
            for role, path in files.files.items()
        },
        "notes": list(files.notes),
        "simulated": _is_simulated(files),
    }
    return Incoming(
        files.subject,
        files.visit,
        parts,
        digest(hashes),
        data.affine,
        files.common_space,
        files.template,
        tuple(files.aliases),
        stamp,
        provenance,
    )
