"""Changes that a cohort's keeper makes by hand, each kept with its reason."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from morpho.archive.connection import Archive
from morpho.archive.ledger import event, label
from morpho.errors import InputError, NotFoundError, unknown
from morpho.keeping.covariates import Updates, checked_values
from morpho.keeping.matching import find, lenient_matches
from morpho.keeping.table import full_table


def correct(
    archive: Archive, subject: str, visit: str | None, values: Mapping[str, Any], reason: str
) -> None:
    ledger = archive.ledger()
    level = find(ledger, subject, visit)
    checked = checked_values(values, label(*level))
    for column in checked:
        if column == "years" and (ledger.time or column not in ledger.columns):
            raise InputError("years is derived. Correct the date or age that it comes from.")
        if column not in ledger.columns:
            message = unknown("covariate", column, ledger.columns)
            raise InputError(f"{message} A new one comes in by add_table.")
    archive.put(Updates(ledger, "correction", reason=str(reason)).events(level, checked))


def set_excluded(
    archive: Archive, subject: str, visit: str | None, reason: str, excluded: bool
) -> None:
    ledger = archive.ledger()
    subject, visit = find(ledger, subject, visit)
    if excluded and not (isinstance(reason, str) and reason.strip()):
        raise InputError(f"{label(subject, visit)}: give a reason for the exclusion.")
    rows = [ledger.rows[subject, each] for each in ledger.visits[subject] if visit in (None, each)]
    if excluded and ledger.excluded.get((subject, visit)) != reason:
        archive.put([event("exclude", subject, visit, reason=reason)])
    elif not excluded and any(ledger.exclusion(row) is not None for row in rows):
        archive.put([event("include", subject, visit, reason=str(reason))])


def readmit(archive: Archive, subject: str, reason: str) -> None:
    withdrawn = archive.ledger().withdrawn
    if not (found := lenient_matches([str(subject)], list(withdrawn))):
        raise NotFoundError(unknown("withdrawn subject", subject, withdrawn))
    archive.put([event("readmit", found[str(subject)], reason=str(reason))])


def set_time(archive: Archive, column: str, unit: str | None) -> None:
    from morpho.io.times import years_since_baseline

    ledger = archive.ledger()
    if column not in ledger.columns:
        raise InputError(unknown("column", column, ledger.columns))
    years_since_baseline(full_table(ledger)[1], column, unit)  # refuses a column without times
    if ledger.time != {"column": column, "unit": unit}:
        archive.put([event("time", column=column, unit=unit)])
