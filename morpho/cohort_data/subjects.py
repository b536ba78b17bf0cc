"""One subject of a cohort or of a view, without a pass over the others."""

from __future__ import annotations

from typing import TYPE_CHECKING

from morpho.cohort_data.ids import find, lenient_matches, spelled_like
from morpho.cohort_data.table import included, selected
from morpho.errors import NotFoundError
from morpho.schema.connection import Archive
from morpho.schema.ledger import Ledger

if TYPE_CHECKING:
    from morpho.subject import Subject


def subject_of(archive: Archive, conditions: tuple[str, ...], subject: str) -> Subject:
    from morpho.subject import Scan, Subject  # brings in the transforms, which a query never needs

    ledger = archive.ledger()
    name = find(ledger, subject)[0]
    rows, table = selected(ledger, conditions)
    if ledger.derived.get("subjects", [None])[0] is not table:
        ledger.derived["subjects"] = table, table.groupby("subject", sort=False).indices
    positions = ledger.derived["subjects"][1]
    if name not in positions:
        raise NotFoundError(f"{name} has no scan where {' and '.join(conditions)}.")
    cells = table.iloc[positions[name], 2:].to_numpy(dtype=object, na_value=None)
    scans = [
        Scan(
            archive,
            rows[i],
            dict(zip(table.columns[2:], own, strict=True)),
            ledger.exclusion(rows[i]),
        )
        for i, own in zip(positions[name], cells.tolist(), strict=True)
    ]
    return Subject(name, tuple(scans))


def subject_ids(ledger: Ledger, conditions: tuple[str, ...]) -> dict[str, None]:
    """The subjects that have a scan in the table, in its order."""
    rows = included(ledger, conditions)[0]
    if ledger.derived.get("ids", [None])[0] is not rows:
        ledger.derived["ids"] = rows, dict.fromkeys(row.subject for row in rows)
    return ledger.derived["ids"][1]


def has_subject(ledger: Ledger, conditions: tuple[str, ...], subject: object) -> bool:
    name = str(getattr(subject, "id", subject))
    if name not in ledger.visits and name not in ledger.withdrawn:
        name = lenient_matches([name], spelled_like(ledger, [name])).get(name, name)
    return name in subject_ids(ledger, conditions)
