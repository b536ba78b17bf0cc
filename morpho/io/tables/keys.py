"""The columns that say whose row it is, chosen by how they match the scans.

Names are the weaker evidence. They decide where no scan is known yet, and they can veto a match,
because small whole numbers match numbered subjects by chance.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Literal

from morpho.errors import InputError, option, quoted
from morpho.io.tables.cells import (
    ID_NAMES,
    PERSON_NAMES,
    STATS_HEADING,
    Cell,
    as_text,
    column_named,
    name_key,
)
from morpho.io.tables.ids import id_key, short_visit, visit_key

Key = tuple[str, str | None]  # a subject, and a visit or None
Columns = Mapping[str, list[Cell]]

VISIT_NAMES = (
    *("sessionid", "visit", "visitid", "session", "timepoint", "wave", "viscode", "viscode2"),
    *("visitnumber", "eventname", "redcapeventname"),
)
SHORT_VISIT_NAMES = ("ses", "tp")  # these may also be socioeconomic status and total protein
# In the names of columns that are meant to name someone else.
RELATIVES = re.compile(r"(?i)twin|sib|matched|pair|partner|spouse|mother|father|parent|famil")

# What a column's name says: nothing; some ID, such as family_id; the row's ID; a person's.
_UNNAMED, _SOME_ID, _ROW_ID, _PERSON = range(4)
_DISTINCT = 0.9  # the share of rows that an ID tells apart, allowing for a few slips
_FEW = 3  # fewer matches than this may well be chance
_SAMPLE = 200  # rows that show whether a column is worth matching whole
_LETTER = re.compile(r"[^\W\d_]")
_WHOLE = re.compile(r"\d+(?:[.,]0+)?")
_FRACTION = re.compile(r"-.*|\d*[.,]\d*[1-9]\d*(?:[eE][-+]?\d+)?")


@dataclass(frozen=True)
class Scans:
    """What a table is to be joined to."""

    subjects: Mapping[str, Sequence[str]]  # with their visits
    place: Callable[[list[Key]], dict[Key, Key]]  # the subject or scan of each row that has one


@dataclass(frozen=True)
class KeyColumns:
    """The headings of the columns that identify a row."""

    subject: str
    visit: str | None = None
    scan: str | None = None  # names the scans, where `subject` groups them into people
    repeated: str | None = None  # seems to group them too, but without proof
    passed_over: tuple[str, ...] = ()  # fit the scans less exactly, and otherwise


def labels_of(cells: Iterable[Cell]) -> list[str]:
    """A column as IDs or visits."""
    # "NA" may be someone's initials, so only the marks that could be nothing else are empty.
    return ["" if cell in ("n/a", "N/A", "#N/A", "nan", "NaN") else as_text(cell) for cell in cells]


def choose_keys(
    cells: Columns,
    id_column: str | None,
    visit_column: str | Literal[False] | None,
    scans: Scans | None,
) -> KeyColumns:
    """The subject's and the visit's column, unless given. Two that fit and disagree are refused."""
    stated = column_named(cells, visit_column) if visit_column else None
    given = column_named(cells, id_column) if id_column else None
    scan, base = _usual(cells, ["fsid"]), _usual(cells, ["fsidbase"])
    if scan and base and given in (None, scan, base):  # a qdec table defines both
        return KeyColumns(base, scan if visit_column is None else stated)
    keys = KeyColumns(given) if given else _choose_id(cells, stated, scans)
    if scans and scans.place([(keys.subject, None)]) and re.search(r"\d", keys.subject):
        raise InputError(f"its first row is that of {keys.subject}. Add a header above it.")
    if visit_column is False:
        return keys
    if scans and (grouped := _with_person(cells, keys, stated, scans, given is not None)):
        return grouped
    return replace(keys, visit=stated or _choose_visit(cells, keys.subject, scans))


def id_by_name(cells: Columns) -> str | None:
    """The column that its name, or its place and form, marks as the ID."""
    if usual := _usual(cells, ID_NAMES):
        return usual
    for name, column in islice(cells.items(), 1):
        coded = all(re.search(r"^[^\W\d].*\d|^0\d+$", as_text(cell)) for cell in column)
        headed = not re.search(r"\d", name) or name == "column_1"
        if name_key(name) not in VISIT_NAMES and (_rank(name) or (coded and headed)):
            return name
    return None


def _usual(cells: Columns, names: Iterable[str]) -> str | None:
    by_key = {name_key(name): name for name in reversed(list(cells))}
    return next((by_key[key] for key in names if key in by_key), None)


def _rank(name: str) -> int:
    key = name_key(name)
    if key in PERSON_NAMES or STATS_HEADING.fullmatch(name):
        return _PERSON
    if key in ID_NAMES and key != "recordid":
        return _ROW_ID
    return _SOME_ID if key in ID_NAMES or re.search(r"(?:\b|_)(?i:id)$|[a-z]I[dD]$", name) else 0


def _form(label: str) -> str:
    return re.sub(r"\d+", "0", label.casefold())


@dataclass
class _Candidate:
    """A column that may hold the IDs."""

    name: str
    labels: list[str]
    visits: list[str]
    scans: Scans

    @cached_property
    def values(self) -> list[str]:
        return [label for label in dict.fromkeys(self.labels) if label]

    @cached_property
    def rank(self) -> int:
        return _rank(self.name)

    @cached_property
    def lettered(self) -> bool:
        """Whether its IDs have letters, and so match by more than chance."""
        return 2 * sum(bool(_LETTER.search(value)) for value in self.values) > len(self.values)

    @cached_property
    def filled(self) -> bool:
        return 2 * self.labels.count("") < len(self.labels)

    @cached_property
    def distinct(self) -> bool:
        """Whether it tells the rows apart, with the help of their visits."""
        rows = [row for row in zip(self.labels, self.visits, strict=True) if row[0]]
        return len(set(rows)) >= _DISTINCT * len(rows)

    @cached_property
    def counts(self) -> bool:
        """Whether it runs 1, 2, 3 and so on, as record numbers do."""
        return {id_key(value) for value in self.values} <= set(
            map(str, range(len(self.labels) + 1))
        )

    @property
    def is_index(self) -> bool:
        return all(label == str(row) for row, label in enumerate(self.labels))

    @cached_property
    def coded(self) -> bool:
        """Whether its numbers are too long to be counts, ages or scores."""
        return all(re.match(r"0\d|\d{4}", value) for value in self.values)

    @cached_property
    def placed(self) -> dict[str, Key]:
        found = self.scans.place([(value, None) for value in self.values])
        return {value: key for (value, _), key in found.items()}

    @cached_property
    def reach(self) -> int:
        """The number of subjects that it names."""
        return len({subject for subject, _ in self.placed.values()})

    @cached_property
    def names_scans(self) -> bool:
        return any(visit is not None for _, visit in self.placed.values())

    def fits(self, forms: Collection[str]) -> bool:
        """Whether it names subjects, or is spelled like them and may name those still to come."""
        if not self.lettered:
            return (self.rank >= _ROW_ID or self.distinct) and self.reach > 0
        alike = sum(value in self.placed or _form(value) in forms for value in self.values)
        return 2 * alike >= len(self.values) or (
            self.reach > 0 and (self.rank > 0 or 2 * self.reach >= len(self.scans.subjects))
        )

    def agrees(self, other: _Candidate) -> bool:
        """Whether the two give every row to the same subject."""
        shared = False
        for label, theirs in zip(self.labels, other.labels, strict=True):
            one, two = self.placed.get(label), other.placed.get(theirs)
            if one and two:
                if one[0] != two[0] or (None not in (one[1], two[1]) and one != two):
                    return False
                shared = True
            elif (one or two) and label and theirs and not (other if one else self).names_scans:
                return False
        return shared

    def groups(self, other: _Candidate) -> bool:
        """Whether it names the people whose scans the other column names."""
        scans = [label for label in other.labels if label]
        return (
            self.rank == _PERSON
            and other.lettered
            and len(self.values) < len(scans) == len(other.values)
        )

    def outweighs(self, other: _Candidate) -> bool:
        """Whether this is the ID beyond doubt, though the other fits too and says otherwise."""
        if self.rank >= _ROW_ID and RELATIVES.search(other.name):
            return True
        if self.lettered and not other.lettered:
            return (self.rank >= other.rank or other.rank < _ROW_ID) and (
                self.filled or self.rank > 0
            )
        if self.rank <= other.rank:
            return False
        minor = 2 * other.reach < self.reach
        if other.lettered and not self.lettered:
            return self.rank >= _ROW_ID and minor and not other.rank and not other.filled
        if self.lettered:
            return self.rank >= _ROW_ID and (
                self.reach > other.reach or self.distinct > other.distinct
            )
        if other.rank:
            return False
        wide = other.reach > _FEW and 2 * other.reach >= len(self.scans.subjects)
        chance = not wide and other.reach < min(2 * _FEW, len(other.values))
        if chance or other.reach < _FEW or other.is_index:
            return self.rank >= _ROW_ID or minor
        if self.counts and self.rank < _PERSON and len(self.values) >= 2 * _FEW:
            return False
        return minor or (self.rank >= _ROW_ID and 2 * other.reach < len(self.scans.subjects))


def _choose_id(cells: Columns, visit: str | None, scans: Scans | None) -> KeyColumns:
    named = id_by_name(cells)
    visit = visit or _usual(cells, VISIT_NAMES + SHORT_VISIT_NAMES) or _like_visits(cells, scans)
    visits = labels_of(cells[visit]) if visit else [""] * len(next(iter(cells.values()), ()))
    columns = {
        name: labels_of(column)
        for name, column in cells.items()
        if name == named or _may_hold_ids(name, column, bool(named) and name == visit)
    }

    def fitting(scans: Scans) -> list[_Candidate]:
        forms = {_form(subject) for subject in scans.subjects if re.search(r"\d", subject)}
        found = (_Candidate(name, labels, visits, scans) for name, labels in columns.items())
        fit = (each for each in found if each.values and each.fits(forms))
        return sorted(
            fit, key=lambda c: (c.reach, c.names_scans, c.name == named, c.rank), reverse=True
        )

    found = fitting(scans) if scans and scans.subjects else []
    if all(not (each.lettered or each.rank or each.coded or each.name == named) for each in found):
        # No evidence. The scans to come are presumed to be called as the named column has them.
        if named is None:
            like = f" {found[0].name!r} has numbers like the subjects'." if found else ""
            raise InputError(
                "no column matches the scans, or has a name like subject, participant_id or ID. "
                f"Its header has {quoted(cells)}.{like} Add a header if that is none, or name "
                f"the IDs' column with {option('id_column', ...)}."
            )
        if scans and found and found[0].reach >= max(_FEW, len(scans.subjects) / 2):
            raise _disagreement(found[0], _Candidate(named, columns[named], visits, scans))
        found = fitting(_presumed(columns[named]))
    elif scans and named and all(each.name != named and not each.lettered for each in found):
        unmatched = _Candidate(named, columns[named], visits, scans)
        if all(each.rank < unmatched.rank for each in found):
            raise _disagreement(found[0], unmatched)
    return _winner(found) if found else KeyColumns(str(named))


def _like_visits(cells: Columns, scans: Scans | None) -> str | None:
    """A column that mostly holds the names of the scans' visits."""
    known = set[Cell]().union(*scans.subjects.values()) if scans else set()
    known = {visit for visit in known if _LETTER.search(as_text(visit))}
    samples = ((name, column[:_SAMPLE]) for name, column in cells.items() if known)
    return next((name for name, s in samples if 2 * sum(c in known for c in s) > len(s)), None)


def _may_hold_ids(name: str, column: list[Cell], is_visit: bool) -> bool:
    if is_visit or name_key(name) == "age":
        return False
    sample = islice((as_text(cell) for cell in column if cell != ""), _SAMPLE)
    return bool(_rank(name)) or not any(map(_FRACTION.fullmatch, sample))


def _presumed(labels: Sequence[str]) -> Scans:
    known = {id_key(label): label for label in labels if label}

    def place(rows: list[Key]) -> dict[Key, Key]:
        return {row: (known[key], None) for row in rows if (key := id_key(row[0])) in known}

    return Scans(dict.fromkeys(known.values(), ()), place)


def _winner(found: list[_Candidate]) -> KeyColumns:
    found = [one for one in found if not any(one.groups(other) and other.reach for other in found)]
    for one in found:
        rivals = [other for other in found if other is not one and not one.agrees(other)]
        if all(map(one.outweighs, rivals)):
            close = (other.name for other in rivals if other.rank or other.lettered)
            return KeyColumns(one.name, passed_over=tuple(close))
    best = found[0]
    rival = next(c for c in found[1:] if not (best.agrees(c) or best.outweighs(c)))
    raise _disagreement(best, rival)


def _disagreement(one: _Candidate, other: _Candidate) -> InputError:
    pairs = [pair for pair in zip(one.labels, other.labels, strict=True) if all(pair)]
    odd = (pair for pair in pairs if one.placed.get(pair[0]) != other.placed.get(pair[1]))
    example = next((f": one row has {a!r:.40} and {b!r:.40}" for a, b in odd), "")
    example = example if other.values else f": {other.name!r} is empty"
    return InputError(
        f"the columns {one.name!r} and {other.name!r} could each hold the subjects' IDs, but they "
        f"disagree{example}. Name the right one with {option('id_column', ...)}."
    )


def _with_person(
    cells: Columns, keys: KeyColumns, stated: str | None, scans: Scans, given: bool
) -> KeyColumns | None:
    """The keys of a table whose IDs name scans, and in which another column names their people.

    Two sites may each have a subject 7. So scans are grouped only if their visits tell them
    apart, or if their names begin with the person's.
    """
    others = {name: column for name, column in cells.items() if name != keys.subject}
    if _rank(keys.subject) == _PERSON or not (person := _usual(others, (*PERSON_NAMES, "rid"))):
        return None
    names, people = labels_of(cells[keys.subject]), labels_of(cells[person])
    rows = [row for row, name in enumerate(names) if name]
    if len({names[row] for row in rows}) < len(rows) or len(set(people)) < 2:
        return None
    if not scans.place([(names[row], None) for row in rows]):
        return None
    repeats = len({people[row] for row in rows}) < len(rows)
    visit = stated or _choose_visit(others, person, None)
    if not repeats and (given or not visit):
        return None
    if not repeats and all(id_key(names[row]) == id_key(people[row]) for row in rows):
        return None
    visits = labels_of(cells[visit]) if visit else list(map(short_visit, people, names))
    owners = {id_key(names[row]): people[row] for row in rows}
    proven = len({(people[row], visits[row]) for row in rows}) == len(rows) and all(
        people[row]
        and visits[row]
        and (visit or names[row].startswith(people[row]))
        and owners.get(id_key(people[row]), people[row]) == people[row]
        for row in rows
    )
    if proven:
        return replace(keys, subject=person, visit=visit, scan=keys.subject)
    return replace(keys, visit=visit, repeated=person) if repeats else None


def _choose_visit(cells: Columns, subject: str, scans: Scans | None) -> str | None:
    subjects = labels_of(cells[subject])
    others = {name: column for name, column in cells.items() if name != subject}

    def tells_apart(name: str) -> bool:
        return len(set(zip(subjects, cells[name], strict=True))) > len(set(subjects))

    named = [name for key in VISIT_NAMES if (name := _usual(others, [key]))]
    named += [
        name
        for key in SHORT_VISIT_NAMES
        if (name := _usual(others, [key]))
        and (tells_apart(name) or all(v.startswith("ses-") for v in labels_of(cells[name])))
    ]
    if not scans:
        return next(iter(named), None)
    known = scans.place([(name, None) for name in dict.fromkeys(subjects) if name])
    rows = [row for row, name in enumerate(subjects) if (name, None) in known]

    def joined(name: str, rows: Sequence[int], shift: int = 0) -> dict[Key, int]:
        """The row that each scan would get."""
        labels = labels_of(cells[name][row] for row in rows)
        labels = [_shifted(label, shift) for label in labels] if shift else labels
        asked = {(subjects[r], v): r for r, v in zip(rows, labels, strict=True) if v}
        placed = scans.place(list(asked))
        return {placed[key]: row for key, row in asked.items() if key in placed and placed[key][1]}

    def worded(name: str) -> bool:
        labels = set(labels_of(cells[name][row] for row in rows[:_SAMPLE])) - {""}
        return not any(_WHOLE.fullmatch(v) or _FRACTION.fullmatch(v) for v in labels)

    # A column of 1s and 2s may be anything, so only words and dates are taken on evidence alone.
    unnamed = [
        name
        for name in (others if len(set(subjects)) < len(subjects) else ())
        if name not in named and worded(name) and tells_apart(name) and joined(name, rows[:_SAMPLE])
    ]
    joins = {name: joined(name, rows) for name in (*named, *unnamed)}
    if not any(joins.values()):
        return next(iter(named), None)
    best = max(joins, key=lambda name: (len(joins[name]), worded(name)))
    best = next(name for name in joins if joins[name] == joins[best])  # by name, among equals
    for name, join in joins.items():
        differ = [scan for scan, row in join.items() if joins[best].get(scan, row) != row]
        if differ and 2 * len(join) >= len(joins[best]) and worded(best) <= worded(name):
            raise InputError(
                f"the columns {best!r} and {name!r} could each hold the visits, but they give "
                f"{' '.join(map(str, differ[0]))} different rows. Name the right one with "
                f"{option('visit_column', ...)}."
            )
    if not worded(best):
        _check_origin(best, joins[best], lambda shift: joined(best, rows, shift), cells[best])
    return best


def _shifted(label: str, shift: int) -> str:
    return str(int(re.split("[.,]", label)[0]) + shift) if _WHOLE.fullmatch(label) else label


def _check_origin(
    name: str, join: dict[Key, int], shifted: Callable[[int], dict[Key, int]], cells: list[Cell]
) -> None:
    """Refuse visits that count from 0 where the scans' count from 1, or the reverse."""
    first = 0 if "0" in map(visit_key(""), set(labels_of(cells))) else 1
    other = shifted(1 - 2 * first)
    now, then = ({visit_key(s)(visit or "") for s, visit in each} for each in (join, other))
    if len(other) > len(join) and str(1 - first) in then and "0" not in now:
        raise InputError(
            f"the column {name!r} counts visits from {first}, but the scans seem to count from "
            f"{1 - first}, which would give each the row of another visit. Renumber the column; "
            f"or, if it is right, give {option('visit_column', name)}."
        )
