"""Make many records, on this machine's cores or a Dask cluster, and commit them as they come."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any, Generic, TypeVar

from morpho.errors import AT_COMMAND_LINE, StoreError, command_line
from morpho.runtime import resources
from morpho.runtime.progress import track
from morpho.runtime.threads import running, thread_map
from morpho.schema.connection import Archive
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
    items: list[Item] = field(default_factory=list)
    staged: list[Staged] = field(default_factory=list)
    owners: set[str] = field(default_factory=set)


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
) -> list[R]:
    """Run ``make`` on each job, commit the items, and return the outcomes in any order.

    What is finished is committed even if the run is interrupted. A ``large`` job gets a machine's
    cores to itself; small ones run one to a core. ``subjects`` are those that the items draw on
    besides their owners.
    """
    if total == 0:
        return []
    archive.require_writable()
    made: Any
    if resources.executor() is not None:
        made = _on_cluster(archive, make, jobs, total, large)
    else:
        results = map(make, jobs) if large else thread_map(make, jobs)
        made = (_Made(outcome, items) for items, outcome in results)
    outcomes = []
    pending = _Pending(archive, set(subjects))
    with closing(made):
        try:
            for each in track(made, description, total):
                outcomes.append(each.outcome)
                pending.add(each)
        finally:
            pending.commit()
    return outcomes


class _Pending:
    """Finished records, gathered so that files are not small and commits not many."""

    def __init__(self, archive: Archive, subjects: set[str]) -> None:
        self._archive, self._subjects = archive, subjects
        self._start()

    def _start(self) -> None:
        self._all: _Made[None] = _Made(None)
        self._bytes = 0
        self._since = time.monotonic()

    def add(self, made: _Made[Any]) -> None:
        self._all.items += made.items
        self._all.staged += made.staged
        self._all.owners |= made.owners | {item.owner for item in made.items}
        self._bytes += sum(array.nbytes for item in made.items for array in item.arrays.values())
        if self._bytes > resources.memory() / 16 or len(self._all.items) >= _ITEMS_PER_COMMIT:
            self._write()
        if time.monotonic() - self._since > _COMMIT_SECONDS:
            self.commit()

    def _write(self) -> None:
        if self._all.items:
            self._all.staged.append(self._archive.write(self._all.items))
        self._all.items, self._bytes = [], 0

    def commit(self) -> None:
        try:
            self._write()
            if self._all.staged:
                self._archive.commit(self._all.staged, self._all.owners | self._subjects)
        finally:
            self._start()


def _on_cluster(
    archive: Archive,
    make: Callable[[T], tuple[list[Item], R]],
    jobs: Iterable[T],
    total: int | None,
    large: bool,
) -> Iterator[_Made[R]]:
    """Workers write the records; only file names and outcomes travel back."""
    from distributed import as_completed

    client = resources.executor()
    slots = max(1, sum(client.nthreads().values()))
    size = 1 if large else max(1, min(_JOBS_PER_TASK, (total or 0) // (4 * slots)))
    rest = iter(jobs)
    running_now = as_completed(loop=client.loop)
    unfinished = set()

    with warnings.catch_warnings():
        # Sent once, as a task rather than scattered, so that it survives the loss of a worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(partial(_same, make), pure=False)

    def submit() -> bool:
        if batch := list(islice(rest, size)):
            task = partial(_task, archive, batch, resources.memory(), large, AT_COMMAND_LINE.get())
            future = client.submit(task, shared, pure=False)
            running_now.add(future)
            unfinished.add(future)
        return bool(batch)

    def top_up() -> None:
        room = 2 * max(slots, sum(client.nthreads().values()))  # a cluster may grow
        while len(unfinished) < room and submit():
            pass

    try:
        top_up()
        for future in running_now:
            made = future.result()
            unfinished.discard(future)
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
    made = [_Made(outcome) for _, outcome in results]
    if items := [item for items, _ in results for item in items]:
        made[0].staged, made[0].owners = [archive.write(items)], {item.owner for item in items}
    return made
