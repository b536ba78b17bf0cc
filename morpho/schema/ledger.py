"""The state of a cohort, replayed from its scans, maps and events in the catalog."""

from __future__ import annotations

import copy
import uuid
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import msgspec

from morpho.errors import StoreError
from morpho_store import Entry, Item, from_json

ScanId = tuple[str, str]  # subject, visit
Level = tuple[str, str | None]  # subject, and a visit or None for all of the subject's visits
Value = float | str | None


# These are never changed once they are in a ledger. A cohort has one for each scan, and structs
# are built, straight from JSON, several times faster than dataclasses.
class ScanEntry(msgspec.Struct):
    """What the catalog says of one fitted scan."""

    subject: str
    visit: str
    digest: str  # of the subject, the visit, the source and how it was fitted
    source: str  # digest of the files or arrays that it came from
    parts: dict[str, list[str]]  # the surfaces of each part
    degree: int  # the lowest of its parts
    template: str | None  # what its spheres are registered to
    space: str | None  # where its affine leads
    aliases: tuple[str, ...]
    flags: tuple[str, ...]
    stamp: str
    key: str = ""


class MapEntry(msgspec.Struct):
    """What the catalog says of one scan's imported map."""

    key: str
    digest: str
    space: str  # key of the spheres or grid that it lies on
    parts: list[str]
    amount: bool = False  # resampled so that its sum was kept
    sketch: Sequence[float] = ()  # a few numbers by which a copy is found


class Row(msgspec.Struct):
    """The data of one visit of one subject."""

    subject: str
    visit: str
    scan: ScanEntry | None = None
    maps: dict[str, MapEntry] = msgspec.field(default_factory=dict)

    @property
    def id(self) -> ScanId:
        return self.subject, self.visit


class Move(msgspec.Struct):
    """One scan's part in a regrouping."""

    old: ScanId
    new: ScanId
    keys: list[str]  # of the items that go along, besides those that earlier moves brought
    history: list[str]  # keys of a dissolved subject's other events, which become the new one's


class Change(msgspec.Struct):
    """A scan, a map or an event, as a cohort's history reads it."""

    subject: str
    visit: str | None
    action: str | None = None  # of an event
    name: str | None = None  # of a map
    replaces: str | None = None
    aliases: Sequence[str] = ()
    digest: str = ""
    values: dict[str, Any] = msgspec.field(default_factory=dict)
    overrides: Sequence[str] = ()
    origin: str | None = None
    reason: str | None = None
    source: str | None = None
    column: str | None = None
    unit: str | None = None
    settings: dict[str, Any] | None = None  # that a summary was measured with
    moves: Sequence[Move] = ()

    @classmethod
    def of(cls, entry: Entry) -> Change:
        return msgspec.convert(from_json(entry.meta_json), cls)


def label(subject: str, visit: str | None) -> str:
    """A scan's name in messages."""
    return f"{subject} ({visit})" if visit else subject


def event(action: str, subject: str = "", visit: str | None = None, **details: Any) -> Item:
    """A change to the cohort. A withdrawal has no owner, so that it outlives its subject."""
    meta = {"action": action, "subject": subject, "visit": visit, **details}
    owner = "" if action in ("withdraw", "readmit") else subject
    return Item(uuid.uuid4().hex[:24], "event", meta, owner=owner)


def same_events(some: Sequence[Item], others: Sequence[Item]) -> bool:
    return [item.meta for item in some] == [item.meta for item in others]


_decode_scan = msgspec.json.Decoder(ScanEntry).decode


def scan_entry(entry: Entry) -> ScanEntry:
    try:
        scan = _decode_scan(entry.meta_json)
    except msgspec.DecodeError:  # text that only `from_json` reads
        scan = msgspec.convert(from_json(entry.meta_json), ScanEntry)
    scan.key = entry.key
    return scan


def unsaved_scan(item: Item) -> ScanEntry:
    """What the catalog will say of a scan that has just been fitted."""
    return msgspec.convert(item.meta, ScanEntry)


def map_entry(entry: Entry, meta: dict[str, Any] | None = None) -> MapEntry:
    meta = meta or entry.meta
    amount = meta.get("amount", False)
    return MapEntry(
        entry.key, meta["digest"], meta["space"], meta["parts"], amount, meta.get("sketch", ())
    )


class Ledger:
    """Everything that is known of a cohort without opening a record."""

    RECORD_KINDS = frozenset({"scan", "map", "event"})

    def __init__(self) -> None:
        self.rows: dict[ScanId, Row] = {}
        self.visits: dict[str, list[str]] = {}
        self.aliases: dict[str, ScanId | None] = {}  # None where several scans share one
        self.stamps: dict[ScanId, str] = {}  # sizes and times of the source files, as last seen
        self.keys: dict[str, str] = {}  # of every scan and map by digest, replaced ones too
        self.map_spaces: dict[str, str] = {}
        self.maps_on_template: set[str] = set()  # those that take their anatomy from the surfaces
        self.template: str | None = None
        # These two may share a level's values, which are therefore replaced and never changed.
        self.covariates: dict[Level, dict[str, Value]] = {}
        self.imported: dict[Level, dict[str, Value]] = {}  # as last in a table
        self.corrected: dict[tuple[str, str], set[Value]] = {}  # old values, by subject and column
        self.measured: dict[str, dict[str, Value]] = {}  # by scan digest
        self.columns: dict[str, str | None] = {}  # "text" or "number", in order of appearance
        self.had_text: set[str] = set()  # columns; the others have only ever held numbers
        self.sources: dict[str, str] = {}  # the table that first gave each column
        self.exact: set[str] = set()  # IDs that a table told apart from a similar one
        self.excluded: dict[Level, str] = {}
        self.withdrawn: dict[str, str] = {}
        self.withdrawn_aliases: dict[str, str] = {}  # subjects, by the digest of another name
        self.withdrawals: Counter[str] = Counter()
        self.withdrawn_data: dict[str, str] = {}  # subjects, by the digest of their moved data
        self.carried: dict[ScanId, set[str]] = {}  # keys of the items that regrouping brought
        self.homes: dict[str, ScanId] = {}  # and the reverse
        self.inherited: dict[str, set[str]] = {}  # keys of dissolved subjects' events, by heir
        self.former: dict[ScanId, ScanId] = {}  # scans, by their name under a dissolved subject
        self.time: dict[str, Any] = {}
        self.derived: dict[Any, Any] = {}  # tables made from this state; emptied when it changes
        self.indexes: dict[str, Any] = {}  # of names, which only grow
        self.sketches: dict[str, Sequence[float]] = {}  # of maps that were stored without one
        self.told: set[str] = set()  # warnings that need not be given again
        self._shape: tuple[Any, ...] = ()  # the last event's columns and types
        self._parts: dict[str, list[str]] = {}  # the last scan's, which the next may share

    @staticmethod
    def erases(entry: Entry) -> bool:
        """Whether earlier entries vanished with this one, so that replay must start again."""
        return entry.kind == "event" and not entry.owner and entry.meta["action"] == "withdraw"

    def replay(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            if entry.kind == "event":
                self._event(from_json(entry.meta_json))
            elif entry.kind == "scan":
                self._scan(scan_entry(entry))
            else:
                self._map(entry, from_json(entry.meta_json))
        if entries:
            self.derived = {}

    def imagining(self, scans: Iterable[tuple[ScanId, Sequence[str]]]) -> Ledger:
        """A copy, to be read only, that also has these scans with their aliases."""
        other = copy.copy(self)
        other.rows, other.aliases = dict(self.rows), dict(self.aliases)
        other.visits = {subject: list(visits) for subject, visits in self.visits.items()}
        other.derived, other.indexes = {}, {}
        for scan_id, aliases in scans:
            other.rows[scan_id] = other._row(scan_id, aliases)
        return other

    def _row(self, scan_id: ScanId, aliases: Sequence[str]) -> Row:
        for alias in aliases:
            if self.aliases.setdefault(alias, scan_id) != scan_id:
                self.aliases[alias] = None
        if (row := self.rows.get(scan_id)) is None:
            self.visits.setdefault(scan_id[0], []).append(scan_id[1])
        return row or Row(*scan_id)

    def _scan(self, scan: ScanEntry) -> None:
        if scan.parts == self._parts and list(scan.parts) == list(self._parts):
            scan.parts = self._parts
        self._parts = scan.parts
        # A mended record is committed anew, perhaps after its move.
        subject, visit = scan_id = self.homes.get(scan.key) or (scan.subject, scan.visit)
        self.rows[scan_id] = Row(subject, visit, scan, self._row(scan_id, scan.aliases).maps)
        self.stamps[scan_id] = scan.stamp
        self.template = self.template or scan.template
        self.keys[scan.digest] = scan.key

    def _map(self, entry: Entry, meta: dict[str, Any]) -> None:
        subject, visit = scan_id = meta["subject"], meta["visit"]
        row = self._row(scan_id, meta.get("aliases", ()))
        maps = {**row.maps, meta["name"]: map_entry(entry, meta)}
        self.rows[scan_id] = Row(subject, visit, row.scan, maps)
        self.map_spaces[meta["name"]] = meta["space"]
        if meta["on_template"]:
            self.maps_on_template.add(meta["name"])
        self.keys[meta["digest"]] = entry.key

    def _event(self, meta: dict[str, Any]) -> None:
        subject, visit = level = meta["subject"], meta["visit"]
        match meta["action"]:
            case "covariates":
                self._covariates(level, meta)
            case "measured":
                self.columns.update(dict.fromkeys(meta["values"], "number"))
                self.measured.setdefault(meta["digest"], {}).update(meta["values"])
            case "exclude":
                self.excluded[level] = meta["reason"]
            case "include":
                self._include(subject, visit)
            case "withdraw":
                self.withdrawn[subject] = meta["reason"]
                self.withdrawn_aliases |= dict.fromkeys(meta.get("aliases", ()), subject)
                self.withdrawals[subject] += 1
                self.withdrawn_data |= dict.fromkeys(meta.get("moved", ()), subject)
                self._forget_moves(subject)
            case "regroup":
                self._regroup(msgspec.convert(meta["moves"], list[Move]), set(meta["dissolved"]))
            case "readmit":
                self.withdrawn.pop(subject, None)
            case "time":
                self.time = {"column": meta["column"], "unit": meta["unit"]}
            case "seen":
                self.stamps[subject, visit] = meta["stamp"]
            case action:
                raise StoreError(f"The store has an event {action!r}; upgrade morpho to read it.")

    def _covariates(self, level: Level, meta: dict[str, Any]) -> None:
        subject, values, columns = level[0], meta["values"], self.columns
        shape = (*values, *map(type, values.values()))
        for column, value in () if shape == self._shape else values.items():
            if column not in columns:
                columns[column], self.sources[column] = None, meta.get("source", "")
            if value is not None:
                columns[column] = "text" if type(value) is str else "number"
            if type(value) is str:
                self.had_text.add(column)
        self._shape = shape
        stored = self.covariates.get(level, {})
        if meta["origin"] == "correction":
            for column, value in values.items():
                old = self.corrected.get((subject, column), set()) | {stored.get(column)}
                self.corrected[subject, column] = old - {value}
        else:
            imported = self.imported.get(level)
            self.imported[level] = imported | values if imported else values
        self.covariates[level] = stored | values if stored else values
        if meta.get("exact"):
            self.exact.add(subject)
        for column in meta.get("overrides", ()):
            for visit in self.visits.get(subject, ()):
                if column in (own := self.covariates.get((subject, visit), {})):
                    self.covariates[subject, visit] = {k: v for k, v in own.items() if k != column}

    def _regroup(self, moves: list[Move], dissolved: set[str]) -> None:
        """All scans leave before any arrives, so that two can swap. Some may have been purged."""
        # A scan's other names follow it only where its own ceases, as its row in a table does.
        taken = {move.new for move in moves}
        places = {
            m.old: m.new
            for m in moves
            if m.old[0] in dissolved or (m.old[0] == m.new[0] and m.old not in taken)
        }
        bequeathed = {subject: self.inherited.pop(subject, set()) for subject in dissolved}
        left = [
            (self.rows.pop(m.old, None), self.stamps.pop(m.old, ""), self.carried.pop(m.old, set()))
            for m in moves
        ]
        for move, (row, stamp, keys) in zip(moves, left, strict=True):
            self.excluded.pop(move.old, None)
            self.carried[move.new] = keys.union(move.keys)
            self.homes |= dict.fromkeys(self.carried[move.new], move.new)
            history = self.inherited.setdefault(move.new[0], set())
            history.update(move.history, bequeathed.get(move.old[0], ()))
            if row:
                self.rows[move.new] = Row(*move.new, row.scan, row.maps)
                self.stamps[move.new] = stamp
        self.visits = {}
        for subject, visit in self.rows:
            self.visits.setdefault(subject, []).append(visit)
        named = ((name, scan and places.get(scan, scan)) for name, scan in self.aliases.items())
        self.aliases = {name: scan if scan in self.rows else None for name, scan in named}
        former = {old: places.get(now, now) for old, now in self.former.items()}
        former |= {old: new for old, new in places.items() if old[0] in dissolved}
        self.former = {old: now for old, now in former.items() if old[0] not in self.visits}
        for (subject, visit), now in self.former.items():
            if not visit and now in self.rows:
                self.aliases[subject] = now
        for by_level in (self.covariates, self.imported, self.corrected, self.excluded):
            for level in [level for level in by_level if level[0] in dissolved]:
                del by_level[level]  # type: ignore[arg-type]
        self.indexes = {}

    def _forget_moves(self, subject: str) -> None:
        self.inherited.pop(subject, None)
        if self.carried:
            self.carried = {scan: keys for scan, keys in self.carried.items() if scan[0] != subject}
            self.homes = {key: scan for key, scan in self.homes.items() if scan[0] != subject}
            self.former = {old: now for old, now in self.former.items() if now[0] != subject}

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

    def cells(self, rows: Sequence[Row]) -> dict[str, list[Value]]:
        """The `values` of many scans by column, with None where a scan lacks one."""
        nothing: dict[str, Value] = {}
        find, measured = self.covariates.get, self.measured.get
        layers = [
            [measured(row.scan.digest, nothing) if row.scan else nothing for row in rows],
            [find((row.subject, None), nothing) for row in rows],
            [find((row.subject, row.visit), nothing) for row in rows],
        ]
        unused = set(self.columns)
        for values in chain.from_iterable(layers):
            if values and unused:
                unused.difference_update(values)
        blank = dict.fromkeys(name for name in self.columns if name not in unused)
        cells: list[Value] = []
        for of_scan, of_subject, of_visit in zip(*layers, strict=True):
            cells += {**blank, **of_scan, **of_subject, **of_visit}.values()
        return {name: cells[i :: len(blank)] for i, name in enumerate(blank)}
