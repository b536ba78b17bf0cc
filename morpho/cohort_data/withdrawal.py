"""Remove a subject's data from the disk."""

from __future__ import annotations

import warnings
from typing import Any

from morpho.cohort_data.ids import find_anyone
from morpho.cohort_data.maintenance import lost_changes
from morpho.errors import MorphoWarning, listing
from morpho.io.pipelines.visits import possible_subjects
from morpho.io.tables.ids import id_key
from morpho.schema import rosters
from morpho.schema.connection import Archive
from morpho.schema.derived import TemplateRecord
from morpho.schema.freezes import named_freezes
from morpho.schema.keys import digest
from morpho.schema.ledger import Ledger, ScanId, event
from morpho.schema.moves import Holdings, former_scans, holdings, moved_data
from morpho.schema.redaction import redacted, singling_out
from morpho.schema.results import stored_results
from morpho_store import Stray

_SUMMARIES = ("template", "statistic", "support", "result")


def withdraw(archive: Archive, subject: str, reason: str) -> list[str]:
    """One commit removes the subject's records, blanks them in results and notes it.

    Results and templates of groups stay; the results are marked. Returns the freezes it changed.
    """
    archive = archive.today
    archive.require_writable()
    with archive.exclusive() as ledger:
        subject, strays = find_anyone(ledger, subject), archive.store.strays()
        reached = _erase(archive, ledger, subject, reason)
        left = archive.store.scratch_folders()
    _warn_of_strays(archive, strays, left)
    return reached


def _erase(archive: Archive, ledger: Ledger, subject: str, reason: str) -> list[str]:
    names = {name for name, scan in ledger.aliases.items() if scan and scan[0] == subject}
    dissolved = {old[0] for old, now in ledger.former.items() if now[0] == subject}
    dissolved -= {old[0] for old, now in ledger.former.items() if now[0] != subject}
    waiting = _waiting_names(ledger, subject, names | dissolved)
    former, held = former_scans(archive, subject), holdings(ledger, subject)
    keys = {entry.key for entry in archive.entries("event") if entry.owner in waiting}
    keys.update(_regrouped(archive, subject, held, {name for name, _ in former}, dissolved))
    keys.update(e.key for e in archive.entries("event") if held.includes(e, subject))
    # A scan that was moved to someone else still has its first owner, and must stay.
    gave = any(archive.entry(key).owner == subject for key in held.lost if key in archive)
    reached, items = _freezes_holding(archive, None if gave else subject, keys), []
    if keys or subject not in ledger.withdrawn:  # the event also has every ledger replayed
        hidden = sorted({digest(id_key(name)) for name in (*names, *dissolved, *waiting)})
        details: dict[str, Any] = {"aliases": hidden, "freezes": reached}
        if moved := sorted(data for data, now in moved_data(ledger).items() if now[0] == subject):
            details["moved"] = moved
        items.append(event("withdraw", subject, reason=reason, **details))
    alone = _of_one_person(archive, subject, former) | singling_out(archive, subject, former, keys)
    keys.update(_with_their_maps(archive, alone))
    for replaced, copies in (
        redacted(archive, subject, former, keys),
        rosters.erased(archive, subject, former),
    ):
        keys.update(replaced)
        items += copies
    archive.store.purge(keys, None if gave else subject, items)
    return reached


def _warn_of_strays(archive: Archive, strays: list[Stray], scratch: list[str]) -> None:
    lines = [
        f"The conflicted copy {stray.name} was deleted. It had changes that the store lacks: "
        f"{lost}. Make them again."
        for stray in strays
        if (lost := lost_changes(stray))
    ]
    if others := [stray.name for stray in strays if stray.role == "other"]:
        lines.append(
            f"{archive.path} also holds files that are not part of the store, and were left as "
            f"they are: {listing(others)}. Check them for this subject's data."
        )
    if scratch:
        lines.append(
            f"The working files of an analysis are in {listing(scratch)}, and may hold this "
            "subject's values. They go when it ends. If it has died, delete them."
        )
    if lines:
        warnings.warn("\n".join(lines), MorphoWarning, stacklevel=4)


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


def _waiting_names(ledger: Ledger, subject: str, aliases: set[str]) -> set[str]:
    """The names under which tables have listed the subject, or a scan that has yet to come."""
    own, others = {id_key(name) for name in (subject, *aliases)}, ledger.exact | {*ledger.visits}

    def is_theirs(name: object) -> bool:
        return name == subject or (
            isinstance(name, str) and name not in others and id_key(name) in own
        )

    # Columns such as fsid-base, which say whose row it is.
    rows = ledger.covariates.items()
    naming = {c for (name, _), row in rows if name == subject for c in row if is_theirs(row[c])}
    return {
        name
        for (name, _), row in rows
        if name not in ledger.visits
        and any(map(is_theirs, (name, *possible_subjects(name), *map(row.get, naming))))
    }


def _of_one_person(archive: Archive, subject: str, former: dict[ScanId, int]) -> set[str]:
    """Templates and results of this subject alone: their mean is the subject's own data."""
    most = 1 + len(former)  # subjects that one person may have counted as
    templates = {entry.key: TemplateRecord.of(entry) for entry in archive.entries("template")}
    few = {key: each.distances for key, each in templates.items() if each.subjects <= most}
    few |= {e.key: each.roster for e, each in stored_results(archive) if each.n_subjects <= most}
    return {key for key, ids in few.items() if all(rosters.rows_of(archive, ids, subject, former))}


def _with_their_maps(archive: Archive, alone: set[str]) -> list[str]:
    """These keys, and those of the summaries that no other result needs."""
    theirs: set[str] = set()
    others: set[str] = set()
    for entry in archive.entries("result"):
        (theirs if entry.key in alone else others).update(entry.depends)
    parts = (key for key in theirs - others if key in archive)
    return [*alone, *(key for key in parts if archive.entry(key).kind in _SUMMARIES)]
