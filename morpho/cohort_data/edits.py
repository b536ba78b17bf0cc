"""Changes that a cohort's keeper makes by hand, each kept with its reason."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from morpho.cohort_data.ids import find, withdrawn_among
from morpho.cohort_data.table import full_table, time_column, warn_of_time
from morpho.cohort_data.updates import Updates, checked_values, visit_values
from morpho.errors import InputError, NotFoundError, command, spelled, unknown
from morpho.schema.connection import Archive
from morpho.schema.ledger import Ledger, Level, Value, event, label


def correct(
    archive: Archive, subject: str, visit: str | None, values: Mapping[str, Any], reason: str
) -> None:
    with archive.exclusive() as ledger:
        subject, visit = find(ledger, subject, visit)
        changes: dict[Level, dict[str, Value]] = {}
        for column, value in checked_values(values, label(subject, visit)).items():
            if column == "years" and (ledger.time or column not in ledger.columns):
                raise InputError("years is derived. Correct the date or age that it comes from.")
            if column not in ledger.columns:
                message = unknown("covariate", column, ledger.columns)
                raise InputError(
                    f"{message} A new one comes in by {spelled('add_table', command('table'))}."
                )
            for each in _holders(ledger, subject, column) if visit is None else [visit]:
                changes.setdefault((subject, each), {})[column] = value
        updates = Updates(ledger, "correction")
        events = [updates.events(level, own, reason=str(reason)) for level, own in changes.items()]
        archive.put([item for items in events for item in items])
    if time_column(archive.ledger()) in values:
        warn_of_time(archive.ledger())


def _holders(ledger: Ledger, subject: str, column: str) -> Sequence[str | None]:
    """Where a correction goes that names no visit; None stands for the subject.

    A value that belongs to a visit stays there, so that no later visit inherits it.
    """
    visits, own = ledger.visits[subject], visit_values(ledger, subject, column)
    shared = ledger.covariates.get((subject, None), {})
    if len({own.get(visit, shared.get(column)) for visit in visits} - {None}) > 1:
        raise InputError(f"{subject}: {column} differs between visits. Name the visit.")
    if column in shared:
        return [None, *own]
    levels = (level for level, values in ledger.covariates.items() if column in values)
    return visits if own or all(visit is not None for _, visit in levels) else [None]


def set_excluded(
    archive: Archive, subject: str, visit: str | None, reason: str, excluded: bool
) -> None:
    with archive.exclusive() as ledger:
        subject, visit = find(ledger, subject, visit)
        if excluded and not (isinstance(reason, str) and reason.strip()):
            raise InputError(f"{label(subject, visit)}: give a reason for the exclusion.")
        rows = [
            ledger.rows[subject, each] for each in ledger.visits[subject] if visit in (None, each)
        ]
        if excluded and ledger.excluded.get((subject, visit)) != reason:
            archive.put([event("exclude", subject, visit, reason=reason)])
        elif not excluded and any(ledger.exclusion(row) is not None for row in rows):
            archive.put([event("include", subject, visit, reason=str(reason))])


def readmit(archive: Archive, subject: str, reason: str) -> None:
    with archive.exclusive() as ledger:
        if not (found := withdrawn_among(ledger, [str(subject)])):
            raise NotFoundError(unknown("withdrawn subject", subject, ledger.withdrawn))
        archive.put([event("readmit", found[str(subject)], reason=str(reason))])


def set_time(archive: Archive, column: str, unit: str | None) -> None:
    from morpho.io.tables.times import timeline

    with archive.exclusive() as ledger:
        if column not in ledger.columns:
            raise InputError(unknown("column", column, ledger.columns))
        table = full_table(ledger)[1]
        if column in table:  # refuse a column without times
            timeline(table, column, unit)
        if ledger.time != {"column": column, "unit": unit}:
            archive.put([event("time", column=column, unit=unit)])
    warn_of_time(archive.ledger())
