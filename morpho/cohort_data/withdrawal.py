"""Remove a subject's data from the disk."""

from __future__ import annotations

from typing import Any

import morpho_store
from morpho.cohort_data.ids import find_anyone
from morpho.io.tables.ids import id_key
from morpho.schema import rosters
from morpho.schema.connection import Archive, store_errors
from morpho.schema.derived import TemplateRecord
from morpho.schema.freezes import named_freezes
from morpho.schema.keys import digest
from morpho.schema.ledger import Ledger, ScanId, event
from morpho.schema.moves import Holdings, former_scans, holdings, moved_data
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
        names = {name for name, scan in ledger.aliases.items() if scan and scan[0] == subject}
        dissolved = {old[0] for old, now in ledger.former.items() if now[0] == subject}
        dissolved -= {old[0] for old, now in ledger.former.items() if now[0] != subject}
        aliases, former = set(map(id_key, names | dissolved)), former_scans(archive, subject)
        keys, items = rosters.erased(archive, subject, former)
        keys += _waiting_events(archive, ledger, {id_key(subject), *aliases})
        keys += _of_one_person(archive, subject, former)
        held = holdings(ledger, subject)
        keys += _regrouped(archive, subject, held, {name for name, _ in former}, dissolved)
        # A scan that was moved to someone else still has its first owner, and must stay.
        gave = any(archive.entry(key).owner == subject for key in held.lost if key in archive)
        reached = _freezes_holding(archive, None if gave else subject, set(keys))
        if subject not in ledger.withdrawn:
            moved = sorted(data for data, now in moved_data(ledger).items() if now[0] == subject)
            details: dict[str, Any] = {"aliases": sorted(map(digest, aliases)), "freezes": reached}
            details |= {"moved": moved} if moved else {}
            items.append(event("withdraw", subject, reason=reason, **details))
        with store_errors():
            try:
                archive.store.purge(keys, None if gave else subject, items, generation)
            except morpho_store.Conflict:
                continue
            return reached


def _regrouped(
    archive: Archive, subject: str, held: Holdings, former: set[str], dissolved: set[str]
) -> list[str]:
    """The subject's items under any owner. Cached maps do not say which scan's they are."""
    if not (held.gained or held.lost):
        return []
    return [
        entry.key
        for entry in archive.store.entries()
        if held.includes(entry, subject)
        or (entry.owner in former and entry.kind == "cache")
        or (entry.owner in dissolved and entry.key not in held.lost)
    ]


def _freezes_holding(archive: Archive, subject: str | None, keys: set[str]) -> list[str]:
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


def _of_one_person(archive: Archive, subject: str, former: dict[ScanId, int]) -> list[str]:
    """Templates and results of this subject alone: their mean is the subject's own data."""
    most = 1 + len(former)  # subjects that one person may have counted as
    templates = {entry.key: TemplateRecord.of(entry) for entry in archive.entries("template")}
    few = {key: each.distances for key, each in templates.items() if each.subjects <= most}
    few |= {e.key: each.roster for e, each in stored_results(archive) if each.n_subjects <= most}
    alone = {key for key, ids in few.items() if all(rosters.rows_of(archive, ids, subject, former))}
    if not alone:
        return []
    theirs: set[str] = set()
    others: set[str] = set()
    for entry in archive.entries("result"):
        (theirs if entry.key in alone else others).update(entry.depends)
    parts = (key for key in theirs - others if key in archive)
    return [*alone, *(key for key in parts if archive.entry(key).kind in _SUMMARIES)]
