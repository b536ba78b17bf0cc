"""Make many records, on this machine's cores or a Dask cluster, and commit them as they come."""

from __future__ import annotations

import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any, Generic, TypeVar

from morpho.errors import AT_COMMAND_LINE, StoreError, command_line
from morpho.runtime import resources
from morpho.runtime.progress import track
from morpho.runtime.threads import running, thread_map
from morpho.schema.connection import Archive
from morpho.schema.ledger import Change, Ledger
from morpho_store import Item, Staged

T = TypeVar("T")
R = TypeVar("R")

_COMMIT_SECONDS = 10.0  # the most work that a killed process loses
_ITEMS_PER_COMMIT = 2500
_JOBS_PER_TASK = 32


@dataclass
class _Made(Generic[R]):
    """The outcome of one job, and whatever records are ready with it."""

    outcome: R
    owners: dict[str, str]  # of the job's items, by their keys
    items: list[Item] = field(default_factory=list)  # that are still to be written
    staged: list[Staged] = field(default_factory=list)
    job: Any = None  # kept only for a guard
    midway: bool = False  # the next job's items are in the same records

    @classmethod
    def of(cls, items: list[Item], outcome: R) -> _Made[R]:
        return cls(outcome, {item.key: item.owner for item in items}, items)


class Guard(ABC, Generic[T, R]):
    """Checks, under the writer lock, that what jobs were planned on still holds.

    Make it before the planning. Jobs that fail the check are not committed, and wait in
    ``overtaken`` to be planned again.
    """

    def __init__(self, archive: Archive) -> None:
        archive.refresh()
        self.archive, self._next = archive, archive.store.next_sequence
        self.overtaken: list[T] = []

    def notice(self, kind: str, change: Change) -> None:
        """Take in a scan, a map or an event that another writer has committed."""

    @abstractmethod
    def judge(self, ledger: Ledger) -> Callable[[T, R], bool]:
        """The check for the jobs of one commit, which is given each job and its outcome in turn."""

    def size(self, job: T) -> int:
        """The bytes that it takes to keep a job until its commit."""
        return 0

    def _commit(self, made: list[_Made[R]], staged: list[Staged]) -> list[_Made[R]]:
        archive = self.archive
        with archive.exclusive() as ledger:
            for entry in archive.store.entries(after=self._next - 1):
                if entry.kind in Ledger.RECORD_KINDS:
                    self.notice(entry.kind, Change.of(entry))
            holds, kept, lost = self.judge(ledger), [], dict[str, str]()
            vanished = archive.store.vanished(*staged)
            for each in made:
                if holds(each.job, each.outcome) and vanished.isdisjoint(each.owners):
                    kept.append(each)
                else:
                    lost |= each.owners
                    self.overtaken.append(each.job)
            keys = {key for each in kept for key in each.owners}
            archive.commit([each.only(keys) for each in staged], _owners(kept))
            if lost and ledger.withdrawals:  # the purge may have come before these were written
                archive.erase_unsaved(lost)
            self._next = archive.store.next_sequence
        return kept


def _owners(made: list[_Made[Any]]) -> set[str]:
    return {owner for each in made for owner in each.owners.values()}


def require_disk(archive: Archive, needed: float, work: str) -> None:
    """Refuse long work now, rather than when the disk fills."""
    if needed and needed > (free := archive.store.free_bytes()):
        raise StoreError(
            f"{work} needs about {needed / 1e9:.2f} GB in {archive.path}, where "
            f"{free / 1e9:.2f} GB are free. Run `morpho gc`, or move the store to a larger disk."
        )


def produce(
    archive: Archive,
    make: Callable[[T], tuple[list[Item], R]],
    jobs: Iterable[T],
    total: int | None,
    description: str,
    *,
    large: bool = False,
    subjects: Iterable[str] = (),
    guard: Guard[T, R] | None = None,
) -> list[R]:
    """Run ``make`` on each job, commit the items, and return the outcomes in any order.

    What is finished is committed even if the run is interrupted. A ``large`` job gets a machine's
    cores to itself; small ones run one to a core. ``subjects`` are those that the items draw on
    besides their owners. Jobs that a ``guard`` holds back have no outcome.
    """
    if total == 0:
        return []
    archive.require_writable()

    def run(job: T) -> _Made[R]:
        return replace(_Made.of(*make(job)), job=job if guard else None)

    made: Any
    if resources.executor() is not None:
        made = _on_cluster(archive, make, jobs, total, large, keep_jobs=guard is not None)
    else:
        made = (run(job) for job in jobs) if large else thread_map(run, jobs)
    pending = _Pending(archive, set(subjects), guard)
    with closing(made):
        try:
            for each in track(made, description, total):
                pending.add(each)
        finally:
            pending.commit()
    return pending.outcomes


class _Pending(Generic[R]):
    """Finished records, gathered so that files are not small and commits not many."""

    def __init__(self, archive: Archive, subjects: set[str], guard: Guard[Any, R] | None) -> None:
        self._archive, self._subjects, self._guard = archive, subjects, guard
        self.outcomes: list[R] = []
        self._start()

    def _start(self) -> None:
        self._made: list[_Made[R]] = []
        self._items: list[Item] = []
        self._staged: list[Staged] = []
        self._bytes = self._job_bytes = 0
        self._since = time.monotonic()

    def add(self, made: _Made[R]) -> None:
        self._made.append(replace(made, items=[]))
        self._items += made.items
        self._staged += made.staged
        self._bytes += sum(array.nbytes for item in made.items for array in item.arrays.values())
        self._job_bytes += self._guard.size(made.job) if self._guard else 0
        if self._bytes > resources.memory() / 16 or len(self._items) >= _ITEMS_PER_COMMIT:
            self._write()
        due = time.monotonic() - self._since > _COMMIT_SECONDS
        if (due or self._job_bytes > resources.memory() / 8) and not made.midway:
            self.commit()

    def _write(self) -> None:
        if self._items:
            self._staged.append(self._archive.write(self._items))
        self._items, self._bytes = [], 0

    def commit(self) -> None:
        try:
            self._write()
            if self._staged and self._guard:
                self._made = self._guard._commit(self._made, self._staged)
            elif self._staged:
                self._archive.commit(self._staged, _owners(self._made) | self._subjects)
            self.outcomes += [each.outcome for each in self._made]
        finally:
            self._start()


def _on_cluster(
    archive: Archive,
    make: Callable[[T], tuple[list[Item], R]],
    jobs: Iterable[T],
    total: int | None,
    large: bool,
    keep_jobs: bool,
) -> Iterator[_Made[R]]:
    """Workers write the records; only file names and outcomes travel back."""
    from distributed import as_completed

    client = resources.executor()
    slots = max(1, sum(client.nthreads().values()))
    size = 1 if large else max(1, min(_JOBS_PER_TASK, (total or 0) // (4 * slots)))
    rest = iter(jobs)
    running_now = as_completed(loop=client.loop)
    unfinished: dict[Any, list[T]] = {}

    with warnings.catch_warnings():
        # Sent once, as a task rather than scattered, so that it survives the loss of a worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(partial(_same, make), pure=False)

    def submit() -> bool:
        if batch := list(islice(rest, size)):
            task = partial(_task, archive, batch, resources.memory(), large, AT_COMMAND_LINE.get())
            future = client.submit(task, shared, pure=False)
            running_now.add(future)
            unfinished[future] = batch if keep_jobs else []
        return bool(batch)

    def top_up() -> None:
        room = 2 * max(slots, sum(client.nthreads().values()))  # a cluster may grow
        while len(unfinished) < room and submit():
            pass

    try:
        top_up()
        for future in running_now:
            made = future.result()
            for each, job in zip(made, unfinished.pop(future), strict=False):
                each.job = job
            top_up()
            yield from made
    finally:
        client.cancel([*unfinished, shared])


def _same(thing: T) -> T:
    return thing


def _task(
    archive: Archive,
    batch: list[T],
    memory: int,
    large: bool,
    flags: bool,
    make: Callable[[T], tuple[list[Item], R]],
) -> list[_Made[R]]:
    from distributed import get_worker

    threads = get_worker().state.nthreads
    with (
        running(resources.Resources(threads if large else 1, memory // threads)),
        command_line(flags),
    ):
        results = [make(job) for job in batch]
    made = [replace(_Made.of(items, outcome), items=[]) for items, outcome in results]
    if items := [item for items, _ in results for item in items]:
        made[0].staged = [archive.write(items)]
    for each in made[:-1]:
        each.midway = True
    return made
