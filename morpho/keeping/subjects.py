"""One subject of a cohort or of a view, without a pass over the others."""

from __future__ import annotations

from morpho.archive.connection import Archive
from morpho.errors import NotFoundError
from morpho.keeping.matching import find
from morpho.keeping.table import selected
from morpho.subject import Scan, Subject


def subject_of(archive: Archive, conditions: tuple[str, ...], subject: str) -> Subject:
    ledger = archive.ledger()
    name, memo = find(ledger, subject)[0], ("subjects", conditions)
    if memo not in ledger.derived:
        rows, table = selected(ledger, conditions)
        ledger.derived[memo] = rows, table, table.groupby("subject").indices
    rows, table, positions = ledger.derived[memo]
    if name not in positions:
        raise NotFoundError(f"{name} has no scan where {' and '.join(conditions)}.")
    values = table.iloc[positions[name], 2:].astype(object)
    scans = [
        Scan(archive, rows[i], own.where(own.notna(), None).to_dict(), ledger.exclusion(rows[i]))
        for i, (_, own) in zip(positions[name], values.iterrows(), strict=True)
    ]
    return Subject(name, tuple(scans))
