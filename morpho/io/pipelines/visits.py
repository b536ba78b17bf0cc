"""Telling a subject from its visits, by the names of folders and files."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable

_BIDS = re.compile(r"(sub-[^_]+|.+?(?=_ses-))((?:_(?:ses|acq|ce|rec|run|desc)-[^_]+)*)(_T[12]w)?")
_VISIT_WORD = (
    r"(?:ses|session|visit|timepoint|time|tp|wave|scan|fu|followup|year|month|mr|[vtmy])[-_]?\d+"
    r"|baseline|bl|follow-?up|fu|pre|post|retest|rescan"
)
_ENDS_IN_VISIT = re.compile(rf"(.+?)[-_.](?:{_VISIT_WORD})", re.IGNORECASE)
_ENDS_IN_DATE = re.compile(r"(.+?)[-_.](?:(?:19|20)\d\d-?[01]\d-?[0-3]\d|MR_d\d+)")
_ONLY_VISIT = re.compile(rf"{_VISIT_WORD}|ses-[^_]+|\d{{1,2}}", re.IGNORECASE)


def split_names(names: Collection[str]) -> dict[str, tuple[str, str]]:
    """The subject and visit of each name: ``sub-01_ses-2_T1w`` is ``sub-01`` at ``ses-2``.

    Where a session has several scans, their visits keep the other entities: ``ses-2_run-1``. A
    name that is not in the manner of BIDS is a subject's, with the visit "".
    """
    parsed = {}
    for name in names:
        match = _BIDS.fullmatch(name)
        entities = match[2].split("_")[1:] if match else []
        session = next((each for each in entities if each.startswith("ses-")), "")
        parsed[name] = match[1] if match else name, session, "_".join(entities)
    counts = Counter(each[:2] for each in parsed.values())
    return {
        name: (subject, session if counts[subject, session] == 1 else entities)
        for name, (subject, session, entities) in parsed.items()
    }


def names_any_visit(name: str) -> bool:
    """Whether a name, such as ``tp1`` or ``baseline``, could be anyone's visit."""
    return bool(_ONLY_VISIT.fullmatch(name))


def possible_subjects(name: str) -> list[str]:
    """Whose scan a name may be: ``ann`` for ``ann_ses-3``, ``ann_tp2`` or ``x.long.ann``."""
    scan, _, base = name.partition(".long.")
    bids, ending = _BIDS.fullmatch(scan), _ENDS_IN_VISIT.fullmatch(scan)
    dated = _ENDS_IN_DATE.fullmatch(scan)
    found = [base, *(match[1] for match in (bids, ending, dated) if match)]
    return [each for each in found if each and each != name]


def likely_visits(subjects: Iterable[str]) -> list[list[str]]:
    """Groups of IDs that differ only in an ending such as ``_tp1``, ``_V2`` or ``_baseline``."""
    groups = defaultdict(list)
    for name in subjects:
        match = _ENDS_IN_VISIT.fullmatch(name)
        groups[match[1] if match else name].append(name)
    # Dozens of IDs with one beginning, as in study_V001, are numbered subjects.
    return [names for names in groups.values() if 1 < len(names) <= 12]
