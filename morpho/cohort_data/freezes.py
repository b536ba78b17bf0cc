"""Name the cohort as it is, and go back to it by that name or by a date."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date
from typing import Any

import pandas as pd

from morpho.cohort_data.table import included, studied
from morpho.errors import InputError, option, quoted, unknown
from morpho.schema.connection import Archive
from morpho.schema.freezes import Freeze, freeze_item, is_date, named_freezes, withdrawn_from
from morpho.schema.ledger import Ledger

_COLUMNS = ["name", "time", "subjects", "scans", "added_columns", "withdrawn", "note"]


def moment(given: Any, end: bool) -> pd.Timestamp:
    """A time in UTC. A bare date, or "today", runs to its end where it closes a range."""
    text, now = str(given), pd.Timestamp.now("UTC")
    if text in ("today", "yesterday"):
        text = str((now - pd.Timedelta(days=int(text == "yesterday"))).date())
    try:
        time = now if text == "now" else pd.to_datetime(text, format="ISO8601", utc=True)
    except ValueError:
        time = pd.NaT
    if pd.isna(time):
        raise InputError(f"{given!r} is not a date; write it as 2026-03-31, or today.")
    if end and text != "now" and len(text) <= len("2026-03-31"):
        return pd.Period(text).end_time.tz_localize("UTC").floor("us")
    return time


def stored_freezes(archive: Archive) -> dict[str, Freeze]:
    archive.refresh()
    return named_freezes(archive.entries("freeze"))


def at(archive: Archive, when: Any) -> Archive:
    """The store as it was at a freeze or a date."""
    if not isinstance(when, str | date):
        raise InputError(f"{when!r:.60} is no freeze; give its name, or a date such as 2026-03-31.")
    if isinstance(when, str) and not is_date(when):
        return archive.at(when)
    end, now = moment(when, end=True), pd.Timestamp.now("UTC")
    if moment(when, end=False) > now:
        raise InputError(
            f"{when} is in the future (dates are in UTC). Give a freeze or a past date."
        )
    archive.refresh()
    times = [entry.time for entry in archive.store.entries() if entry.kind in Ledger.RECORD_KINDS]
    if not times or end < pd.Timestamp(min(times)):
        began = f"began on {pd.Timestamp(min(times)):%Y-%m-%d %H:%M} UTC" if times else "is empty"
        raise InputError(f"There was no cohort at {when}: the store {began}.")
    if end > now or when == "now":  # the day is not over, and a view must never change
        return archive.at(max(times))
    whole_day = end == moment(end.date(), end=True)
    return archive.at(str(end.date()) if whole_day else end.isoformat(timespec="microseconds"))


def freeze(archive: Archive, name: str, note: str, columns: Sequence[str]) -> Archive:
    """Name what this archive shows. Naming the same again changes nothing."""
    if not isinstance(name, str) or not name.strip() or is_date(name):
        raise InputError(
            f"{name!r:.60} cannot name a freeze. Give text that is no date, such as 'paper-2026'."
        )
    with archive.today.exclusive():
        return _named(archive, name, note, [columns] if isinstance(columns, str) else list(columns))


def _named(archive: Archive, name: str, note: str, columns: list[str]) -> Archive:
    today = archive.today
    if not studied(archive.ledger()).rows:
        raise InputError(f"{archive.path} holds no scans, so there is nothing to freeze.")
    for column in columns:
        if column not in today.ledger().columns:
            raise InputError(unknown("column", column, today.ledger().columns))
    if present := [column for column in columns if column in archive.ledger().columns]:
        raise InputError(
            f"{option('columns')} adds what an earlier freeze lacks, but this cohort has "
            f"{quoted(present)} already. A frozen value is never changed."
        )
    today.put([freeze_item(name, str(note), archive.freeze, columns)])
    frozen = archive.at(name)
    assert frozen.freeze is not None
    wanted = archive.freeze or Freeze(name, today.store.entries()[-1].sequence, "")
    if columns:
        last = today.store.entries()[-1].sequence
        wanted = Freeze(name, wanted.sequence, "", (*wanted.additions, (last, tuple(columns))))
    entries = [e for e in today.store.entries() if e.kind in Ledger.RECORD_KINDS]
    if wanted.among(entries) != frozen.freeze.among(entries):
        raise InputError(
            f"{name!r} already names the cohort as it was on {frozen.freeze.time[:10]}, and a "
            "freeze never changes. Choose another name."
        )
    return frozen


def freezes_table(archive: Archive) -> pd.DataFrame:
    """A row per freeze, oldest first."""
    records = []
    for name, each in stored_freezes(archive).items():
        table = included(studied(archive.at(name).ledger()), ())[1]
        added = [column for _, columns in each.additions for column in columns]
        gone = withdrawn_from(archive.today.entries("event"), name)
        counts = table["subject"].nunique(), len(table)
        records.append((name, each.time, *counts, added, gone, each.note))
    frame = pd.DataFrame(records, columns=_COLUMNS)
    return frame.assign(time=pd.to_datetime(frame["time"], utc=True, format="ISO8601"))
