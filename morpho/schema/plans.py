"""A battery's plan as a record: its tests, kept with the date on which they were decided."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from morpho.schema.connection import Archive
from morpho.schema.keys import digest, plain
from morpho.schema.settings import Definition
from morpho_store import Entry, Item


class Planned(NamedTuple):
    """One test. ``measure`` has a "name" and options, or is a measure's stored form."""

    measure: dict[str, Any]
    definition: Definition


class Plan(NamedTuple):
    name: str
    tests: tuple[Planned, ...]
    note: str = ""

    @property
    def id(self) -> str:
        """A hash of what is tested, whenever it was stored."""
        return digest("plan", self.name, _tests_json(self.tests))[:16]


def _tests_json(tests: Sequence[Planned]) -> list[dict[str, Any]]:
    return plain([{"measure": t.measure, "definition": t.definition.to_json()} for t in tests])


def _plan_of(entry: Entry) -> Plan:
    meta = entry.meta
    tests = (Planned(t["measure"], Definition.from_json(t["definition"])) for t in meta["tests"])
    return Plan(meta["name"], tuple(tests), meta["note"])


def _latest(archive: Archive) -> dict[str, Entry]:
    entries, own = archive.entries("plan"), (None, archive.frozen_as)
    return {entry.meta["name"]: entry for entry in entries if entry.meta.get("freeze") in own}


def latest_plans(archive: Archive) -> dict[str, Plan]:
    """By battery name."""
    return {name: _plan_of(entry) for name, entry in _latest(archive).items()}


def versions(archive: Archive, name: str) -> dict[str, str]:
    """By id, when each version of a plan was first stored, on any freeze. Oldest first."""
    times: dict[str, str] = {}
    for entry in archive.today.entries("plan"):
        if entry.meta["name"] == name:
            for each in (entry.meta["id"], _plan_of(entry).id):  # a withdrawal may have reworded it
                times.setdefault(each, entry.time)
    return times


def plan_items(archive: Archive, plan: Plan) -> list[Item]:
    """A record that makes this the battery's plan, unless it is already."""
    latest = _latest(archive).get(plan.name)
    if latest is not None and (old := _plan_of(latest)).id == plan.id and old.note == plan.note:
        return []
    meta = {"name": plan.name, "id": plan.id, "tests": _tests_json(plan.tests), "note": plan.note}
    meta |= {"freeze": archive.frozen_as} if archive.frozen_as else {}
    return [Item(digest("plan", meta, latest and latest.key), "plan", meta)]
