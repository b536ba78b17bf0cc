"""Move stored scans under the right subject and visit. No record changes: an event says it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import pandas as pd

from morpho.cohort_data.ids import WITHDRAWN, find, spelled_like, withdrawn_among
from morpho.cohort_data.ingest.arrays import identifier, visit_name
from morpho.cohort_data.ingest.runs import RUN_COLUMNS
from morpho.cohort_data.ingest.tables import adopt_waiting_rows
from morpho.cohort_data.misreads import people_by_column, people_by_name
from morpho.errors import InputError, command, spelled, unknown
from morpho.io.tables.ids import short_visit, surely_same, visit_key
from morpho.schema.connection import Archive
from morpho.schema.ledger import Ledger, ScanId, Value, event, label
from morpho.schema.moves import regroup_item
from morpho_store import Item

Moves = dict[ScanId, ScanId]
_COLUMNS = ["subject", "visit", "new_subject", "new_visit"]


def regroup(
    archive: Archive, scans: Mapping[Any, Any] | None, by: str | None, reason: str, dry_run: bool
) -> pd.DataFrame:
    """Move scans in one commit, and list the moves. See `Cohort.regroup`."""
    if scans is not None and (by is not None or not isinstance(scans, Mapping)):
        raise InputError(
            "Give either the scans, as {'old subject': ('subject', 'visit')}, or a column as by=."
        )
    with nullcontext(archive.ledger()) if dry_run else archive.exclusive() as ledger:
        moves = _checked(ledger, _asked(ledger, scans, by))
        if moves and not dry_run:
            archive.put(_events(archive, ledger, moves, reason))
            adopt_waiting_rows(archive)
    rows = [(*old, *new) for old, new in moves.items()]
    return pd.DataFrame(rows, columns=_COLUMNS, dtype=object)


def _asked(ledger: Ledger, scans: Mapping[Any, Any] | None, by: str | None) -> Moves:
    if by is not None and by not in ledger.columns:
        raise InputError(unknown("column", by, ledger.columns))
    if scans is None:
        return people_by_name(ledger) if by is None else people_by_column(ledger, by)
    moves: Moves = {}
    for old, new in scans.items():
        subject, visit = find(ledger, *_pair(old))
        person, named = _pair(new)
        person, named = identifier(person, "subject"), visit_name(named)
        visits = ledger.visits[subject] if visit is None else [visit]
        if named and len(visits) > 1:
            raise InputError(f"{subject} has several visits. Name the one that is to move.")
        for each in visits:
            if (subject, each) in moves:
                raise InputError(f"{label(subject, each)} is named twice. Move it to one place.")
            moves[subject, each] = person, named or each
    # A scan without a visit needs one where it joins others.
    staying = Counter(subject for subject, visit in ledger.rows.keys() - moves.keys())
    counts = staying + Counter(person for person, _ in moves.values())
    return {
        old: (person, visit or (short_visit(person, old[0]) if counts[person] > 1 else ""))
        for old, (person, visit) in moves.items()
    }


def _pair(scan: Any) -> tuple[Any, Any]:
    return scan if isinstance(scan, tuple) and len(scan) == 2 else (scan, None)


def _checked(ledger: Ledger, asked: Moves) -> Moves:
    """The moves in the cohort's spelling. Refuses those that would put two scans in one place."""
    if withdrawn := withdrawn_among(ledger, [person for person, _ in asked.values()]):
        raise InputError(f"{next(iter(withdrawn))}: {WITHDRAWN}.")
    moves = {old: new for old, each in asked.items() if (new := _spelled(ledger, *each)) != old}
    taken = {scan: scan for scan in ledger.rows if scan not in moves}
    for old, new in moves.items():
        if (other := taken.setdefault(new, old)) != old:
            swap = spelled("move the other in the same call", "give --swap")
            raise InputError(
                f"{label(*old)} and {label(*other)} would both be {label(*new)}. Give it another "
                f"visit; or {swap}; or, if it is a copy, use {command('exclude')}."
            )
    return moves


def _spelled(ledger: Ledger, subject: str, visit: str) -> ScanId:
    if subject not in ledger.visits:
        same = (each for each in spelled_like(ledger, [subject]) if surely_same(subject, each))
        subject = next(same, subject)
    known, key = ledger.visits.get(subject, []), visit_key(subject)
    alike = (each for each in known if visit not in known and key(each) == key(visit))
    return subject, next(alike, visit)


def _events(archive: Archive, ledger: Ledger, moves: Moves, reason: str) -> list[Item]:
    """The regrouping, and then what goes with each scan, as events of its new subject.

    A table's row describes the subject and visit that it names, so it stays when a misnamed scan
    leaves. It goes along only where that name ceases to be anyone's.
    """
    filled = {*moves.values(), *(ledger.rows.keys() - moves.keys())}
    dissolved = {subject for subject, _ in moves} - {subject for subject, _ in filled}
    items = [regroup_item(archive, moves, dissolved, RUN_COLUMNS, reason)]
    for old, new in moves.items():
        if old[0] in dissolved:
            items += _covariates(ledger, old, new, [(old[0], None), old])
        elif old[0] == new[0] and old not in filled and new not in ledger.rows:
            items += _covariates(ledger, old, new, [old])
        else:
            own, there = (ledger.covariates.get(each, {}) for each in (old, new))
            if run := {name: own.get(name) for name in RUN_COLUMNS if name in own or name in there}:
                source = f"regrouped from {label(*old)}"
                items.append(event("covariates", *new, values=run, origin="scan", source=source))
        if (why := ledger.exclusion(ledger.rows[old])) is not None:
            items.append(event("exclude", *new, reason=why))
    return items


def _covariates(
    ledger: Ledger, old: ScanId, new: ScanId, levels: list[tuple[str, str | None]]
) -> list[Item]:
    """Corrections remain corrections, so that the same table does not undo them."""
    now: dict[str, Value] = {}
    imported: dict[str, Value] = {}
    for level in levels:
        now |= ledger.covariates.get(level, {})
        imported |= ledger.imported.get(level, {})
    given = {name: value for name, value in imported.items() if value is not None}
    mended = {name: value for name, value in now.items() if value != given.get(name)}
    source = f"regrouped from {label(*old)}"
    return [
        event("covariates", *new, values=values, origin=origin, source=source)
        for origin, values in (("table", given), ("correction", mended))
        if values
    ]
