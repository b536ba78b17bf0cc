"""The records that say how each study is defined."""

from __future__ import annotations

import warnings
from typing import Any

from morpho.errors import MorphoWarning, joined
from morpho.schema.connection import Archive
from morpho.schema.keys import digest
from morpho.schema.settings import Definition
from morpho_store import Entry, Item


def _latest(archive: Archive) -> dict[str, Entry]:
    """A freeze has the studies from before it, and its own; today has none of a freeze's."""
    entries, own = archive.entries("study"), (None, archive.frozen_as)
    return {entry.meta["name"]: entry for entry in entries if entry.meta.get("freeze") in own}


def latest_definitions(archive: Archive) -> dict[str, Definition]:
    """By study name, the definition that it was last run with."""
    return {n: Definition.from_json(e.meta["definition"]) for n, e in _latest(archive).items()}


def definition_items(archive: Archive, name: str, definition: Definition) -> list[Item]:
    """A record that makes this the study's definition, unless it is already."""
    latest = _latest(archive).get(name)
    meta: dict[str, Any] = {"name": name, "definition": definition.to_json()}
    if latest is not None and latest.meta["definition"] == meta["definition"]:
        return []
    if latest is not None:
        _warn_of_another_question(name, Definition.from_json(latest.meta["definition"]), definition)
    if archive.frozen_as:
        meta["freeze"] = archive.frozen_as
    return [Item(digest("study", meta, latest and latest.key), "study", meta)]


def copy_spaces(source: Archive, target: Archive, data: Any) -> None:
    """Give another store the spheres, masks and atlases that a definition or a question names."""
    if isinstance(data, dict | list):
        for value in data.values() if isinstance(data, dict) else data:
            copy_spaces(source, target, value)
    elif isinstance(data, str) and data in source and source.entry(data).kind == "space":
        target.put([Item(data, "space", source.entry(data).meta, source.read(data))])


def _warn_of_another_question(name: str, old: Definition, new: Definition) -> None:
    """Other settings refine a study. Another formula, contrast or selection replaces it."""
    asked = [
        {"formula": d.formula, "contrast": d.contrast, "selection": " and ".join(d.conditions)}
        for d in (old, new)
    ]
    changes = [
        f"the {what} {now or 'none'!r} in place of {then or 'none'!r}"
        for (what, then), now in zip(asked[0].items(), asked[1].values(), strict=True)
        if (then or "").split() != (now or "").split()
    ]
    if changes:
        warnings.warn(
            f"The study {name!r} now has {joined(changes)}. Its earlier results stay, but are no "
            "longer current, and a rerun will not repeat them as they were. To keep both, give "
            "each its own name, or plan them as a battery.",
            MorphoWarning,
            stacklevel=2,
        )
