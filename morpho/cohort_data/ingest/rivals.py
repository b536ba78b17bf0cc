"""Which of an import's jobs another writer has overtaken, by committing while they ran.

Reading and fitting take too long to hold the lock. So each commit asks whether anything that
decided a job's name or outcome has changed, and those jobs are planned again.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import TypeVar

from morpho.cohort_data.ids import withdrawn_among
from morpho.io.tables.ids import id_key, visit_key
from morpho.schema.batches import Guard
from morpho.schema.connection import Archive
from morpho.schema.ledger import Change, Ledger, ScanId

T = TypeVar("T")
R = TypeVar("R")

# Events that decide nothing about where a scan or a map goes. Any other overtakes every job.
_BESIDE = ("covariates", "measured", "exclude", "include", "seen", "time", "readmit")


class Rivals(Guard[T, R]):
    """What the guards of scans and of maps share: who else has added data, and under which name."""

    def __init__(self, archive: Archive) -> None:
        super().__init__(archive)
        self._added: dict[str, list[Change]] = defaultdict(list)  # by each name's `id_key`
        self._withdrawn: set[str] = set()
        self._rearranged = False
        self.new_covariates = False

    def notice(self, kind: str, change: Change) -> None:
        if kind != "event":
            for name in {id_key(name) for name in (change.subject, *change.aliases)}:
                self._added[name].append(change)
        elif change.action == "withdraw":
            self._withdrawn.add(change.subject)
        self.new_covariates |= change.action in ("covariates", "measured", "withdraw")
        self._rearranged |= change.action not in (None, "withdraw", *_BESIDE)

    def contested(
        self, ledger: Ledger, scan: ScanId, aliases: Sequence[str], name: str | None
    ) -> bool:
        """Whether others have changed what a scan, or its map of this ``name``, was planned on."""
        if self._rearranged:
            return True
        names = [scan[0], *aliases]
        if self._withdrawn and (scan[0] in self._withdrawn or withdrawn_among(ledger, names)):
            return True
        added = (change for each in names for change in self._added.get(id_key(each), ()))
        return not all(_independent(change, scan, aliases, name) for change in added)


def _independent(change: Change, scan: ScanId, aliases: Sequence[str], name: str | None) -> bool:
    """Other data of the same scan; or plainly another visit, of a subject spelled the same."""
    subject, visit = scan
    if change.subject != subject:
        return False
    if change.visit == visit:
        return change.name != name
    key = visit_key(subject)
    other = bool(visit and change.visit) and key(visit) != key(change.visit or "")
    return other and not set(aliases) & set(change.aliases)
