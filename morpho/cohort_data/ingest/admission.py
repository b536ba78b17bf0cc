"""The name under which an arriving scan is kept, so that one person is never counted as two."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from morpho.cohort_data.ids import lenient_matches, spelled_like
from morpho.errors import InputError, listing
from morpho.io.tables.ids import id_key, surely_same, visit_key
from morpho.schema.ledger import Ledger, ScanId, label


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

    def place(self, subject: str, visit: str, aliases: Sequence[str] = ()) -> ScanId:
        """The cohort's spelling of a scan. Refuses one that would be there twice."""
        ledger, given, scan = self._ledger, label(subject, visit), (subject, visit)
        if scan not in ledger.rows:
            known = None if visit else ledger.aliases.get(subject)
            scan = known or self._respelled(subject, visit)
        if scan in self._taken:
            twin = (
                "is given twice" if self._taken[scan] == given else f"is also {self._taken[scan]}"
            )
            raise InputError(f"{given} {twin}. Keep one, or give each scan of a subject a visit.")
        if scan not in ledger.rows:
            self._check_new(scan, aliases)
        self._taken[scan] = given
        if scan != (subject, visit):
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
                        "person, exclude one and add its scans under the other"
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
                    f"{label(*scan)} is in the store already, as the subject {alias}, and would "
                    f"count twice. Exclude {alias} and add again, or use a new store."
                )
        stored = ledger.visits.get(subject, [])
        if stored and (not visit or "" in stored):
            text = (
                "These subjects now have a scan without a visit beside scans with one. If it is "
                "the same scan, or their average, exclude it"
            )
            self._noted[text][subject] = None
