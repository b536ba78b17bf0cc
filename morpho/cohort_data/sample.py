"""Which scans an analysis uses today, which it leaves out, and why.

A request is stored with its result. Gathering it again shows whether the result is current.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict, dataclass
from functools import cache
from itertools import groupby
from typing import Any

import pandas as pd

from morpho.cohort_data.table import selected, studied, warn_of_time
from morpho.errors import DesignError, StoreError, command, unknown
from morpho.schema.keys import digest
from morpho.schema.ledger import Ledger, Row, ScanId
from morpho.schema.rosters import Columns, to_columns

SURFACES = "@surfaces"  # roster columns that hold digests of data start with "@"
MAPS = "@map:"
ANOTHER_VISIT = "another visit"
FLAGGED = "flagged by quality control"
_LATER = ("regions", "flagged")  # fields that are stored only where they are used


@dataclass(frozen=True)
class Request:
    """What an analysis needs of each scan."""

    conditions: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    outcomes: tuple[str, ...] = ()  # columns that are measures, and so needed at every visit
    parts: tuple[str, ...] | None = None  # None: those that most scans have
    surfaces: bool = False
    maps: tuple[str, ...] = ()
    change: bool = False  # two or more scans of each subject, with covariates at the first
    time: str | None = None  # the column that change is measured against,
    visits: tuple[str, ...] | None = None  # and the visits used: without time, the two compared
    regions: tuple[str, ...] = ()  # columns that are measures, of which a scan needs only one
    flagged: tuple[str, ...] = ()  # digests of the data that quality control left out

    def to_json(self) -> dict[str, Any]:
        data = {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(self).items()}
        return {name: value for name, value in data.items() if value or name not in _LATER}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Request:
        fields: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in data.items()
        }
        try:
            return cls(**fields)
        except TypeError as error:
            raise StoreError(f"A stored result is too new; upgrade morpho. ({error})") from error


@dataclass(frozen=True)
class Sample:
    """The scans that meet a request, with the covariates that it names."""

    request: Request
    rows: list[Row]
    table: pd.DataFrame
    parts: tuple[str, ...]
    dropped: Columns  # subject, visit, reason; results' ids hash the reasons' wording
    excluded: frozenset[ScanId] = frozenset()  # those of the dropped scans that a keeper excluded

    def roster(self) -> Columns:
        """Everything about the scans that a result depends on."""
        columns = to_columns(self.table)
        if self.request.surfaces:
            columns[SURFACES] = [row.scan.digest for row in self.rows if row.scan]
        for name in self.request.maps:
            columns[MAPS + name] = [row.maps[name].digest for row in self.rows]
        return columns

    def data(self) -> list[tuple[str, Any]]:
        """The roster's columns that bear on the values, rather than on the model alone."""
        request = self.request
        names = ("subject", "visit", request.time, *request.outcomes, *request.regions)
        return [each for each in self.roster().items() if each[0][:1] == "@" or each[0] in names]


def gather(ledger: Ledger, request: Request, quiet: bool = False) -> Sample:
    ledger = studied(ledger)
    rows, table = selected(ledger, request.conditions)
    always = list(dict.fromkeys([*request.outcomes, *([request.time] if request.time else [])]))
    names = list(dict.fromkeys(["subject", "visit", *request.columns, *always]))
    optional = [name for name in request.regions if name not in names]
    for name in [*names, *optional]:
        if name not in table:
            raise DesignError(missing_column(ledger, name, list(table.columns)))
    if "years" in names and not quiet:
        warn_of_time(ledger)
    table, everything = table[names], table[[*names, *optional]]
    needs_data, reasons = request.surfaces or request.maps, {}
    if needs_data or request.visits or ledger.excluded:
        reasons = {i: why for i, row in enumerate(rows) if (why := _unusable(ledger, request, row))}
    parts = _settle_parts(request, rows, reasons) if needs_data else ()
    if request.regions:
        empty = everything[list(request.regions)].isna().all(axis=1).to_numpy().nonzero()[0]
        reasons = dict.fromkeys(empty.tolist(), "missing every region") | reasons
    if request.change:
        _drop_missing(table[always], range(len(rows)), reasons)
        order = _keep_changes(request, rows, table, reasons)
    else:
        _drop_missing(table, range(len(rows)), reasons)
        order = [i for i in range(len(rows)) if i not in reasons]
    left_out = sorted(reasons)
    dropped = {
        "subject": [rows[i].subject for i in left_out],
        "visit": [rows[i].visit for i in left_out],
        "reason": [reasons[i] for i in left_out],
    }
    excluded = frozenset(rows[i].id for i in left_out if ledger.exclusion(rows[i]) is not None)
    kept = everything.iloc[order].reset_index(drop=True)
    return Sample(request, [rows[i] for i in order], kept, parts, dropped, excluded)


def missing_column(ledger: Ledger, name: str, columns: list[str]) -> str:
    message = unknown("column", name, columns)
    if name == "years":
        if problem := ledger.derived.get("time problem"):
            message += f" {problem}"
        message += f" Name the column that holds time with {command('set_time', 'column')}."
    return message


def _unusable(ledger: Ledger, request: Request, row: Row) -> str | None:
    if ledger.excluded and (reason := ledger.exclusion(row)) is not None:
        return f"excluded: {reason}"
    if request.surfaces and row.scan is None:
        return "no surfaces"
    for name in request.maps:
        if name not in row.maps:
            return f"no {name} map"
    if request.visits and row.visit not in request.visits:
        return ANOTHER_VISIT
    return FLAGGED if request.flagged and data_digest(request, row) in request.flagged else None


def data_digest(request: Request, row: Row) -> str:
    """Stands for a scan's data without naming it, and changes when they are replaced."""
    surfaces = [row.scan.digest] if request.surfaces and row.scan else []
    return digest(surfaces, [row.maps[name].digest for name in request.maps])


def _settle_parts(request: Request, rows: list[Row], reasons: dict[int, str]) -> tuple[str, ...]:
    """Choose the parts, and drop the scans that lack one."""
    having: dict[int, tuple[str, ...]] = {}
    for i, row in enumerate(rows):
        if i not in reasons:
            lists = [tuple(row.scan.parts)] if request.surfaces and row.scan else []
            for name in request.maps:
                lists.append(tuple(row.maps[name].parts))
            if (shared := _shared_parts(*lists)) is not None:
                having[i] = shared
    if not having:
        return ()
    counts = Counter(having.values())
    parts = request.parts or max(counts, key=lambda parts: (counts[parts], len(parts), parts))
    absent = {own: [part for part in parts if part not in own] for own in counts}
    reasons.update((i, f"no {absent[own][0]} part") for i, own in having.items() if absent[own])
    return parts


@cache
def _shared_parts(*lists: tuple[str, ...]) -> tuple[str, ...] | None:
    sets = [set(parts) for parts in lists if parts != ("volume",)]
    return tuple(sorted(set.intersection(*sets))) if sets else None


def _drop_missing(table: pd.DataFrame, among: Any, reasons: dict[int, str]) -> None:
    table = table.drop(columns=["subject", "visit"], errors="ignore")  # never missing
    missing = table.isna().to_numpy()
    incomplete = missing.any(axis=1).tolist()
    for i in among:
        if incomplete[i]:
            reasons.setdefault(i, "missing " + ", ".join(table.columns[missing[i]]))


def _keep_changes(
    request: Request, rows: list[Row], table: pd.DataFrame, reasons: dict[int, str]
) -> list[int]:
    """Positions of the scans of subjects whose change can be measured, each in time order."""
    if request.time is None:
        assert request.visits
        when = [
            request.visits.index(row.visit) if i not in reasons else 0 for i, row in enumerate(rows)
        ]
    else:
        if not pd.api.types.is_numeric_dtype(table[request.time]):
            raise DesignError(
                f"The column {request.time!r} holds text, so change cannot be measured against "
                f"it. For dates, use {command('set_time', 'column')} and measure against 'years'."
            )
        when = table[request.time].tolist()
    usable = [i for i in range(len(rows)) if i not in reasons]
    series = [
        sorted(scans, key=when.__getitem__)
        for _, scans in groupby(usable, lambda i: rows[i].subject)
    ]
    _drop_missing(table, [scans[0] for scans in series], reasons)
    order = []
    for scans in series:
        problem = reasons.get(scans[0])
        if when[scans[0]] == when[scans[-1]]:
            problem = "no second time point"
        if problem:
            reasons.update(dict.fromkeys(scans, problem))
        else:
            order += scans
    return order
