"""Everything that has happened to a cohort, from the catalog."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd

from morpho.archive.connection import Archive
from morpho.archive.ledger import Ledger
from morpho_store import Entry

_COLUMNS = ["time", "action", "subject", "visit", "column", "old", "new", "reason"]


def history(archive: Archive, subject: str | None) -> pd.DataFrame:
    """A row per change, oldest first."""
    archive.refresh()
    entries = [entry for kind in Ledger.RECORD_KINDS for entry in archive.entries(kind)]
    before, records = Ledger(), []
    for entry in sorted(entries, key=lambda each: each.sequence):
        meta = entry.meta
        if subject in (None, meta["subject"]):
            who = {"time": entry.time, "subject": meta["subject"], "visit": meta["visit"] or ""}
            records += [who | change for change in _changes(entry, before)]
            before.replay([entry])
    frame = pd.DataFrame(records, columns=_COLUMNS, dtype=object)
    frame["time"] = pd.to_datetime(frame["time"], utc=True, format="ISO8601")
    return frame.where(frame.notna(), None)


def _changes(entry: Entry, before: Ledger) -> Iterator[dict[str, Any]]:
    meta = entry.meta
    subject, visit = level = meta["subject"], meta["visit"]
    if entry.kind != "event":
        verb = "replace" if meta["replaces"] else "add"
        yield {"action": f"{verb} {entry.kind}", "column": meta.get("name")}
    elif meta["action"] in ("covariates", "measured"):
        first = (subject, before.visits.get(subject, [visit])[0] if visit is None else visit)
        old = before.values(before.rows[first]) if first in before.rows else {}
        if (visit is None and not meta.get("overrides")) or first not in before.rows:
            old = before.covariates.get(level, {})
        action = "correct" if meta.get("origin") == "correction" else "set"
        for column, value in meta["values"].items():
            if value != old.get(column):
                yield {
                    "action": action,
                    "column": column,
                    "old": old.get(column),
                    "new": value,
                    "reason": meta.get("reason") or meta.get("source"),
                }
    elif meta["action"] == "time":
        yield {"action": "set time", "column": meta["column"], "new": meta["unit"]}
    elif meta["action"] != "seen":
        yield {"action": meta["action"], "reason": meta.get("reason")}
