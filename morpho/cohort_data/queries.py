"""Stored results and peaks, and whether they are current. All from the catalog alone."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from morpho.cohort_data.freezes import moment
from morpho.cohort_data.sample import MAPS, SURFACES, Request, Sample, gather
from morpho.errors import InputError, MorphoError, listing, option, spelled
from morpho.schema.connection import Archive, uncollected
from morpho.schema.keys import METHOD_VERSION, digest
from morpho.schema.ledger import Ledger, label
from morpho.schema.plans import latest_plans
from morpho.schema.results import ResultRecord, own_results, record_of, stored_results
from morpho.schema.rosters import Columns, read_roster, roster_item, withdrawn_from
from morpho.schema.studies import latest_definitions
from morpho_store import Entry

LEVEL = 0.05  # the corrected p that counts as significant unless another is asked for
RESULT_COLUMNS = [
    *("id", "study", "measure", "formula", "contrast", "correction", "scans", "scale"),
    *("p_corrected", "created", "status", "stale", "reason", "freeze"),
]
PEAK_COLUMNS = ["part", "x", "y", "z", "space", "stat", "effect", "p", "p_corrected", "scale"]
_REDEFINED = "the study was redefined"
Names = str | Sequence[str] | None
Status = tuple[str, str]
_Stored = list[tuple[Entry, ResultRecord]]
_MODEL = re.compile("(fraction|product)-(?=density)")


@dataclass(frozen=True)
class Filter:
    """Which results are wanted; `Cohort.results` documents the fields."""

    study: Names = None
    measure: Names = None
    contrast: Names = None
    max_p: float | None = None
    since: Any = None
    until: Any = None
    stale: bool | None = None
    near: Any = None
    radius: float = 10.0
    space: Names = None
    own: bool = False  # leave out the results that were made on another freeze

    def __post_init__(self) -> None:
        for name in ("study", "measure", "contrast", "space"):
            if (given := getattr(self, name)) is not None:
                names = list(given) if pd.api.types.is_list_like(given) else [given]
                if not all(isinstance(each, str) for each in names):
                    raise InputError(f"{name} is {given!r:.60}; give a name, or a list of names.")
                object.__setattr__(self, name, names)
        if self.max_p is not None and not (isinstance(self.max_p, Real) and 0 <= self.max_p <= 1):
            raise InputError(f"{option('max_p')} is {self.max_p!r}; give a p-value from 0 to 1.")
        if self.stale not in (None, True, False):
            raise InputError(f"stale is {self.stale!r}; give True, False, or None for both.")
        if self.near is not None:
            numbers = [*self.near, self.radius] if np.shape(self.near) == (3,) else [None]
            if (
                not all(isinstance(n, Real) and math.isfinite(n) for n in numbers)
                or self.radius <= 0
            ):
                near = spelled("near=(x, y, z)", "--near X Y Z")
                raise InputError(f"Give {near} and a positive radius, in mm.")

    def entries(self, archive: Archive) -> list[Entry]:
        archive.refresh()
        since = None if self.since is None else moment(self.since, end=False)
        until = None if self.until is None else moment(self.until, end=True)
        stored = (own_results if self.own else stored_results)(archive)
        named = [(entry, record) for entry, record in stored if self._names_match(record)]
        # Where no result is named "density", that means any of the three published models.
        named = named or [pair for pair in stored if self._names_match(pair[1], first_name=True)]
        return [
            entry
            for entry, record in named
            if (self.max_p is None or _at_most(record.p, self.max_p))
            and (since is None or pd.Timestamp(entry.time) >= since)
            and (until is None or pd.Timestamp(entry.time) <= until)
        ]

    def _names_match(self, record: ResultRecord, first_name: bool = False) -> bool:
        name = _MODEL.sub("", record.measure) if first_name else record.measure
        spellings = (
            record.contrast,
            record.settings.contrast if record.own_contrast else None,
        )
        return (
            (self.study is None or record.study in self.study)
            and (self.measure is None or name in self.measure)
            and (self.space is None or record.space in self.space)
            and (
                self.contrast is None
                or not set(map(_squeezed, self.contrast)).isdisjoint(map(_squeezed, spellings))
            )
        )

    def peaks(self, entry: Entry) -> pd.DataFrame:
        rows = record_of(entry).peaks
        named = ["region"] if rows and len(rows[0]) > len(PEAK_COLUMNS) else []
        peaks = pd.DataFrame(rows, columns=PEAK_COLUMNS + named)
        peaks = peaks.astype(
            {name: float for name in PEAK_COLUMNS if name not in ("part", "space")}
        )
        if self.max_p is not None:
            peaks = peaks[peaks["p_corrected"] <= self.max_p]
        if self.near is not None:
            offsets = peaks[["x", "y", "z"]].to_numpy() - np.asarray(self.near, float)
            peaks = peaks.assign(distance=np.linalg.norm(offsets, axis=1))
            peaks = peaks[peaks["distance"] <= self.radius]
        return peaks


def _squeezed(text: str | None) -> str:
    return "".join((text or "").split())


def _at_most(p: float | None, limit: float) -> bool:
    return p is not None and p <= limit


def results_table(archive: Archive, wanted: Filter) -> pd.DataFrame:
    records = []
    for entry, status, reason in _with_status(archive, wanted):
        level = LEVEL if wanted.max_p is None else wanted.max_p
        if wanted.near is None or (wanted.peaks(entry)["p_corrected"] <= level).any():
            record = record_of(entry)
            definition = record.settings
            records.append(
                (
                    *(entry.key, record.study, record.measure, definition.formula),
                    *(record.contrast, definition.correction, record.n_scans, record.scale),
                    *(
                        record.p,
                        entry.time,
                        status,
                        status != "current",
                        reason,
                        record.freeze or "",
                    ),
                )
            )
    frame = pd.DataFrame(records, columns=RESULT_COLUMNS)
    frame["created"] = pd.to_datetime(frame["created"], utc=True, format="ISO8601")
    return frame.astype({"scale": float, "p_corrected": float, "stale": bool})


def peaks_table(archive: Archive, wanted: Filter) -> pd.DataFrame:
    front = ["id", "study", "measure", "contrast", "status"]
    frames = [
        peaks.assign(
            id=entry.key,
            status=status,
            **{name: getattr(record_of(entry), name) for name in front[1:4]},
        )
        for entry, status, _ in _with_status(archive, wanted)
        if len(peaks := wanted.peaks(entry))
    ]
    columns = [*front, *PEAK_COLUMNS, *([] if wanted.near is None else ["distance"])]
    if not frames:
        return pd.DataFrame(columns=columns)
    table = pd.concat(frames)
    table = table[columns + ["region"] * ("region" in table)]
    order = np.lexsort((-table["stat"].abs(), table["p_corrected"], table["status"] != "current"))
    return table.iloc[order].reset_index(drop=True)


def _with_status(archive: Archive, wanted: Filter) -> list[tuple[Entry, str, str]]:
    entries = wanted.entries(archive)
    with uncollected():
        known = statuses(archive, {record_of(entry).study for entry in entries})
    listed = [(entry, *known[entry.key]) for entry in entries]
    return [each for each in listed if wanted.stale in (None, each[1] != "current")]


def statuses(archive: Archive, studies: set[str]) -> dict[str, Status]:
    """By result, "current", "stale" or "superseded" (another answers the same), and why.

    A result that was made on a freeze is judged there. The answer may cover other studies too.
    """
    if not studies:
        return {}
    ledger = archive.ledger()
    if ledger.derived.get("statuses", [None])[0] != archive.generation:
        ledger.derived["statuses"] = archive.generation, set(), {}
    _, judged, answer = ledger.derived["statuses"]
    if not (studies := studies - judged):
        return answer
    stored = [
        (entry, record) for entry, record in stored_results(archive) if record.study in studies
    ]
    own = [pair for pair in stored if pair[1].freeze in (None, archive.frozen_as)]
    reasons = {entry.key: _why_stale(archive, ledger, record) for entry, record in own}
    answer |= _of_studies(archive, [pair for pair in own if not pair[1].battery], reasons)
    answer |= _of_batteries(archive, [pair for pair in own if pair[1].battery], reasons)
    for entry, record in stored:
        if entry.key not in reasons:
            answer[entry.key] = statuses(archive.at(record.freeze), studies)[entry.key]
    judged |= studies
    return answer


def _of_studies(archive: Archive, stored: _Stored, reasons: dict[str, str]) -> dict[str, Status]:
    definitions, rivals, answer = latest_definitions(archive), defaultdict(list), {}
    for entry, record in stored:
        question = record.question
        if reasons[entry.key]:  # a comparison's part may be answered by the plain test now
            question = {name: value for name, value in question.items() if name != "alongside"}
        rivals[record.study, digest(question)].append(entry)
    for (study, _), entries in rivals.items():
        defined = definitions[study].to_json() if study in definitions else None
        best = max(
            entries,
            key=lambda e: (record_of(e).definition == defined, not reasons[e.key], e.sequence),
        )
        why = reasons[best.key]
        if defined is not None and record_of(best).definition != defined:
            why = "; ".join(filter(None, [_REDEFINED, why]))
        answer[best.key] = "stale" if why else "current", why
        for entry in entries:
            if entry is not best:
                same = record_of(entry).definition == record_of(best).definition
                other = "it was run again" if same else _REDEFINED
                answer[entry.key] = "superseded", reasons[entry.key] or other
    return answer


def _of_batteries(archive: Archive, stored: _Stored, reasons: dict[str, str]) -> dict[str, Status]:
    """Each p depends on all the tests, so a run is current, stale or superseded as a whole."""
    plans = {name: plan.id for name, plan in latest_plans(archive).items()} if stored else {}
    runs: dict[str, dict[str, tuple[Any, ...]]] = defaultdict(dict)
    for entry, record in stored:
        causes = [reasons.get(key, "one of its tests was erased") for key in record.battery]
        amended = "the plan was amended" * (record.plan != plans.get(record.study))
        why = "; ".join(dict.fromkeys(filter(None, [amended, *causes])))
        runs[record.study][record.battery[0]] = not amended, not why, entry.sequence, why
    answer = {}
    for entry, record in stored:
        run = runs[record.study][record.battery[0]]
        if run == max(runs[record.study].values()):
            answer[entry.key] = "stale" if run[-1] else "current", run[-1]
        else:
            answer[entry.key] = "superseded", run[-1] or "it was run again"
    return answer


def _why_stale(archive: Archive, ledger: Ledger, record: ResultRecord) -> str:
    """Empty if today's cohort would give the result the same inputs."""
    if record.method_version != METHOD_VERSION:
        return "it was computed by another version of the method"
    memo = ("stale", record.roster, digest(record.request), tuple(record.frame["parts"]))
    if memo not in ledger.derived:
        gone = withdrawn_from(archive, record.roster)
        try:
            sample, now = _today(ledger, record.request)
            if gone and roster_item(now).key == record.roster:  # readmitted, with the same values
                gone, reasons = [], []
            else:
                reasons = _differences(read_roster(archive, record.roster), now, sample, set(gone))
            if not reasons and list(sample.parts) != record.frame["parts"]:
                reasons = ["most scans now have other parts"]
        except MorphoError as error:
            reasons = [f"it cannot be run on today's cohort: {error}"]
        if gone:
            reasons = [f"withdrawn: {listing(gone, 5)}", *reasons]
        ledger.derived[memo] = "; ".join(dict.fromkeys(reasons))
    return ledger.derived[memo]


def _today(ledger: Ledger, request: dict[str, Any]) -> tuple[Sample, Columns]:
    """The last request's sample is kept, since a study's results share it."""
    if ledger.derived.get("today", [None])[0] != request:
        sample = gather(ledger, Request.from_json(request), quiet=True)
        ledger.derived["today"] = request, sample, sample.roster()
    return ledger.derived["today"][1:]


def _differences(then: Columns, now: Columns, sample: Sample, gone: set[str]) -> list[str]:
    if then == now:
        return []
    changes, before, after = defaultdict(list), _scans(then), _scans(now)
    places: Sequence[int | None] = range(len(before))
    if before != after:
        place = {scan: j for j, scan in enumerate(after)}
        why = dict(zip(_scans(sample.dropped), sample.dropped["reason"], strict=True))
        places = [place.pop(scan, None) for scan in before]
        for scan, j in zip(before, places, strict=True):
            if j is None and scan[0] not in gone:
                reason = why.get(scan, "no longer selected")
                changes["excluded" if scan in sample.excluded else reason].append(scan)
        if place:
            changes["scans added"] = list(place)
    for name in then.keys() & now.keys() - {"subject", "visit"}:
        new = now[name]
        for scan, value, j in zip(before, then[name], places, strict=True):
            if j is not None and value != new[j] and scan[0] not in gone:
                what = "scan" if name == SURFACES else name.removeprefix(MAPS)
                changes[f"{what} {'replaced' if name.startswith('@') else 'changed'}"].append(scan)
    return [
        f"{what}: {listing((label(*scan) for scan in scans), 5)}"
        for what, scans in sorted(changes.items())
    ]


def _scans(columns: Columns) -> list[tuple[str, str]]:
    return list(zip(columns["subject"], columns["visit"], strict=True))
