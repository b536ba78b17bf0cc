"""An open store as morpho sees it: known record kinds, morpho's errors, and the ledger."""

from __future__ import annotations

import copy
import gc
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from threading import RLock
from typing import Any

import morpho_store
from morpho.errors import InputError, StoreError, command
from morpho.io.tables.ids import id_key
from morpho.runtime.paths import as_path
from morpho.schema.freezes import Freeze, find_freeze
from morpho.schema.keys import digest
from morpho.schema.ledger import Ledger
from morpho_store import Entry, Item, Staged, Store

# The newest version of each record kind that this morpho reads. See docs/store-format.md.
KINDS = dict.fromkeys(
    (
        *("scan", "map", "space", "event", "study", "freeze", "plan"),
        *("template", "degree", "support", "roster", "statistic", "result", "cache"),
        "harmonization",
    ),
    1,
)


@contextmanager
def store_errors() -> Iterator[None]:
    """Raise the store's errors as morpho's."""
    try:
        yield
    except morpho_store.StoreError as error:
        raise StoreError(str(error)) from error


@contextmanager
def uncollected() -> Iterator[None]:
    """Pause the cycle collector, which would take most of the time of building many objects."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class Archive:
    """One store, shared by a cohort, its views, its studies and their results.

    One that `at` gives shows the cohort of a freeze, with its own studies and results.
    """

    def __init__(self, path: str | os.PathLike[str], create: bool = False) -> None:
        self.path = as_path(path, "The store").absolute()
        with store_errors(), uncollected():
            self.store = Store.open(self.path, create=create, versions=KINDS)
        self.today = self
        self.freeze: Freeze | None = None
        self._frozen: dict[str, Archive] = {}
        self._lock = RLock()
        self._forget()

    def _forget(self) -> None:
        self._ledger = Ledger()
        self._replayed: int | None = None  # the generation that the ledger shows,
        self._seen = -1  # and its last entry
        self._listed: tuple[int, dict[str, list[Entry]]] = -1, {}

    def at(self, name: str | None) -> Archive:
        """The same store at a freeze or an ISO time; with None, as it is today."""
        if name is None:
            return self.today
        with self._lock:
            if name not in self._frozen:
                self.refresh()
                frozen = copy.copy(self.today)
                frozen.freeze = find_freeze(self.store.entries(), name)
                frozen._forget()
                self._frozen[name] = frozen
            return self._frozen[name]

    @property
    def frozen_as(self) -> str | None:
        return self.freeze.name if self.freeze else None

    def __copy__(self) -> Archive:
        other = object.__new__(Archive)
        vars(other).update(vars(self))
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, (self.path, self.frozen_as)

    def __contains__(self, key: str) -> bool:
        return key in self.store

    def filed(self, key: str) -> str:
        """A result's id here. A freeze keeps its own apart from today's, but shares the earlier."""
        if self.freeze is None or (key in self and self.freeze.holds(self.entry(key))):
            return key
        return digest(key, self.freeze.name)[: len(key)]

    def shown(self, entries: list[Entry]) -> list[Entry]:
        """Those of the catalog's entries that belong to the freeze, if there is one."""
        return self.freeze.among(entries) if self.freeze else entries

    @property
    def generation(self) -> int | None:
        """The commit that the ledger showed when it was last asked for."""
        return self._replayed

    def refresh(self) -> None:
        """Take in what other processes have committed."""
        with store_errors():
            self.store.refresh()

    def ledger(self) -> Ledger:
        """The cohort as it stands now."""
        with self._lock, store_errors():
            self.store.refresh()
            generation = self.store.generation
            if generation != self._replayed:
                # An interruption leaves these unset, so that the next call starts afresh.
                seen, self._seen, replayed, self._replayed = self._seen, -1, self._replayed, None
                news = self.store.entries(after=seen)
                if seen < 0 or generation < (replayed or 0) or any(map(Ledger.erases, news)):
                    told, self._ledger, seen = self._ledger.told, Ledger(), -1
                    self._ledger.told, news = told, self.store.entries()
                with uncollected():
                    changes = [entry for entry in news if entry.kind in Ledger.RECORD_KINDS]
                    self._ledger.replay(self.shown(changes))
                self._seen, self._replayed = news[-1].sequence if news else seen, generation
            return self._ledger

    def entries(self, kind: str) -> list[Entry]:
        """The catalog's entries of one kind, oldest first."""
        with self._lock, store_errors():
            if self._listed[0] != (generation := self.store.generation):
                by_kind = defaultdict(list)
                for entry in self.shown(self.store.entries()):
                    by_kind[entry.kind].append(entry)
                self._listed = generation, by_kind
            return list(self._listed[1].get(kind, ()))

    def entry(self, key: str) -> Entry:
        with store_errors():
            return self.store.entry(key)

    def read(self, key: str, names: Sequence[str] | None = None) -> dict[str, Any]:
        with store_errors():
            return dict(self.store.read(key, names))

    def write(self, items: Sequence[Item]) -> Staged:
        """Write records without committing them; any process may."""
        self.require_writable()
        if any(item.kind in Ledger.RECORD_KINDS for item in items):
            self.require_today()
        if self.freeze:  # its rosters have the names of that time, which a withdrawal must find
            then = {"as_of": self.freeze.sequence}
            items = [
                replace(i, meta={**i.meta, **then}) if i.kind == "roster" else i for i in items
            ]
        with store_errors():
            return self.store.write(items)

    @contextmanager
    def exclusive(self) -> Iterator[Ledger]:
        """Keep other writers out, and give the cohort as it then stands.

        A check that guards a write belongs inside, together with the write. Keep long work outside.
        """
        with store_errors(), nullcontext() if self.store.read_only else self.store.exclusive():
            yield self.ledger()

    def commit(self, staged: Sequence[Staged], subjects: Iterable[str] = ()) -> None:
        """Commit records, unless they draw on a subject who has withdrawn meanwhile."""
        with self.today.exclusive() as ledger:
            if withdrawn := _withdrawn_among(ledger, subjects):
                self.erase_unsaved(key for each in staged for key in each.keys)
                raise StoreError(
                    f"{', '.join(withdrawn)} withdrew while this ran, so its outcome was not "
                    "saved. Run it again."
                )
            self.store.commit(*staged)

    def erase_unsaved(self, keys: Iterable[str]) -> None:
        """Take records off the disk that were written, and will not be committed."""
        with self.exclusive():
            self.store.purge([key for key in keys if key not in self])

    def put(self, items: Sequence[Item], subjects: Iterable[str] = ()) -> None:
        """Write and commit, as one step, the items that the store lacks."""
        items = [item for item in items if item.key not in self]
        if items:
            self.commit([self.write(items)], {*subjects, *(item.owner for item in items)})

    def require_writable(self) -> None:
        if self.store.read_only:
            raise StoreError(
                f"{self.path} is read-only, and this would add to it. Stored results can be "
                "read; for new work, use a writable copy of the store's folder, or make one with "
                f"{command('unpack', 'folder')}."
            )

    def require_today(self) -> None:
        if self.freeze is not None:
            raise InputError(
                f"This is the cohort at {self.freeze.name!r}, which never changes. Change today's "
                "cohort; a new freeze of this one can then take new columns from it."
            )


def _withdrawn_among(ledger: Ledger, subjects: Iterable[str]) -> list[str]:
    """Also by a name that they had before a regrouping."""
    gone = {name for name in subjects if name not in ledger.visits} if ledger.withdrawn else set()
    gone |= {ledger.withdrawn_aliases.get(digest(id_key(name)), name) for name in gone}
    return sorted(gone & ledger.withdrawn.keys())


@lru_cache(maxsize=4)
def _opened(path: Path) -> Archive:
    return Archive(path)


def _reopen(path: Path, freeze: str | None = None) -> Archive:
    """The same store in a worker process, which keeps it open between tasks."""
    archive = _opened(path)
    archive.refresh()
    return archive.at(freeze)
