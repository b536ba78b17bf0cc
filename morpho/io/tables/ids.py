"""Matching the IDs of a table to those of scans."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Sequence

from morpho.errors import InputError, quoted
from morpho.io.tables.cells import clean

_SUBJECT_PREFIX = re.compile(r"^sub(?:[-_]|(?=\d))")
_VISIT_PREFIX = re.compile(
    r"^(?:ses[-_])?(?:(?:ses|session|visit|timepoint|tp|wave|v)[-_ ]?(?=\d))?"
)
_WHOLE_NUMBER = re.compile(r"0*(\d+?)(?:\.0{1,2}|\.0{4,}|,00?)?")  # 1.000 may be a thousand
_ADNI = re.compile(r"adni(\d{3}s\d{4,5})")  # as Clinica names ADNI's subjects
# BIDS forbids punctuation in labels. Between digits it stays, or 1_11 would be 11_1.
_PUNCTUATION = re.compile(r"(?<=[^\W\d_])[-_ ]|[-_ ](?=[^\W\d_])")


def match_ids(given: Sequence[str], known: Sequence[str]) -> dict[str, str]:
    """The known ID that each given one names. Those that name none are left out.

    Equal IDs match first. Others match if they differ only in letter case, a ``sub-`` prefix,
    the leading zeros of a number, or punctuation beside a letter. A match that could go to
    either of two IDs, on either side, is an error.
    """
    return _match(given, known, id_key, "ID")


def id_key(text: str) -> str:
    """What the IDs that `match_ids` would match have in common."""
    key = _key(text, _SUBJECT_PREFIX)
    return adni[1] if (adni := _ADNI.fullmatch(key)) else key


def surely_same(first: str, second: str) -> bool:
    """Whether one ID is the other as BIDS writes it: ``sub-`` added, punctuation dropped.

    Leading zeros and letter case count here, since two sites may well have a 7 and a 007.
    """
    names = [clean(first), clean(second)]
    bare = [_SUBJECT_PREFIX.sub("", name) for name in names]
    if bare == names:
        return names[0] == names[1]
    return _PUNCTUATION.sub("", bare[0]) == _PUNCTUATION.sub("", bare[1])


def match_visits(given: Sequence[str], known: Sequence[str], subject: str = "") -> dict[str, str]:
    """As `match_ids`, for visits: ``ses-02``, ``V2``, ``2`` and ``<subject>_ses-2`` are one."""
    return _match(given, known, visit_key(subject), "visit")


def visit_key(subject: str) -> Callable[[str], str]:
    """What those of a subject's visits that `match_visits` would match have in common."""
    return lambda visit: _key(short_visit(subject, visit), _VISIT_PREFIX)


def event_key(subject: str) -> Callable[[str], str]:
    """As `visit_key`, but also across the ways in which studies' databases name their events.

    ``baseline_arm_1``, ``bl`` and ``ses-M000`` are one, and so are ``m06`` and ``M006``,
    ``MR_d0129`` and ``d129``, or a date with and without its dashes.
    """

    def key(visit: str) -> str:
        visit = short_visit(subject.removeprefix("sub-"), visit)
        visit = re.sub(r"(?i)(?<=.)[_ ]?(?:arm[_ ]?\d+|\(arm \d+:.*\))$", "", visit)
        visit = re.sub(r"(\d{4})-(\d\d)-(\d\d)(?:T.*)?$", r"\1\2\3", visit)
        plain = re.sub(r"(?<=[a-z])0+(?=\d+$)|^mr(?=d\d)", "", visit_key(subject)(visit))
        return "m0" if plain in ("bl", "baseline") else plain

    return key


def short_visit(subject: str, visit: str) -> str:
    """A visit without its subject's ID, with which FreeSurfer's time points often begin."""
    rest = visit.removeprefix(subject)
    return rest[1:] if rest != visit and len(rest) > 1 and rest[0] in "_-." else visit


def _key(text: str, prefix: re.Pattern[str]) -> str:
    if text.isascii() and text.isdigit():  # every column of a table is tried
        return text.lstrip("0") or "0"
    folded = clean(text).casefold()
    bare = prefix.sub("", folded) or folded
    number = _WHOLE_NUMBER.fullmatch(bare)
    return number[1] if number else _PUNCTUATION.sub("", bare)


def _match(
    given: Sequence[str], known: Sequence[str], key: Callable[[str], str], what: str
) -> dict[str, str]:
    exact = set(given) & set(known)
    matches = {text: text for text in exact}
    seekers, targets = defaultdict(list), defaultdict(list)
    for text in dict.fromkeys(given):
        if text not in exact:
            seekers[key(text)].append(text)
    for text in dict.fromkeys(known) if seekers else ():
        targets[key(text)].append(text)
    for shared, texts in seekers.items():
        candidates = targets[shared]
        if exact.issuperset(candidates):
            continue
        if len(texts) > 1 or len(candidates) > 1:
            raise InputError(
                f"The {what} {quoted(texts)} is ambiguous: it fits {quoted(candidates)}. "
                f"Write each {what} exactly as the scans have it."
            )
        matches[texts[0]] = candidates[0]
    return {text: matches[text] for text in given if text in matches}
