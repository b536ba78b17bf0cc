"""A freeze: the part of the catalog that makes up the cohort as it once was."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

from morpho.errors import NotFoundError, unknown
from morpho.schema.keys import digest
from morpho.schema.ledger import Ledger
from morpho_store import Entry, Item, from_json

FILED = ("result", "study", "plan")  # kinds that say which freeze they were made on
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


@dataclass(frozen=True)
class Freeze:
    """Everything up to one entry of the catalog, and later withdrawals.

    ``additions`` are columns that came later, each list with the last entry that counts for it.
    """

    name: str
    sequence: int
    time: str
    additions: tuple[tuple[int, tuple[str, ...]], ...] = ()
    note: str = ""

    def holds(self, entry: Entry) -> bool:
        if entry.kind in FILED:
            made_on = entry.meta.get("freeze")
            return made_on == self.name if made_on else entry.sequence <= self.sequence
        return (
            entry.kind not in Ledger.RECORD_KINDS
            or entry.sequence <= self.sequence
            or Ledger.erases(entry)
        )

    def among(self, entries: Iterable[Entry]) -> list[Entry]:
        """The entries that belong to it, in order, as it sees them."""
        seen = (entry if self.holds(entry) else self._addition(entry) for entry in entries)
        return list(filter(None, seen))

    def _addition(self, entry: Entry) -> Entry | None:
        """A later event, cut down to the added columns."""
        columns = {c for last, names in self.additions if entry.sequence <= last for c in names}
        if not columns or entry.kind != "event":
            return None
        meta = from_json(entry.meta_json)
        if not (values := {c: v for c, v in meta.get("values", {}).items() if c in columns}):
            return None
        meta |= {"values": values, "overrides": [*columns.intersection(meta.get("overrides", ()))]}
        return entry._replace(meta_json=json.dumps(meta))


def is_date(name: str) -> bool:
    return bool(_DATE.match(name)) or name in ("today", "yesterday", "now")


def freeze_item(name: str, note: str, of: Freeze | None, columns: Sequence[str]) -> Item:
    """A name for the cohort as it is when this is committed, or as it was in another freeze."""
    meta: dict[str, Any] = {"name": name, "note": note}
    if of is not None:
        meta |= {"sequence": of.sequence, "time": of.time, "additions": of.additions}
        meta |= {"columns": list(columns)}
    return Item(digest("freeze", name), "freeze", meta)


def named_freezes(entries: Iterable[Entry]) -> dict[str, Freeze]:
    """From the entries of the kind "freeze"."""
    return {entry.meta["name"]: _freeze_of(entry) for entry in entries}


def _freeze_of(entry: Entry) -> Freeze:
    meta = entry.meta
    own = Freeze(meta["name"], entry.sequence, entry.time, note=meta["note"])
    if "sequence" not in meta:
        return own
    added = [*meta["additions"], (entry.sequence, meta["columns"])]
    additions = tuple((last, tuple(columns)) for last, columns in added if columns)
    return replace(own, sequence=meta["sequence"], time=meta["time"], additions=additions)


def find_freeze(entries: Sequence[Entry], name: str) -> Freeze:
    """A freeze by its name, or by an ISO time in UTC. ``entries`` is the whole catalog."""
    if not is_date(name):
        freezes = named_freezes(entry for entry in entries if entry.kind == "freeze")
        if name not in freezes:
            hint = "" if freezes else " A date, such as 2026-03-31, needs no freeze."
            raise NotFoundError(unknown("freeze", name, freezes) + hint)
        return freezes[name]
    moment = datetime.fromisoformat(name if "T" in name else f"{name}T23:59:59.999999+00:00")
    time = moment.astimezone(UTC).isoformat(timespec="microseconds")
    return Freeze(name, max((e.sequence for e in entries if e.time <= time), default=-1), time)


def withdrawn_from(events: Iterable[Entry], name: str) -> list[str]:
    """The subjects whose withdrawal took data out of a named freeze."""
    withdrawals = (entry.meta for entry in events if Ledger.erases(entry))
    return [meta["subject"] for meta in withdrawals if name in meta.get("freezes", ())]
