"""Everything that has happened to a cohort, from the catalog."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd

from morpho.cohort_data.updates import visit_values
from morpho.schema.connection import Archive, uncollected
from morpho.schema.ledger import Ledger
from morpho_store import metas

_COLUMNS = ["time", "action", "subject", "visit", "column", "old", "new", "reason"]


def history(archive: Archive, subject: str | None) -> pd.DataFrame:
    """A row per change, oldest first."""
    archive.refresh()
    entries = [
        entry
        for entry in archive.store.entries()
        if entry.kind in Ledger.RECORD_KINDS and (subject is None or entry.owner in (subject, ""))
    ]
    before, records = Ledger(), []
    with uncollected():
        for entry, meta in zip(entries, metas(entries), strict=True):
            if subject in (None, meta["subject"]):
                who = {"time": entry.time, "subject": meta["subject"], "visit": meta["visit"] or ""}
                records += [who | change for change in _changes(entry.kind, meta, before)]
                before.replay([entry])
    frame = pd.DataFrame(records, columns=_COLUMNS, dtype=object)
    frame["time"] = pd.to_datetime(frame["time"], utc=True, format="ISO8601")
    return frame.where(frame.notna(), None)


def _changes(kind: str, meta: dict[str, Any], before: Ledger) -> Iterator[dict[str, Any]]:
    subject, _ = level = meta["subject"], meta["visit"]
    if kind != "event":
        verb = "replace" if meta["replaces"] else "add"
        yield {"action": f"{verb} {kind}", "column": meta.get("name")}
    elif meta["action"] in ("covariates", "measured"):
        old = before.values(before.rows[level]) if level in before.rows else {}
        old |= before.covariates.get(level, {})
        for column in meta.get("overrides", ()):
            own = visit_values(before, subject, column).values()
            old[column] = next((value for value in own if value is not None), None)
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
