"""Signs, in a store's names and covariates, that people or rows were misread on their way in."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator

from morpho.cohort_data.ids import place_rows
from morpho.errors import InputError, command, listing, option, spelled
from morpho.io.pipelines.visits import likely_visits, split_names
from morpho.io.tables.cells import PERSON_NAMES, as_text, name_key
from morpho.io.tables.ids import short_visit
from morpho.io.tables.keys import RELATIVES
from morpho.schema.ledger import Ledger, ScanId

_SITES = ("site", "siteid", "centre", "center", "study", "cohort", "dataset")
_SAMPLE = 50  # values that show whether a column holds IDs


def misread_flags(ledger: Ledger) -> dict[ScanId, list[str]]:
    """By scan, why it may be counted as the wrong person, or have another's row."""
    if "misreads" not in ledger.derived:
        flags = defaultdict(list)
        for scan, flag in (*_as_subjects(ledger), *_templates(ledger), *_wrong_rows(ledger)):
            flags[scan].append(flag)
        ledger.derived["misreads"] = dict(flags)
    return ledger.derived["misreads"]


def regroup_by(column: str) -> str:
    """The remedy for scans whose people a column names."""
    return spelled(f"cohort.regroup(by={column!r})", f"'morpho regroup' and {option('by', column)}")


def people_by_name(ledger: Ledger) -> dict[ScanId, ScanId]:
    """The subject and visit that the names of scans without a visit imply, such as sub-01_ses-2."""
    alone = [subject for subject, visit in ledger.rows if not visit]
    found = {name: scan for name, scan in split_names(alone).items() if scan[1]}
    for names in likely_visits(name for name in alone if name not in found):
        person = _stem(names)
        found |= {name: (person, short_visit(person, name)) for name in names}
    return {(name, ""): scan for name, scan in found.items()}


def _stem(names: list[str]) -> str:
    """What names such as ann, ann_tp2 and ann_follow-up have before their endings."""
    first = min(names, key=len)
    ends = [len(first), *(match.start() for match in re.finditer(r"[-_.]", first))]
    stems = (first[:end] for end in sorted(ends, reverse=True))
    return next(s for s in stems if all(n == s or short_visit(s, n) != n for n in names))


def people_by_column(ledger: Ledger, column: str) -> dict[ScanId, ScanId]:
    """Each scan under the subject that a covariate names. A scan's old name becomes its visit."""
    people = _values(ledger, column)
    counts = Counter(people.values())
    if len(counts) < 3 and len(people) > 12:
        raise InputError(
            f"The column {column!r} has only {listing(counts)}, so it does not name people. Give "
            "the column that has each person's ID."
        )
    return {
        (subject, visit): (
            person,
            visit
            or ("" if person == subject and counts[person] == 1 else short_visit(person, subject)),
        )
        for (subject, visit), person in people.items()
    }


def _values(ledger: Ledger, column: str) -> dict[ScanId, str]:
    none: dict[str, float | str | None] = {}
    values = (
        (scan, ledger.covariates.get(scan, none), ledger.covariates.get((scan[0], None), none))
        for scan in ledger.rows
    )
    found = ((scan, own.get(column, shared.get(column))) for scan, own, shared in values)
    return {scan: as_text(value) for scan, value in found if value is not None}


def _included(ledger: Ledger, people: dict[ScanId, str]) -> list[list[ScanId]]:
    """The scans of each person who counts as several subjects."""
    groups = defaultdict(list)
    for scan, person in people.items():
        if ledger.exclusion(ledger.rows[scan]) is None:
            groups[person].append(scan)
    return [scans for scans in groups.values() if len({subject for subject, _ in scans}) > 1]


def _as_subjects(ledger: Ledger) -> Iterator[tuple[ScanId, str]]:
    named = {scan: person for scan, (person, _) in people_by_name(ledger).items()}
    people = {scan: scan[0] for scan in ledger.rows} | named if named else {}
    told: set[ScanId] = set()
    for scans in _included(ledger, people):
        for scan in (each for each in scans if each in named):
            told.add(scan)
            yield scan, f"its name is that of a visit of {named[scan]}: see {command('regroup')}"
    sites = [name for name in ledger.columns if name_key(name) in _SITES]
    for column in ledger.columns:
        if name_key(column) not in (*PERSON_NAMES, "subjectlabel", "person"):
            continue
        people = _values(ledger, column)
        site = _values(ledger, sites[0]) if sites else {}  # two sites may each have a subject 7
        groups = _included(ledger, {s: f"{p}\n{site.get(s)}" for s, p in people.items()})
        if len(set(people.values())) > 2 or len(people) <= 12:
            for scan in (each for scans in groups for each in scans if each not in told):
                told.add(scan)
                yield (
                    scan,
                    (
                        f"its {column} is {people[scan]}, as another subject's is: if they are one "
                        f"person, use {regroup_by(column)}"
                    ),
                )


def _templates(ledger: Ledger) -> Iterator[tuple[ScanId, str]]:
    """A longitudinal stream's template is stored under its subject's bare name."""
    sessions = {person for person, visit in split_names(list(ledger.visits)).values() if visit}
    for subject, visits in ledger.visits.items():
        if "" in visits and (len(visits) > 1 or subject in sessions):
            flag = (
                "it has no visit, beside this person's scans that have one: if it is their "
                f"template or a copy, exclude it with {option('visit', '')}; else name its visit "
                f"with {command('regroup')}"
            )
            yield (subject, ""), flag


def _wrong_rows(ledger: Ledger) -> Iterator[tuple[ScanId, str]]:
    """A column that holds the scans' own IDs, but each at another scan, shows a wrong join."""
    for column in (name for name, kind in ledger.columns.items() if kind == "text"):
        if RELATIVES.search(column):
            continue
        values = _values(ledger, column)
        names = list(dict.fromkeys(v for v in values.values() if re.search(r"[^\W\d_]", v)))
        if 2 * len(names) <= len({subject for subject, _ in values}):
            continue
        sample = [(name, None) for name in names[:_SAMPLE]]
        if 4 * len(place_rows(ledger, sample, lenient=True)) < len(sample):
            continue
        placed = place_rows(ledger, [(name, None) for name in names], lenient=True)
        for scan, value in values.items():
            if placed.get((value, None), scan)[0] != scan[0]:
                remedy = f"add the table again with {option('id_column', column)}"
                yield scan, f"its {column} is {value}, so it seems to have another's row: {remedy}"
