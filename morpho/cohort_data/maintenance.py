"""Care of the store itself: checking, rebuilding, reclaiming space and packing."""

from __future__ import annotations

import os
import warnings
from dataclasses import asdict
from pathlib import Path

import pandas as pd

import morpho_store
from morpho.errors import InputError, MorphoWarning
from morpho.runtime.paths import as_path
from morpho.schema.connection import KINDS, Archive, store_errors
from morpho.schema.ledger import Change, label
from morpho.schema.results import record_of
from morpho_store import Store

_RECOMPUTABLE = ("cache",)


def verify(archive: Archive) -> pd.DataFrame:
    archive = archive.today
    with store_errors():
        damages = archive.store.verify()
    archive.refresh()
    results = {entry.key for entry in archive.entries("result")}
    records = [
        (
            *(damage.kind, _described(archive, damage.key), damage.file, damage.problem),
            [key for key in (damage.key, *damage.dependents) if key in results],
        )
        for damage in damages
    ]
    return pd.DataFrame(records, columns=["kind", "record", "file", "problem", "results"])


def _described(archive: Archive, key: str) -> str:
    if key not in archive:
        return key
    entry = archive.entry(key)
    if entry.kind in ("scan", "map", "event"):
        change = Change.of(entry)
        return f"{label(change.subject, change.visit)} {change.name or ''}".strip()
    if entry.kind == "result":
        return f"{key} ({record_of(entry).study}: {record_of(entry).measure})"
    return entry.owner or key


def rebuild(path: str | os.PathLike[str], accept_loss: bool) -> None:
    def lost(what: str) -> None:
        warnings.warn(what, MorphoWarning, stacklevel=2)

    with store_errors():
        Store.rebuild(as_path(path, "The store").absolute(), KINDS, lost if accept_loss else None)


def collect(archive: Archive) -> dict[str, int]:
    archive.require_writable()
    with store_errors():
        return asdict(archive.store.gc(_RECOMPUTABLE))


def pack(archive: Archive, file: str | os.PathLike[str]) -> Path:
    if archive.freeze is not None:
        raise InputError(
            f"A pack holds the whole store, and not only {archive.freeze.name!r}. Pack today's "
            "cohort; its freezes go with it."
        )
    target = as_path(file, "The packed file").absolute()
    if target.is_file() and target.stat().st_size:
        try:
            Store.open(target)
        except morpho_store.StoreError:
            raise InputError(f"{target} exists, and is no packed store. Name a new file.") from None
    with store_errors():
        return archive.store.pack(target, _RECOMPUTABLE)


def unpack(archive: Archive, folder: str | os.PathLike[str]) -> Archive:
    target = as_path(folder, "The new store").absolute()
    with store_errors():
        archive.store.unpack(target, _RECOMPUTABLE)
    return Archive(target)
