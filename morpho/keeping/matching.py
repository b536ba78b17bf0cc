"""Which subject or scan a name in a table or a command means."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence

from morpho.archive.ledger import Ledger, Level, ScanId, label
from morpho.errors import InputError, NotFoundError, unknown
from morpho.io.ids import match_ids, match_visits

WITHDRAWN = "this subject has withdrawn; cohort.readmit(subject) allows their data again"


def lenient_matches(given: Sequence[str], known: Sequence[str]) -> dict[str, str]:
    """As ``match_ids``, but an ambiguous name is left unmatched instead of refused."""
    try:
        return match_ids(given, known)
    except InputError:
        if len(given) == 1:
            return {}
    half = len(given) // 2
    return lenient_matches(given[:half], known) | lenient_matches(given[half:], known)


def withdrawn_among(ledger: Ledger, subjects: Sequence[str]) -> set[str]:
    """Those of the IDs that name a withdrawn subject, in any usual spelling."""
    if not ledger.withdrawn:
        return set()
    strangers = [subject for subject in set(subjects) if subject not in ledger.visits]
    return set(lenient_matches(strangers, list(ledger.withdrawn)))


def place_rows(
    ledger: Ledger,
    rows: Sequence[Level],
    lenient: bool = False,
    aliases: list[tuple[str, ScanId]] | None = None,
) -> dict[Level, Level]:
    """The subject or scan of each row that has one."""
    match = lenient_matches if lenient else match_ids
    names = list(dict.fromkeys(subject for subject, _ in rows))
    subjects = match(names, list(ledger.visits))
    scans = _by_alias(ledger, aliases)
    by_alias = match([name for name in names if name not in subjects], list(scans))
    visits_given = defaultdict(list)
    for subject, visit in rows:
        if visit is not None:
            visits_given[subject].append(visit)

    placed: dict[Level, Level] = {}
    for name, visit in rows:
        if name in by_alias:
            placed[name, visit] = scans[by_alias[name]]
        elif name in subjects and visit is None:
            placed[name, visit] = subjects[name], None
    for name, visits in visits_given.items():
        if (known := subjects.get(name)) is None:
            continue
        if ledger.visits[known] == [""] and len(visits) == 1:
            placed[name, visits[0]] = known, ""
            continue
        try:
            matched = match_visits(visits, ledger.visits[known])
        except InputError:
            if lenient:
                continue
            raise
        for visit in visits:
            if visit in matched:
                placed[name, visit] = known, matched[visit]
            elif scans.get(visit, ("", ""))[0] == known:
                placed[name, visit] = scans[visit]
    counts = Counter(placed.values())
    if lenient:
        return {row: level for row, level in placed.items() if counts[level] == 1}
    for level in (level for level, count in counts.items() if count > 1):
        twins = " and ".join(label(*row) for row in placed if placed[row] == level)
        raise InputError(f"The rows {twins} both mean {label(*level)}. Keep one of them.")
    return placed


def _by_alias(ledger: Ledger, pairs: list[tuple[str, ScanId]] | None) -> dict[str, ScanId]:
    """Other names, such as FreeSurfer's folders', that each mean exactly one scan."""
    pairs = pairs or [
        (alias, row.id)
        for row in ledger.rows.values()
        if row.scan
        for alias in set(row.scan.aliases)
    ]
    counts = Counter(alias for alias, _ in pairs)
    return {name: scan for name, scan in pairs if counts[name] == 1 and name not in ledger.visits}


def find(ledger: Ledger, subject: object, visit: object = None) -> Level:
    """The subject, and the visit if one is named, as the cohort spells them."""
    name = str(subject)
    if name not in ledger.visits:
        if name in ledger.withdrawn:
            raise NotFoundError(f"{name} has withdrawn; the store holds none of their data.")
        name = match_ids([name], list(ledger.visits)).get(name, name)
    if name not in ledger.visits:
        raise NotFoundError(unknown("subject", subject, ledger.visits))
    if visit is None:
        return name, None
    visits = ledger.visits[name]
    found = {str(visit): str(visit)} if visit in visits else match_visits([str(visit)], visits)
    if not found:
        raise NotFoundError(f"{name}: {unknown('visit', visit, visits)}")
    return name, found[str(visit)]
