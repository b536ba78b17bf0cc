"""Take a withdrawn subject's words out of the records that outlive them.

A result's sentences may quote a level that one person alone had, such as a rare diagnosis, and
its cautions may say what was odd about them.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from functools import cache
from itertools import repeat
from typing import Any, NamedTuple

from morpho.errors import StoreError
from morpho.schema.connection import Archive
from morpho.schema.ledger import ScanId
from morpho.schema.results import stored_results
from morpho.schema.rosters import read_roster, rows_of
from morpho_store import Entry, Item, from_json

LEVEL = "withdrawn"  # stands in for a level
CAUTION = "A caution that concerned a withdrawn subject was erased."

_SHORTEST = 3  # letters of a level that is sought in prose: "a" and "F" are words of their own


class _Words(NamedTuple):
    """What to seek in one record."""

    typed: re.Pattern[str]  # in formulas and conditions, between quotes
    levels: re.Pattern[str]  # in contrasts, and the sentences made from them
    cautions: re.Pattern[str]


def redacted(
    archive: Archive, subject: str, former: Mapping[ScanId, int], doomed: set[str]
) -> tuple[list[str], list[Item]]:
    """Keys of the results and studies that hold a subject's words, and copies without them.

    ``former`` has their scans' earlier names, and ``doomed`` the keys that go altogether.
    """
    names, own = {subject, *(name for name, _ in former)}, _own_levels(archive, doomed)
    typed, unlike_columns = (
        _pattern(own, "(?<=['\"])", "(?=['\"])"),
        own - {*archive.ledger().columns},
    )

    @cache
    def traces(roster: str) -> set[str]:
        theirs = rows_of(archive, roster, subject, former)
        alone = own | _levels_of(archive, roster, theirs) if any(theirs) else set()
        return {level for level in alone if len(level) >= _SHORTEST} | (
            names if any(theirs) else set()
        )

    keys, copies = [], []
    for entry in (each for kind in ("study", "plan", "result") for each in archive.entries(kind)):
        if entry.key in doomed:
            continue
        compared = "\n".join(_texts(entry.meta, "", ("levels", "contrast")))
        levels = _pattern(set(_pattern(unlike_columns).findall(compared)))
        rosters = [entry.meta[name] for name in ("roster", "dropped") if name in entry.meta]
        cautions = _pattern(set().union(*map(traces, rosters)))
        if (meta := _cleaned(entry.meta, "", _Words(typed, levels, cautions))) != entry.meta:
            keys.append(entry.key)
            copies += _copy(archive, entry, meta)
    return keys, copies


def singling_out(
    archive: Archive, subject: str, former: Mapping[ScanId, int], doomed: set[str]
) -> set[str]:
    """Results and harmonizations with an effect of a level that the subject alone had there.

    That effect is the subject's own map, less the others' mean. ``doomed`` has their events' keys.
    """
    own, found = _own_levels(archive, doomed), set()
    for entry in archive.entries("harmonization"):
        if own & set(_texts({name: entry.meta[name] for name in ("sites", "coding")}, "", None)):
            found.add(entry.key)

    @cache
    def alone(roster: str) -> set[str]:
        theirs = rows_of(archive, roster, subject, former)
        levels = _levels_of(archive, roster, theirs) if any(theirs) else set()
        return levels - {*read_roster(archive, roster)}

    for entry, record in stored_results(archive):
        compared = entry.meta.get("levels") or ()
        words = " ".join([record.contrast, *(compared if len(compared) == 2 else ())])
        if record.own_contrast and _pattern(alone(record.roster)).search(words):
            found.add(entry.key)
    return found


def _own_levels(archive: Archive, doomed: set[str]) -> set[str]:
    """The text values of these events that no other event has."""
    theirs: set[str] = set()
    others: set[str] = set()
    for entry in archive.entries("event"):
        values = from_json(entry.meta_json).get("values", {}).values()
        (theirs if entry.key in doomed else others).update(v for v in values if type(v) is str)
    return theirs - others


def _texts(value: Any, field: str, fields: tuple[str, ...] | None) -> Iterator[str]:
    """The text in these fields, or with None in all, at any depth."""
    if isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else zip(repeat(field), value):
            yield from _texts(item, name, fields)
    elif isinstance(value, str) and (fields is None or field in fields):
        yield value


def _levels_of(archive: Archive, roster: str, theirs: list[bool]) -> set[str]:
    """The text values that are in these rows of a roster alone."""
    found = set()
    for name, values in read_roster(archive, roster).items():
        if name != "subject" and not name.startswith("@"):
            pairs = list(zip(theirs, values, strict=True))
            found |= {v for own, v in pairs if own} - {v for own, v in pairs if not own}
    return {value for value in found if isinstance(value, str) and value}


def _pattern(
    words: Collection[str], before: str = r"(?<!\w)", after: str = r"(?!\w)"
) -> re.Pattern[str]:
    choices = "|".join(map(re.escape, sorted(words, key=len, reverse=True))) or "(?!)"
    return re.compile(f"{before}(?:{choices}){after}")


def _cleaned(value: Any, field: str, words: _Words) -> Any:
    if isinstance(value, dict):
        return {name: _cleaned(item, name, words) for name, item in value.items()}
    if isinstance(value, list):
        return [_cleaned(item, field, words) for item in value]
    if not isinstance(value, str):
        return value
    if field in ("formula", "conditions"):
        return words.typed.sub(LEVEL, value)
    if field in ("contrast", "levels", "direction", "claims"):
        return words.levels.sub(LEVEL, value)
    if field in ("warnings", "caution", "notes", "scan") and words.cautions.search(value):
        return LEVEL if field == "scan" else CAUTION  # the scan that failed a check
    return value


def _copy(archive: Archive, entry: Entry, meta: dict[str, Any]) -> list[Item]:
    try:
        arrays = archive.read(entry.key)
    except StoreError:  # a damaged result cannot be rewritten, so it goes
        return []
    return [Item(entry.key, entry.kind, meta, arrays, entry.version, entry.owner, entry.depends)]
