"""Per-scan tables that belong to results: their inputs, and values such as correlations.

They are kept apart from the results, so that a withdrawal can erase one subject's values and
leave the results themselves untouched.
"""

from __future__ import annotations

import uuid
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from morpho.errors import StoreError
from morpho.schema.connection import Archive
from morpho.schema.keys import digest
from morpho.schema.ledger import ScanId
from morpho_store import Entry, Item

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, list[Any]]


def to_columns(frame: pd.DataFrame) -> Columns:
    return {name: _cells(frame[name]) for name in frame}


def _cells(column: pd.Series) -> list[Any]:
    if column.name in ("subject", "visit"):
        return column.tolist()
    known = np.isfinite(column) if column.dtype.kind == "f" else column.notna()
    return column.tolist() if known.all() else column.astype(object).where(known, None).tolist()


def to_frame(columns: Columns) -> pd.DataFrame:
    """Text columns stay text, and the others become numbers with NaN for None."""
    import pandas as pd

    return pd.DataFrame(
        {
            name: pd.Series(
                values,
                dtype=object
                if name in ("subject", "visit") or any(isinstance(v, str) for v in values)
                else float,
            )
            for name, values in columns.items()
        }
    )


def roster_item(columns: Columns) -> Item:
    """A table with "subject" and "visit" columns. Its key is also its lasting id."""
    key = digest("roster", list(columns.items()))
    meta = {"id": key, "columns": [list(column) for column in columns.items()], "erased": []}
    return Item(key, "roster", meta)


def _find(archive: Archive, roster_id: str) -> Entry:
    if roster_id in archive:
        return archive.entry(roster_id)
    for entry in reversed(archive.entries("roster")):
        if entry.meta["id"] == roster_id:
            return entry
    raise StoreError(f"{archive.path} lacks the list of scans {roster_id}. Run `morpho verify`.")


def read_roster(archive: Archive, roster_id: str) -> Columns:
    return dict(_find(archive, roster_id).meta["columns"])


def withdrawn_from(archive: Archive, roster_id: str) -> list[str]:
    """The subjects whose values in a roster were erased."""
    return _find(archive, roster_id).meta["erased"]


def rows_of(
    archive: Archive, roster_id: str, subject: str, former: Mapping[ScanId, int]
) -> list[bool]:
    """Which rows of a roster are a subject's, also under the names that regrouping ended."""
    return _rows_of(_find(archive, roster_id), subject, former)


def _rows_of(entry: Entry, subject: str, former: Mapping[ScanId, int]) -> list[bool]:
    columns = dict(entry.meta["columns"])
    if not former:
        return [each == subject for each in columns["subject"]]
    made = entry.meta.get("as_of", entry.sequence)
    made = -1 if entry.meta["erased"] else made  # a copy is younger than its rows
    scans = zip(columns["subject"], columns["visit"], strict=True)
    return [scan[0] == subject or made < former.get(scan, -1) for scan in scans]


def _blanked(name: str, values: list[Any], theirs: list[bool]) -> list[Any]:
    """A visit's name goes too, since it may be a date."""
    blank = "" if name == "visit" else None
    return [blank if own else value for own, value in zip(theirs, values, strict=True)]


def erased(
    archive: Archive, subject: str, former: Mapping[ScanId, int]
) -> tuple[list[str], list[Item]]:
    """Keys of the rosters that hold a subject's values, and copies without those values."""
    keys, copies = [], []
    for entry in archive.entries("roster"):
        theirs = _rows_of(entry, subject, former)
        if not any(theirs) or subject in entry.meta["erased"]:
            continue
        columns = [
            [name, values if name == "subject" else _blanked(name, values, theirs)]
            for name, values in entry.meta["columns"]
        ]
        meta = {**entry.meta, "columns": columns, "erased": [*entry.meta["erased"], subject]}
        keys.append(entry.key)
        copies.append(Item(uuid.uuid4().hex[:24], "roster", meta))
    return keys, copies
