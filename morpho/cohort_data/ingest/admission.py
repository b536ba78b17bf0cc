"""The name under which an arriving scan is kept, so that one person is never counted as two."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from morpho.cohort_data.ids import (
    WITHDRAWN,
    lenient_matches,
    regrouped,
    spelled_like,
    withdrawn_among,
)
from morpho.cohort_data.ingest.report import ImportReport
from morpho.errors import InputError, command, listing
from morpho.io.pipelines.records import Discovery, ScanFiles
from morpho.io.pipelines.visits import likely_visits, names_any_visit
from morpho.io.tables.ids import id_key, short_visit, surely_same, visit_key
from morpho.schema.connection import Archive
from morpho.schema.ledger import Ledger, ScanId, label
from morpho.schema.scans import StoredScan


def admitted(archive: Archive | None, found: Discovery, report: ImportReport) -> Discovery:
    """A folder's scans and volumes under the cohort's names. The refused go into the report."""
    ledger = archive.ledger() if archive else Ledger()
    report.layout = found.layout
    report.skipped.update(found.skipped)
    report.failed.update(found.broken)
    stored = [row.scan for row in ledger.rows.values() if row.scan]
    # The first release named no layout in a scan's provenance.
    old = bool(archive and stored and "layout" not in StoredScan(archive, stored[0]).provenance())
    unplaced = bool(stored) and not any(scan.space for scan in stored)
    scans = []
    for scan in _placed(ledger, found.scans, report):
        if old and ledger.template and scan.former_template == ledger.template:
            scan = replace(scan, template=ledger.template)
        require_template(ledger, scan.template, label(scan.subject, scan.visit))
        row = ledger.rows.get((scan.subject, scan.visit))
        if scan.optional_affine and (not row.scan.space if row and row.scan else unplaced):
            files = {role: path for role, path in scan.files.items() if role != "affine"}
            scan = replace(scan, files=files, common_space=None)
        scans.append(scan)
    volumes = {name: _placed(ledger, each, report) for name, each in found.volumes.items()}
    rows = filter(None, (ledger.rows.get((name, "")) for name in found.templates))
    if counted := [row.subject for row in rows if row.scan and ledger.exclusion(row) is None]:
        report.notes.append(
            "These are averages of a person's visits, but the store holds them as scans. Leave "
            f"those scans out with {command('exclude')}: {listing(counted)}."
        )
    report.notes[:] = dict.fromkeys([*report.notes, *found.notes])
    return replace(found, scans=scans, volumes=volumes)


def _placed(ledger: Ledger, scans: list[ScanFiles], report: ImportReport) -> list[ScanFiles]:
    names = [name for scan in scans for name in (scan.subject, scan.former_subject) if name]
    withdrawn, admission, placed = withdrawn_among(ledger, names), Admission(ledger), []
    for scan in scans:
        visit = short_visit(scan.subject, scan.visit)  # so that subjects share their visits
        name = label(scan.subject, visit)
        if scan.subject in withdrawn or scan.former_subject in withdrawn:
            report.skipped[name] = WITHDRAWN
            continue
        try:
            subject, visit = admission.place(scan.subject, visit, scan.aliases, scan.former_subject)
        except InputError as error:
            report.failed[name] = str(error)
        else:
            placed.append(replace(scan, subject=subject, visit=visit))
    report.notes += admission.notes
    alone = [scan.subject for scan in placed if not scan.visit]
    groups = [each for each in likely_visits(alone) if not set(each) <= ledger.visits.keys()]
    if groups:
        report.notes.append(
            "These IDs look like visits of one person, and are taken as different subjects: "
            f"{listing((' and '.join(each) for each in groups), 4)}. If they are visits, group "
            f"them with {command('regroup')}."
        )
    return placed


def require_template(ledger: Ledger, template: str | None, name: str) -> None:
    """Refuse a scan whose spheres are registered to another template than the cohort's."""
    if template and ledger.template and template != ledger.template:
        raise InputError(
            f"{name} is registered to {template}, but this cohort is on {ledger.template}. Their "
            "points do not correspond; keep each template in a store of its own."
        )


class Admission:
    """Names the scans of one import, and notes what their keeper should know."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._new: dict[str, list[str]] = defaultdict(list)  # subjects by key
        self._taken: dict[ScanId, str] = {}
        self._noted: dict[str, dict[str, None]] = defaultdict(dict)

    @property
    def notes(self) -> list[str]:
        return [f"{text}: {listing(names)}." for text, names in self._noted.items()]

    def place(
        self, subject: str, visit: str, aliases: Sequence[str] = (), former: str | None = None
    ) -> ScanId:
        """The cohort's spelling of a scan. Refuses one that would be there twice.

        `former` is the subject that an earlier import may have made of this visit.
        """
        ledger, given, scan = self._ledger, label(subject, visit), (subject, visit)
        former = None if not former or scan in ledger.rows or names_any_visit(former) else former
        earlier = ledger.rows.get((former, "")) if former else None
        if earlier and ledger.exclusion(earlier) is None:
            text = (
                "These visits are in the store as subjects of their own, and stay so. To count "
                f"each person once, use {command('regroup')}"
            )
            self._noted[text][earlier.subject] = None
            (subject, visit) = scan = earlier.id
        if scan not in ledger.rows:
            known = ledger.aliases.get(former or "" if visit else subject)
            if not known and (moved := regrouped(ledger, subject, visit)):
                known = moved[0], moved[1] or ""
            scan = known or self._respelled(subject, visit)
        if scan not in ledger.rows and visit:  # a second run of a session renames the first
            renamed = (ledger.aliases.get(alias) for alias in aliases)
            scan = next((each for each in renamed if each and each[0] == scan[0]), scan)
        if scan in self._taken:
            twin = (
                "is given twice" if self._taken[scan] == given else f"is also {self._taken[scan]}"
            )
            raise InputError(f"it {twin}. Keep one, or give each scan of a subject a visit.")
        if scan not in ledger.rows:
            self._check_new(scan, aliases)
        self._taken[scan] = given
        if scan != (subject, visit) and scan not in ledger.carried:
            self._noted["Taken as the cohort spells them"][f"{given} as {label(*scan)}"] = None
        return scan

    def _respelled(self, subject: str, visit: str) -> ScanId:
        ledger, new = self._ledger, self._new[id_key(subject)]
        if subject not in ledger.visits and subject not in new:
            alike = list(dict.fromkeys([*spelled_like(ledger, [subject]), *new]))
            if same := [other for other in alike if surely_same(subject, other)]:
                subject = same[0]
            else:
                new.append(subject)
                for other in alike:
                    text = (
                        "These IDs are alike, and are kept as different subjects. If they are one "
                        f"person, move one's scans to the other with {command('regroup')}"
                    )
                    self._noted[text][f"{other} and {subject}"] = None
        visits = lenient_matches([visit], ledger.visits.get(subject, ()), visit_key(subject))
        return subject, visits.get(visit, visit)

    def _check_new(self, scan: ScanId, aliases: Sequence[str]) -> None:
        ledger, (subject, visit) = self._ledger, scan
        for alias in aliases:
            twin = ledger.rows.get((alias, ""))
            if twin and twin.scan and ledger.exclusion(twin) is None:
                raise InputError(
                    f"it is in the store already, as the subject {alias}, and would "
                    f"count twice. Exclude {alias} and add again, or use a new store."
                )
            is_time_point = any(other.startswith(f"{alias}.long.") for other in aliases)
            run = ledger.aliases.get(alias) if is_time_point else None
            if run and not names_any_visit(alias) and ledger.exclusion(ledger.rows[run]) is None:
                raise InputError(
                    f"it is the time point {alias}, which is in the store already as "
                    f"{label(*run)}, and would count twice. Exclude {run[0]} and add again."
                )
        stored = ledger.visits.get(subject, [])
        if stored and (not visit or "" in stored):
            text = (
                "These subjects now have a scan without a visit beside scans with one. If it is "
                "the same scan, or their average, exclude it"
            )
            self._noted[text][subject] = None
