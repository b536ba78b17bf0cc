"""Which subject or scan a name in a table or a command means."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import islice

from morpho.errors import InputError, NotFoundError, listing, unknown
from morpho.io.pipelines.visits import possible_subjects
from morpho.io.tables.ids import event_key, id_key, match_ids, match_visits, visit_key
from morpho.schema.keys import digest
from morpho.schema.ledger import Ledger, Level, label
from morpho.schema.moves import moved_data

WITHDRAWN = "this subject has withdrawn; readmit them to allow their data again"


def by_key(names: Iterable[str], key: Callable[[str], str] = id_key) -> dict[str, list[str]]:
    """Names, gathered with their other spellings."""
    groups = defaultdict(list)
    for name in dict.fromkeys(names):
        groups[key(name)].append(name)
    return groups


def lenient_matches(
    given: Iterable[str], known: Iterable[str], key: Callable[[str], str] = id_key
) -> dict[str, str]:
    """As ``match_ids``, but an ambiguous name is left unmatched instead of refused."""
    targets, matches = by_key(known, key), {}
    for shared, names in by_key(given, key).items():
        candidates = targets.get(shared, [])
        if len(names) == len(candidates) == 1:
            matches[names[0]] = candidates[0]
        matches |= {name: name for name in names if name in candidates}
    return matches


def spelled_like(ledger: Ledger, names: Iterable[str], among: str = "visits") -> list[str]:
    """The cohort's subjects (or, among "aliases", other names of scans) that the names may mean."""
    known = getattr(ledger, among)
    keys = dict.fromkeys(map(id_key, names))
    count, index = ledger.indexes.setdefault(among, (0, {}))
    if keys and count < len(known):
        for name in islice(known, count, None):
            index.setdefault(id_key(name), {})[name] = None
        ledger.indexes[among] = len(known), index
    return [name for key in keys for name in index.get(key, ())]


def withdrawn_among(ledger: Ledger, subjects: Iterable[str]) -> dict[str, str]:
    """For the IDs that name a withdrawn subject or their scan, however spelled, that subject."""
    if not ledger.withdrawn:
        return {}
    if "withdrawn" not in ledger.derived:
        ledger.derived["withdrawn"] = by_key(ledger.withdrawn)
    spellings = ledger.derived["withdrawn"]
    found: dict[str, str] = {}
    for name in subjects:
        if name in ledger.visits or ledger.aliases.get(name):
            continue
        for each in (name, *(s for s in possible_subjects(name) if s not in ledger.visits)):
            key = id_key(each)
            hidden = ledger.withdrawn_aliases.get(digest(key))
            for subject in (each, *spellings.get(key, ()), hidden):
                if subject in ledger.withdrawn:
                    found.setdefault(name, subject)
    return found


def place_rows(ledger: Ledger, rows: Sequence[Level], lenient: bool = False) -> dict[Level, Level]:
    """The subject or scan of each row that has one."""
    match = lenient_matches if lenient else match_ids
    names = list(dict.fromkeys(subject for subject, _ in rows))
    names = [name for name in names if name in ledger.visits or name not in ledger.exact]
    inexact = [name for name in names if name not in ledger.visits]
    subjects = match(names, [*(set(names) - set(inexact)), *spelled_like(ledger, inexact)])
    strangers = [name for name in inexact if name not in subjects]
    aliases = [
        alias
        for alias in spelled_like(ledger, strangers, "aliases")
        if ledger.aliases[alias] and alias not in ledger.visits
    ]
    by_alias = match(strangers, aliases)
    placed: dict[Level, Level] = {}
    visits_given = defaultdict(list)
    for name, visit in rows:
        if name in by_alias and (scan := ledger.aliases[by_alias[name]]):
            placed[name, visit] = scan
        elif name in subjects and visit is None:
            placed[name, visit] = subjects[name], None
        elif name in subjects and visit is not None:
            visits_given[name].append(visit)
    for name, visits in visits_given.items():
        matched = _visits_of(ledger, subjects[name], visits, lenient)
        placed |= {(name, visit): (subjects[name], own) for visit, own in matched.items()}
    if ledger.former:
        moved = ((row, regrouped(ledger, *row)) for row in rows if row not in placed)
        placed |= {
            row: level for row, level in moved if level and (level in ledger.rows or not level[1])
        }
    counts = Counter(placed.values())
    if lenient:
        return {row: level for row, level in placed.items() if counts[level] == 1}
    for level in (level for level, count in counts.items() if count > 1):
        twins = " and ".join(label(*row) for row in placed if placed[row] == level)
        raise InputError(f"The rows {twins} both mean {label(*level)}. Keep one of them.")
    return placed


def regrouped(ledger: Ledger, subject: str, visit: str | None) -> Level | None:
    """What a name means whose subject regrouping dissolved; None for any other name.

    A new visit follows the others, if they all went to one subject.
    """
    if not ledger.former or subject in ledger.visits:
        return None
    if "former" not in ledger.derived:
        by_subject = ledger.derived["former"] = defaultdict[str, dict[str, Level]](dict)
        for (name, old), scan in ledger.former.items():
            by_subject[name][old] = scan
    scans = ledger.derived["former"].get(subject, {})
    if visit is not None and (found := lenient_matches([visit], scans, visit_key(subject))):
        return scans[found[visit]]
    people = {person for person, _ in scans.values()}
    return (people.pop(), visit) if len(people) == 1 and "" not in scans else None


def kept_elsewhere(ledger: Ledger) -> dict[str, str]:
    """By a scan's source or a map's digest, why it is not taken again under a wrong name."""
    if "elsewhere" not in ledger.derived:
        gone = (data for data, name in ledger.withdrawn_data.items() if name in ledger.withdrawn)
        ledger.derived["elsewhere"] = dict.fromkeys(gone, WITHDRAWN) | {
            data: f"it was regrouped, and is in the store as {label(*scan)}"
            for data, scan in moved_data(ledger).items()
        }
    return ledger.derived["elsewhere"]


def _visits_of(ledger: Ledger, subject: str, given: list[str], lenient: bool) -> dict[str, str]:
    known = ledger.visits[subject]
    if known == [""] and len(given) == 1:
        return {given[0]: ""}
    try:
        matched = (
            lenient_matches(given, known, visit_key(subject))
            if lenient
            else match_visits(given, known, subject)
        )
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error
    for visit in given:
        if visit not in matched and (scan := ledger.aliases.get(visit)) and scan[0] == subject:
            matched[visit] = scan[1]
    if len(matched) < min(len(given), len(known)):
        free = [visit for visit in known if visit not in matched.values()]
        matched |= lenient_matches((v for v in given if v not in matched), free, event_key(subject))
    return matched


def find(ledger: Ledger, subject: object, visit: object = None) -> Level:
    """The subject, and the visit if one is named, as the cohort spells them."""
    name = str(subject)
    if name not in ledger.visits:
        if name not in ledger.withdrawn and name not in ledger.exact:
            name = match_ids([name], spelled_like(ledger, [name])).get(name, name)
        if withdrawn_among(ledger, [name]):
            raise NotFoundError(f"{name} has withdrawn; the store holds none of their data.")
    if name not in ledger.visits:
        if scan := ledger.aliases.get(name):
            raise NotFoundError(
                f"{name} is a scan: the visit {scan[1]!r} of the subject {scan[0]}."
            )
        if heirs := {now[0] for old, now in ledger.former.items() if old[0] == name}:
            raise NotFoundError(
                f"The scans of {name} were regrouped under {listing(sorted(heirs))}."
            )
        raise NotFoundError(unknown("subject", subject, ledger.visits))
    return name, None if visit is None else _find_visit(name, visit, ledger.visits[name])


def _find_visit(subject: str, visit: object, visits: Sequence[str]) -> str:
    if found := match_visits([str(visit)], visits, subject):
        return found[str(visit)]
    if list(visits) == [""]:
        raise NotFoundError(f"{subject} has one scan, whose visit has no name. Give no visit.")
    raise NotFoundError(f"{subject}: {unknown('visit', visit, visits)}")


def find_anyone(ledger: Ledger, subject: object) -> str:
    """As `find`, but also one who has withdrawn, or who is known from a table alone."""
    name = str(subject)
    try:
        return find(ledger, name)[0]
    except NotFoundError:
        if name in ledger.exact:
            return name
        if withdrawn := withdrawn_among(ledger, [name]):
            return withdrawn[name]
        waiting = [each for each, _ in ledger.covariates if each not in ledger.visits]
        if name not in ledger.aliases and (found := match_ids([name], waiting)):
            return found[name]
        whose = (person for each in waiting for person in possible_subjects(each))
        if name not in ledger.aliases and (found := lenient_matches([name], whose)):
            return found[name]
        raise
