"""Bring scans into a store: only the new or changed ones are read and fitted."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from morpho.cohort_data.ids import WITHDRAWN, kept_elsewhere, withdrawn_among
from morpho.cohort_data.ingest.admission import Admission, admitted, require_template
from morpho.cohort_data.ingest.arrays import Refused
from morpho.cohort_data.ingest.fit import FitOptions, Incoming, final_template, fitted_item
from morpho.cohort_data.ingest.report import ImportReport
from morpho.cohort_data.ingest.rivals import Rivals
from morpho.cohort_data.ingest.sources import file_hashes, read_scan, stamp_of
from morpho.cohort_data.ingest.tables import adopt_waiting_rows
from morpho.cohort_data.updates import Updates
from morpho.errors import InputError, StoreError, listing, option
from morpho.io.files import reason_for
from morpho.io.pipelines.records import Discovery, ScanFiles
from morpho.schema.batches import produce, require_disk
from morpho.schema.connection import Archive
from morpho.schema.keys import digest
from morpho.schema.ledger import Ledger, ScanEntry, ScanId, event, label, same_events, unsaved_scan
from morpho.schema.scans import restore_scan
from morpho_store import Item

_BYTES_PER_PART = 530_000  # at degree 120
_BYTES_PER_VERTEX = 100  # of a surface in memory, with its faces and sphere


@dataclass(frozen=True)
class Job:
    """A scan that has to be read, under the name that the cohort gives it."""

    scan: ScanFiles | Incoming
    options: FitOptions
    stored: ScanEntry | None
    template: str | None  # the cohort's
    withdrawals: int
    elsewhere: dict[str, str]  # why regrouped scans are skipped, by source
    stamp: str = ""
    events: list[Item] = field(default_factory=list)  # committed with the scan, or not at all

    @classmethod
    def of(cls, ledger: Ledger, scan: Any, options: FitOptions, **more: Any) -> Job:
        row = ledger.rows.get((scan.subject, scan.visit))
        template, withdrawals = ledger.template or scan.template, ledger.withdrawals[scan.subject]
        stored = row.scan if row else None
        return cls(scan, options, stored, template, withdrawals, kept_elsewhere(ledger), **more)

    @property
    def name(self) -> str:
        return label(self.scan.subject, self.scan.visit)

    @property
    def refits(self) -> bool:
        """Whether the stored scan is wanted at another degree, even from the same source."""
        wanted = self.options.max_degree
        return self.options.replace and bool(
            self.stored and wanted not in (None, self.stored.degree)
        )

    def source(self, hashes: dict[str, str]) -> str:
        """Data that return after a withdrawal are new: the results made from them were blanked."""
        content = self.scan.source if isinstance(self.scan, Incoming) else digest(hashes)
        return digest(content, self.withdrawals) if self.withdrawals else content

    def misnamed(self, hashes: dict[str, str]) -> str | None:
        """Why it is skipped, if these data were regrouped under another name."""
        source = self.source(hashes)
        return None if self.stored and self.stored.source == source else self.elsewhere.get(source)


@dataclass(frozen=True)
class _Outcome:
    scan: ScanId
    kind: str
    reason: str = ""
    template: str | None = None  # of a scan that was fitted


class ScanRivals(Rivals[Job, _Outcome]):
    """The guard of an import of scans."""

    def judge(self, ledger: Ledger) -> Callable[[Job, _Outcome], bool]:
        updates, template = Updates(ledger, "scan"), ledger.template

        def holds(job: Job, outcome: _Outcome) -> bool:
            nonlocal template
            if self.contested(ledger, outcome.scan, job.scan.aliases, None):
                return False
            if self.new_covariates and isinstance(job.scan, Incoming):
                try:
                    now = updates.events(outcome.scan, job.scan.covariates)
                except InputError:
                    return False
                if not same_events(now, job.events):
                    return False
            template = template or outcome.template
            return outcome.template in (None, template)

        return holds

    def size(self, job: Job) -> int:
        parts = job.scan.parts.values() if isinstance(job.scan, Incoming) else ()
        vertices = sum(len(each.vertices) for part in parts for each in part.surfaces.values())
        return _BYTES_PER_VERTEX * vertices


def plan_folder(
    ledger: Ledger, found: Discovery, options: FitOptions, report: ImportReport
) -> list[Job]:
    """Those of the `admitted` scans that must be read. The others go into the report."""
    jobs = []
    for files in found.scans:
        job = Job.of(ledger, files, options, stamp=stamp_of(files))
        # A replacement also looks for damaged records, so it passes over none.
        if (
            job.stored
            and ledger.stamps[files.subject, files.visit] == job.stamp
            and not options.replace
        ):
            report.unchanged.append(job.name)
        else:
            jobs.append(job)
    return jobs


def import_planned(
    guard: ScanRivals, found: Discovery, jobs: Sequence[Job], report: ImportReport
) -> None:
    """Fit the scans of a pipeline's folder. One bad scan loses no other.

    The ``guard`` is from before the scans were admitted.
    """
    archive = guard.archive
    _fit_planned(guard, jobs, report)
    while jobs := guard.overtaken:
        guard = ScanRivals(archive)
        scans: list[Any] = [job.scan for job in jobs]
        again = admitted(archive, replace(found, scans=scans, volumes={}), report)
        _fit_planned(guard, plan_folder(archive.ledger(), again, jobs[0].options, report), report)


def _fit_planned(guard: ScanRivals, jobs: Sequence[Job], report: ImportReport) -> None:
    archive = guard.archive
    size = _BYTES_PER_PART * sum(len(job.scan.parts) for job in jobs if job.stored is None)
    require_disk(archive, size, f"Adding {len(jobs):,} scans")
    stamps, todo = archive.ledger().stamps, []
    for job in jobs:
        if _mended(archive, job):
            report.replaced.append(job.name)
        elif stamps.get((job.scan.subject, job.scan.visit)) == job.stamp and not job.refits:
            report.unchanged.append(job.name)
        else:
            todo.append(job)
    _finish(archive, produce(archive, _run, todo, len(todo), "Fitting scans", guard=guard), report)


def rehearse(jobs: Sequence[Job], report: ImportReport) -> None:
    """Report what the jobs would do, without reading a mesh."""
    for job in jobs:
        assert isinstance(job.scan, ScanFiles)
        try:
            if job.elsewhere and (why := job.misnamed(file_hashes(job.scan))):
                report.skipped[job.name] = why
            elif job.stored is None:
                _require_spheres(job.scan, job.options)
                report.added.append(job.name)
            elif job.source(file_hashes(job.scan)) == job.stored.source and not job.refits:
                report.unchanged.append(job.name)
            else:
                (report.replaced if job.options.replace else report.changed).append(job.name)
        except InputError as error:
            report.failed[job.name] = str(error)


def _require_spheres(files: ScanFiles, options: FitOptions) -> None:
    absent = [part for part in files.parts if f"{part}/sphere" not in files.files]
    if absent and not options.register:
        why = files.absent.get(f"{absent[0]}/sphere")
        raise InputError(
            f"the {absent[0]} hemisphere has no registered sphere{f' ({why})' * bool(why)}. Finish "
            f"the surface pipeline, or have morpho compute one with {option('register', True)}."
        )


def import_given(
    archive: Archive, scans: Iterable[Incoming | Refused], total: int | None, options: FitOptions
) -> ImportReport:
    """Fit scans given as Surfaces, each with its visit's covariates."""
    archive.require_writable()
    report = ImportReport()
    while scans := _fit_given(archive, scans, total, options, report):
        total = len(scans)
    report.notes[:] = dict.fromkeys(report.notes)
    return report


def _fit_given(
    archive: Archive,
    scans: Iterable[Incoming | Refused],
    total: int | None,
    options: FitOptions,
    report: ImportReport,
) -> list[Any]:
    """Returns the scans that another writer overtook."""
    guard, ledger = ScanRivals(archive), archive.ledger()
    updates, admission = Updates(ledger, "scan"), Admission(ledger)

    def jobs() -> Iterator[Job]:
        for scan in scans:
            if isinstance(scan, Refused):
                report.failed[scan.name] = scan.reason
                continue
            name = label(scan.subject, scan.visit)
            require_template(ledger, final_template(scan, options), name)
            if withdrawn_among(ledger, [scan.subject]):
                report.skipped[name] = WITHDRAWN
                continue
            try:
                subject, visit = admission.place(scan.subject, scan.visit)
                events = updates.events((subject, visit), scan.covariates)
            except InputError as error:
                report.failed[name] = reason_for(name, error)
                continue
            job = Job.of(
                ledger, replace(scan, subject=subject, visit=visit), options, events=events
            )
            if _mended(archive, job):
                report.replaced.append(job.name)
                with archive.exclusive() as now:
                    archive.put(Updates(now, "scan").events((subject, visit), scan.covariates))
            else:
                yield job

    _finish(archive, produce(archive, _run, jobs(), total, "Fitting scans", guard=guard), report)
    report.notes += [*admission.notes, *updates.notes]
    return [job.scan for job in guard.overtaken]


def _finish(archive: Archive, outcomes: list[_Outcome], report: ImportReport) -> None:
    ledger, excluded = archive.ledger(), []
    for outcome in sorted(outcomes, key=lambda each: each.scan):
        name = label(*outcome.scan)
        if outcome.kind in ("failed", "skipped"):
            getattr(report, outcome.kind)[name] = outcome.reason
            continue
        getattr(report, outcome.kind).append(name)
        if outcome.reason:
            report.flagged[name] = outcome.reason
        row = ledger.rows.get(outcome.scan)
        if outcome.kind in ("added", "replaced") and row and ledger.exclusion(row) is not None:
            excluded.append(name)
    if excluded:
        report.notes.append(f"An earlier exclusion holds for these new data: {listing(excluded)}.")
    if not archive.store.read_only:
        adopt_waiting_rows(archive)


def _run(job: Job) -> tuple[list[Item], _Outcome]:
    scan_id, stored = (job.scan.subject, job.scan.visit), job.stored
    seen = [event("seen", *scan_id, stamp=job.stamp)] if job.stamp else []
    unchanged = [*seen, *job.events], _Outcome(scan_id, "unchanged")
    try:
        hashes = {} if isinstance(job.scan, Incoming) else file_hashes(job.scan)
        same = stored is not None and stored.source == job.source(hashes)
        if same and not job.refits:
            return unchanged
        if why := job.misnamed(hashes):
            return [], _Outcome(scan_id, "skipped", why)
        if stored and not job.options.replace:
            return [], _Outcome(scan_id, "changed")
        item = _fitted(job, hashes, job.options)
    except InputError as error:
        return [], _Outcome(scan_id, "failed", reason_for(job.name, error))
    if stored and same and unsaved_scan(item).degree == stored.degree:
        return unchanged
    kind, new = "replaced" if stored else "added", unsaved_scan(item)
    return [item, *job.events], _Outcome(scan_id, kind, "; ".join(new.flags), new.template)


def _fitted(job: Job, hashes: dict[str, str], options: FitOptions) -> Item:
    scan = job.scan
    if isinstance(scan, ScanFiles):
        _require_spheres(scan, options)
        scan = read_scan(scan, hashes, job.stamp)
    item = fitted_item(replace(scan, source=job.source(hashes)), options, job.stored)
    if job.template and (template := unsaved_scan(item).template) not in (None, job.template):
        raise InputError(
            f"a computed sphere is registered to {template}, but this cohort is on "
            f"{job.template}. Finish the surface pipeline for this scan."
        )
    return item


def _mended(archive: Archive, job: Job) -> bool:
    """On request, fit a damaged scan again from the same source, and store it under its old key."""
    stored = job.stored
    if not (stored and job.options.replace):
        return False
    with suppress(StoreError):
        archive.read(stored.key)
        return False
    with suppress(InputError):  # the ordinary run reports it
        hashes = {} if isinstance(job.scan, Incoming) else file_hashes(job.scan)
        degrees = (None, stored.degree, job.options.max_degree)
        # A regrouped scan's record has its first name.
        first = replace(job, scan=replace(job.scan, subject=stored.subject, visit=stored.visit))
        for degree in degrees if job.source(hashes) == stored.source else ():
            item = _fitted(first, hashes, replace(job.options, max_degree=degree))
            if unsaved_scan(item).digest == stored.digest:
                restore_scan(archive, stored.key, item)
                return True
    return False
