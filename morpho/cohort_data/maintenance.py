"""Care of the store itself: checking, rebuilding, reclaiming space and packing."""

from __future__ import annotations

import os
import warnings
from dataclasses import asdict
from pathlib import Path

import pandas as pd

import morpho_store
from morpho.errors import InputError, MorphoWarning, command, listing
from morpho.runtime.paths import as_path
from morpho.schema.connection import KINDS, Archive, store_errors
from morpho.schema.ledger import Change, Ledger, label
from morpho.schema.results import record_of
from morpho_store import Store, Stray

WITHDRAWAL, COPY = "withdrawal", "conflicted copy"  # kinds of fault that are no damage

_RECOMPUTABLE = ("cache",)


def verify(archive: Archive) -> pd.DataFrame:
    archive = archive.today
    with store_errors():
        damages = archive.store.verify()
        archive.refresh()
        strays = archive.store.strays()
    results = {entry.key for entry in archive.entries("result")}
    records = [
        (WITHDRAWAL, damage.owner, damage.file, _unfinished(damage.owner), [])
        if damage.kind == "purge"
        else (
            *(damage.kind, _described(archive, damage.key), damage.file, damage.problem),
            [key for key in (damage.key, *damage.dependents) if key in results],
        )
        for damage in damages
    ]
    records += [(COPY, "", s.name, copy_problem(s), []) for s in strays if s.role != "other"]
    return pd.DataFrame(records, columns=["kind", "record", "file", "problem", "results"])


def _unfinished(subject: str) -> str:
    return (
        f"The withdrawal{f' of {subject}' * bool(subject)} is not finished, so their data may "
        f"still be on the disk. The next change to the store finishes it, as does {command('gc')}."
    )


def copy_problem(stray: Stray) -> str:
    """What a conflicted copy means for the store's keeper."""
    if lost := lost_changes(stray):
        return (
            f"This conflicted copy of the catalog has changes that the store lacks: {lost}. Two "
            "computers changed the store at once. Make those changes again, then delete the copy."
        )
    if stray.role == "data":
        return "A conflicted copy, as a sync client makes. Delete it if no record is damaged."
    return (
        f"A conflicted copy of the {stray.role}, as a sync client makes. Check in "
        f"{command('history')} that no computer's changes are missing, then delete it."
    )


def lost_changes(stray: Stray) -> str:
    changes = []
    for entry in stray.lost:
        if entry.kind in Ledger.RECORD_KINDS:
            change = Change.of(entry)
            what = change.action or f"add {change.name or entry.kind}"
            changes.append(f"{what} {label(change.subject, change.visit)}".strip())
        elif entry.kind == "result":
            changes.append(f"a result of {record_of(entry).study!r}")
        elif entry.kind == "freeze":
            changes.append("a freeze")
    return listing(dict.fromkeys(changes))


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
