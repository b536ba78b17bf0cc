"""Regrouping as a record. A moved scan's records keep their old names; this says whose they are."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

from morpho.schema.connection import Archive
from morpho.schema.ledger import Change, Ledger, ScanId, event
from morpho_store import Entry, Item


class Holdings(NamedTuple):
    """What regrouping has changed of the items that a subject owns, by key."""

    gained: set[str]
    lost: set[str]

    def includes(self, entry: Entry, subject: str) -> bool:
        return entry.key in self.gained or (entry.owner == subject and entry.key not in self.lost)


def holdings(ledger: Ledger, subject: str) -> Holdings:
    gained: set[str] = set()
    lost: set[str] = set()
    scans = ((person, keys) for (person, _), keys in ledger.carried.items())
    for person, keys in (*scans, *ledger.inherited.items()):
        (gained if person == subject else lost).update(keys)
    return Holdings(gained, lost - gained)


def regroup_item(
    archive: Archive,
    moves: Mapping[ScanId, ScanId],
    dissolved: Collection[str],
    of_the_scan: Collection[str],
    reason: str,
) -> Item:
    """The event of simultaneous moves, each with the keys of the items that go along.

    Those are the scan's records and what was measured on it, such as the covariates
    ``of_the_scan``. The other events of a ``dissolved`` subject become the new subject's history.
    """
    ledger, names = archive.ledger(), {name for name, _ in moves}
    moved = set[str]().union(*ledger.carried.values(), *ledger.inherited.values())
    keys, history = defaultdict(set), defaultdict(set)
    for kind in Ledger.RECORD_KINDS:
        for entry in archive.entries(kind):
            if entry.owner not in names or entry.key in moved:
                continue
            change = Change.of(entry)
            level = entry.owner, change.visit
            measured = change.action == "covariates" and set(change.values) <= set(of_the_scan)
            if level in moves and (measured or change.action in (None, "measured", "seen")):
                keys[level].add(entry.key)
            elif entry.owner in dissolved:
                history[level if level in moves else (entry.owner, None)].add(entry.key)
    listed = [
        {"old": old, "new": new, "keys": sorted(keys[old])}
        | {"history": sorted(history[old] | history[old[0], None])}
        for old, new in moves.items()
    ]
    return event("regroup", moves=listed, dissolved=sorted(dissolved), reason=reason)


def moved_data(ledger: Ledger) -> dict[str, ScanId]:
    """Where each moved scan and map is now, by the scan's source or the map's digest."""
    found: dict[str, ScanId] = {}
    for row in (ledger.rows[scan] for scan in ledger.carried if scan in ledger.rows):
        found |= {row.scan.source: row.id} if row.scan and row.scan.key in ledger.homes else {}
        found |= {each.digest: row.id for each in row.maps.values() if each.key in ledger.homes}
    return found


def first_name_of(archive: Archive, key: str) -> ScanId:
    """The subject and visit in a scan's or map's record."""
    change = Change.of(archive.entry(key))
    return change.subject, change.visit or ""


def former_scans(archive: Archive, subject: str) -> dict[ScanId, int]:
    """The names that a subject's scans have had, each with the sequence at which it ended."""
    if not archive.ledger().carried:
        return {}
    names: dict[ScanId, dict[ScanId, int]] = {}
    for entry in (each for each in archive.entries("event") if not each.owner):
        moves = Change.of(entry).moves
        earlier = [names.pop(move.old, {}) | {move.old: entry.sequence} for move in moves]
        names |= {move.new: own for move, own in zip(moves, earlier, strict=True)}
        if Ledger.erases(entry):
            names = {now: own for now, own in names.items() if now[0] != Change.of(entry).subject}
    return {old: end for now, own in names.items() if now[0] == subject for old, end in own.items()}
