"""The state of a cohort, replayed from its scans, maps and events in the catalog."""

from __future__ import annotations

import uuid
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from morpho_store import Entry, Item

ScanId = tuple[str, str]  # subject, visit
Level = tuple[str, str | None]  # subject, and a visit or None for all of the subject's visits
Value = float | str | None


@dataclass(frozen=True, slots=True)
class ScanEntry:
    """What the catalog says of one fitted scan."""

    key: str
    digest: str  # of the subject, the visit, the source and how it was fitted
    source: str  # digest of the files or arrays that it came from
    parts: dict[str, list[str]]  # the surfaces of each part
    degree: int  # the lowest of its parts
    template: str | None  # what its spheres are registered to
    space: str | None  # where its affine leads
    aliases: list[str]
    flags: list[str]


@dataclass(frozen=True, slots=True)
class MapEntry:
    """What the catalog says of one scan's imported map."""

    key: str
    digest: str
    space: str  # key of the spheres or grid that it lies on
    parts: list[str]


@dataclass(frozen=True, slots=True)
class Row:
    """The data of one visit of one subject."""

    subject: str
    visit: str
    scan: ScanEntry | None = None
    maps: dict[str, MapEntry] = field(default_factory=dict)

    @property
    def id(self) -> ScanId:
        return self.subject, self.visit


def label(subject: str, visit: str | None) -> str:
    """A scan's name in messages."""
    return f"{subject} ({visit})" if visit else subject


def event(action: str, subject: str = "", visit: str | None = None, **details: Any) -> Item:
    """A change to the cohort. A withdrawal has no owner, so that it outlives its subject."""
    meta = {"action": action, "subject": subject, "visit": visit, **details}
    owner = "" if action in ("withdraw", "readmit") else subject
    return Item(uuid.uuid4().hex[:24], "event", meta, owner=owner)


def scan_entry(entry: Entry) -> ScanEntry:
    meta = entry.meta
    names = ("digest", "source", "parts", "degree", "template", "space", "aliases", "flags")
    return ScanEntry(entry.key, *(meta[name] for name in names))


def map_entry(entry: Entry) -> MapEntry:
    return MapEntry(entry.key, entry.meta["digest"], entry.meta["space"], entry.meta["parts"])


class Ledger:
    """Everything that is known of a cohort without opening a record."""

    RECORD_KINDS = frozenset({"scan", "map", "event"})

    def __init__(self) -> None:
        self.sequence = -1
        self.rows: dict[ScanId, Row] = {}
        self.visits: dict[str, list[str]] = {}
        self.stamps: dict[ScanId, str] = {}  # sizes and times of the source files, as last seen
        self.keys: dict[str, str] = {}  # of every scan and map by digest, replaced ones too
        self.map_spaces: dict[str, str] = {}
        self.maps_on_template: set[str] = set()  # those that take their anatomy from the surfaces
        self.template: str | None = None
        self.covariates: dict[Level, dict[str, Value]] = defaultdict(dict)
        self.imported: dict[Level, dict[str, Value]] = defaultdict(dict)  # as last in a table
        self.measured: dict[str, dict[str, Value]] = defaultdict(dict)  # by scan digest
        self.columns: dict[str, None] = {}  # in order of first appearance
        self.excluded: dict[Level, str] = {}
        self.withdrawn: dict[str, str] = {}
        self.time: dict[str, Any] = {}
        self.derived: dict[Any, Any] = {}  # tables made from this state; emptied when it changes

    @staticmethod
    def erases(entry: Entry) -> bool:
        """Whether earlier entries vanished with this one, so that replay must start again."""
        return entry.kind == "event" and entry.meta["action"] == "withdraw"

    def replay(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            if entry.kind == "event":
                self._event(entry.meta)
            else:
                self._data(entry)
            self.sequence = entry.sequence
            self.derived.clear()

    def _data(self, entry: Entry) -> None:
        meta = entry.meta
        subject, visit = scan_id = meta["subject"], meta["visit"]
        if (row := self.rows.get(scan_id)) is None:
            row = Row(subject, visit)
            self.visits.setdefault(subject, []).append(visit)
        if entry.kind == "scan":
            self.rows[scan_id] = Row(subject, visit, scan_entry(entry), row.maps)
            self.stamps[scan_id] = meta["stamp"]
            self.template = self.template or meta["template"]
        else:
            maps = {**row.maps, meta["name"]: map_entry(entry)}
            self.rows[scan_id] = Row(subject, visit, row.scan, maps)
            self.map_spaces[meta["name"]] = meta["space"]
            if meta["on_template"]:
                self.maps_on_template.add(meta["name"])
        self.keys[meta["digest"]] = entry.key

    def _event(self, meta: dict[str, Any]) -> None:
        subject, visit = level = meta["subject"], meta["visit"]
        match meta["action"]:
            case "covariates":
                self.columns.update(dict.fromkeys(meta["values"]))
                self.covariates[level].update(meta["values"])
                if meta["origin"] != "correction":
                    self.imported[level].update(meta["values"])
                for column in meta.get("overrides", ()):
                    for each in self.visits.get(subject, ()):
                        self.covariates[subject, each].pop(column, None)
            case "measured":
                self.columns.update(dict.fromkeys(meta["values"]))
                self.measured[meta["digest"]].update(meta["values"])
            case "exclude":
                self.excluded[level] = meta["reason"]
            case "include":
                self._include(subject, visit)
            case "withdraw":
                self.withdrawn[subject] = meta["reason"]
            case "readmit":
                self.withdrawn.pop(subject, None)
            case "time":
                self.time = {"column": meta["column"], "unit": meta["unit"]}
            case "seen":
                self.stamps[subject, visit] = meta["stamp"]

    def _include(self, subject: str, visit: str | None) -> None:
        reason = self.excluded.pop((subject, None), None)
        for each in self.visits.get(subject, ()):
            if visit in (None, each):
                self.excluded.pop((subject, each), None)
            elif reason is not None:
                self.excluded.setdefault((subject, each), reason)

    def exclusion(self, row: Row) -> str | None:
        """Why a scan is excluded, if it is."""
        return self.excluded.get(row.id, self.excluded.get((row.subject, None)))

    def values(self, row: Row) -> dict[str, Value]:
        """A scan's covariates: its visit's values over its subject's."""
        measured = self.measured.get(row.scan.digest, {}) if row.scan else {}
        of_subject = self.covariates.get((row.subject, None), {})
        return {**measured, **of_subject, **self.covariates.get(row.id, {})}
