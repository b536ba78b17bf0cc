"""The records that say how each study is defined."""

from __future__ import annotations

from morpho.schema.connection import Archive
from morpho.schema.keys import digest
from morpho.schema.settings import Definition
from morpho_store import Entry, Item


def _latest(archive: Archive) -> dict[str, Entry]:
    return {entry.meta["name"]: entry for entry in archive.entries("study")}


def latest_definitions(archive: Archive) -> dict[str, Definition]:
    """By study name, the definition that it was last run with."""
    return {n: Definition.from_json(e.meta["definition"]) for n, e in _latest(archive).items()}


def definition_items(archive: Archive, name: str, definition: Definition) -> list[Item]:
    """A record that makes this the study's definition, unless it is already."""
    latest = _latest(archive).get(name)
    meta = {"name": name, "definition": definition.to_json()}
    if latest is not None and latest.meta == meta:
        return []
    return [Item(digest("study", meta, latest and latest.key), "study", meta)]
