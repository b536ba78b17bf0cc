"""A study's definition as data. Reading one runs no code."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from morpho.errors import StoreError
from morpho.schema.connection import Archive
from morpho.schema.keys import digest, plain
from morpho_store import Entry, Item


@dataclass(frozen=True)
class Definition:
    """The arguments of `Study`, which documents them, and the conditions of its cohort."""

    formula: str
    contrast: str | None
    conditions: tuple[str, ...]
    bandwidth: float
    degree: int | str
    correction: str
    permutations: int
    seed: int
    tail: str
    cluster_threshold: float
    blocks: str | None
    whole_blocks: bool
    smoothness: float | str
    space: str
    sphere: int | str
    parts: tuple[str, ...] | None

    def to_json(self) -> dict[str, Any]:
        return plain(asdict(self))

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Definition:
        settings: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value for name, value in data.items()
        }
        try:
            return cls(**settings)
        except TypeError as error:
            raise StoreError(
                f"A stored study has unknown settings; upgrade morpho. ({error})"
            ) from error


def latest_definitions(archive: Archive) -> dict[str, Entry]:
    """By study name, the record of the definition that it was last run with."""
    return {entry.meta["name"]: entry for entry in archive.entries("study")}


def definition_items(archive: Archive, name: str, definition: Definition) -> list[Item]:
    """A record that makes this the study's definition, unless it is already."""
    latest = latest_definitions(archive).get(name)
    meta = {"name": name, "definition": definition.to_json()}
    if latest is not None and latest.meta == meta:
        return []
    return [Item(digest("study", meta, latest and latest.key), "study", meta)]
