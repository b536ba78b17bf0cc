"""Everything that has happened to a cohort, from the catalog."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd

from morpho.cohort_data.freezes import stored_freezes
from morpho.cohort_data.updates import visit_values
from morpho.schema.connection import Archive, uncollected
from morpho.schema.ledger import Change, Ledger, label
from morpho.schema.moves import former_scans, holdings

_COLUMNS = ["time", "action", "subject", "visit", "column", "old", "new", "reason"]


def history(archive: Archive, subject: str | None) -> pd.DataFrame:
    """A row per change, oldest first."""
    held = holdings(archive.ledger(), subject or "")
    entries = [
        entry
        for entry in archive.shown(archive.store.entries())
        if entry.kind in Ledger.RECORD_KINDS
        and (subject is None or not entry.owner or held.includes(entry, subject))
    ]
    former = former_scans(archive, subject) if subject else {}
    before, records = Ledger(), list[dict[str, Any]]()
    with uncollected():
        for entry in entries:
            change = Change.of(entry)
            if change.moves:
                records += [
                    {"time": entry.time, "subject": new[0], "visit": new[1], "action": "regroup"}
                    | {"old": label(*old), "new": label(*new), "reason": change.reason}
                    for old, new in ((move.old, move.new) for move in change.moves)
                    if subject in (None, old[0], new[0]) or former.get(old) == entry.sequence
                ]
            elif entry.owner or subject in (None, change.subject):
                who = {"time": entry.time, "subject": change.subject, "visit": change.visit or ""}
                records += [who | each for each in _changes(entry.kind, change, before)]
            else:
                continue
            before.replay([entry])
    for name, each in stored_freezes(archive).items() if subject is None else ():
        if archive.freeze is None or each.sequence <= archive.freeze.sequence:
            who = {"time": each.time, "subject": "", "visit": ""}
            place = sum(record["time"] <= each.time for record in records)
            records.insert(place, who | {"action": "freeze", "new": name, "reason": each.note})
    frame = pd.DataFrame(records, columns=_COLUMNS, dtype=object)
    frame["time"] = pd.to_datetime(frame["time"], utc=True, format="ISO8601")
    return frame.where(frame.notna(), None)


def _changes(kind: str, change: Change, before: Ledger) -> Iterator[dict[str, Any]]:
    subject, _ = level = change.subject, change.visit
    if kind != "event":
        verb = "replace" if change.replaces else "add"
        yield {"action": f"{verb} {kind}", "column": change.name, "reason": change.reason}
    elif change.action in ("covariates", "measured"):
        old = before.values(before.rows[level]) if level in before.rows else {}
        old |= before.covariates.get(level, {})
        for column in change.overrides:
            own = visit_values(before, subject, column).values()
            old[column] = next((value for value in own if value is not None), None)
        action = "correct" if change.origin == "correction" else "set"
        for column, value in change.values.items():
            if value != old.get(column):
                yield {
                    "action": action,
                    "column": column,
                    "old": old.get(column),
                    "new": value,
                    "reason": change.reason or change.source,
                }
    elif change.action == "time":
        yield {"action": "set time", "column": change.column, "new": change.unit}
    elif change.action != "seen":
        yield {"action": change.action, "reason": change.reason}
