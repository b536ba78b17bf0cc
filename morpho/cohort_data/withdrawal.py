"""Remove a subject's data from the disk."""

from __future__ import annotations

import morpho_store
from morpho.cohort_data.ids import find_anyone
from morpho.io.tables.ids import id_key
from morpho.schema import rosters
from morpho.schema.connection import Archive, store_errors
from morpho.schema.derived import TemplateRecord
from morpho.schema.freezes import named_freezes
from morpho.schema.keys import digest
from morpho.schema.ledger import Ledger, event
from morpho.schema.results import stored_results

_SUMMARIES = ("template", "statistic", "support", "result")


def withdraw(archive: Archive, subject: str, reason: str) -> list[str]:
    """One commit removes the subject's records, blanks them in results' tables and notes it.

    Results and templates of groups stay; the results are marked. Returns the freezes it changed.
    """
    archive = archive.today
    archive.require_writable()
    subject = find_anyone(archive.ledger(), subject)
    while True:
        ledger = archive.ledger()
        generation = archive.generation
        aliases = {
            id_key(name) for name, scan in ledger.aliases.items() if scan and scan[0] == subject
        }
        keys, items = rosters.erased(archive, subject)
        keys += _waiting_events(archive, ledger, {id_key(subject), *aliases})
        keys += _of_one_person(archive, subject)
        reached = _freezes_holding(archive, subject, set(keys))
        if subject not in ledger.withdrawn:
            hidden = sorted(map(digest, aliases))
            items.append(event("withdraw", subject, reason=reason, aliases=hidden, freezes=reached))
        with store_errors():
            try:
                archive.store.purge(keys, owner=subject, put=items, if_generation=generation)
            except morpho_store.Conflict:
                continue
            return reached


def _freezes_holding(archive: Archive, subject: str, keys: set[str]) -> list[str]:
    """Those with a scan or a map that is about to go."""
    data = [*archive.entries("scan"), *archive.entries("map")]
    doomed = [entry for entry in data if entry.owner == subject or entry.key in keys]
    freezes = named_freezes(archive.entries("freeze"))
    return [name for name, freeze in freezes.items() if any(map(freeze.holds, doomed))]


def _waiting_events(archive: Archive, ledger: Ledger, id_keys: set[str]) -> list[str]:
    """Tables may have listed the subject, under another spelling, before the scans came."""
    strangers = {name for name, _ in ledger.covariates if name not in ledger.visits}
    spellings = {name for name in strangers - ledger.exact if id_key(name) in id_keys}
    return [entry.key for entry in archive.entries("event") if entry.owner in spellings]


def _of_one_person(archive: Archive, subject: str) -> list[str]:
    """Templates and results of this subject alone: their mean is the subject's own data."""
    templates = {entry.key: TemplateRecord.of(entry) for entry in archive.entries("template")}
    single = {key: each.distances for key, each in templates.items() if each.subjects == 1}
    single |= {e.key: each.roster for e, each in stored_results(archive) if each.n_subjects == 1}
    alone = {
        key
        for key, roster in single.items()
        if subject in rosters.read_roster(archive, roster)["subject"]
    }
    if not alone:
        return []
    theirs: set[str] = set()
    others: set[str] = set()
    for entry in archive.entries("result"):
        (theirs if entry.key in alone else others).update(entry.depends)
    parts = (key for key in theirs - others if key in archive)
    return [*alone, *(key for key in parts if archive.entry(key).kind in _SUMMARIES)]
