"""Remove a subject's data from the disk."""

from __future__ import annotations

import morpho_store
from morpho.archive import rosters
from morpho.archive.connection import Archive, store_errors
from morpho.archive.ledger import event
from morpho.keeping.covariates import waiting_rows
from morpho.keeping.matching import find, lenient_matches


def withdraw(archive: Archive, subject: str, reason: str) -> None:
    """One commit removes the subject's records, blanks them in results' tables and notes it.

    Group results and templates stay; the results are marked.
    """
    archive.require_writable()
    ledger = archive.ledger()
    if subject not in ledger.withdrawn and subject not in dict(waiting_rows(ledger)):
        subject = find(ledger, subject)[0]
    while True:
        ledger = archive.ledger()
        generation = archive.store.generation
        own = [ledger.rows[subject, visit].scan for visit in ledger.visits.get(subject, ())]
        names = [subject, *(alias for scan in own if scan for alias in scan.aliases)]
        # Tables may have listed the subject, under another spelling, before the scans came.
        strangers = {name for name, _ in waiting_rows(ledger) if name not in ledger.visits}
        spellings = {
            other for other in strangers for name in names if lenient_matches([other], [name])
        }
        keys, copies = rosters.erased(archive, subject)
        keys += [entry.key for entry in archive.entries("event") if entry.owner in spellings]
        with store_errors():
            try:
                archive.store.purge(
                    keys,
                    owner=subject,
                    put=[*copies, event("withdraw", subject, reason=reason)],
                    if_generation=generation,
                )
            except morpho_store.Conflict:
                continue
            return
